"""Composing a config with Hydra, and running it as one job or as a sweep."""

import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hydra import version
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from harness import catalog
from harness.cli.planner_check import check
from harness.common.errors import HarnessError
from harness.core.registry import GROUPS
from harness.sweeps import overrides as arguments
from harness.sweeps.job import Job
from harness.sweeps.keys import register_with_hydra
from harness.sweeps.sweep import run_sweep
from harness.tracking.address import Address, TrackingOptions, hide_credentials

# Hydra's decorator would do what is below, but it prints tracebacks and offers no hook for the end of a
# failed sweep. The dependency is pinned to 1.3 for the sake of these internals.


def launch(command: str | None, argv: list[str]) -> int:
    parser = get_args_parser()
    parser.prog = "mdm-harness"
    flags = parser.parse_intermixed_args(argv)
    overrides = arguments.clean(flags.overrides) + ([f"command={command}"] if command else [])
    with _explained([]):
        parsed = arguments.parse(overrides)
    arguments.share_plugin_folders(parsed)
    register_with_hydra()
    arguments.check_names(parsed)
    name = flags.config_name or "config"
    with _hydra(flags) as hydra, _explained(parsed):
        if flags.hydra_help:
            hydra.hydra_help(name, parser, flags)
        elif flags.cfg:
            hydra.show_cfg(name, overrides, flags.cfg, flags.package, flags.resolve)
        elif flags.info:
            hydra.show_info(flags.info, name, overrides)
        elif flags.shell_completion or flags.experimental_rerun or flags.config_path:
            raise HarnessError("That Hydra flag is not supported. To add your own configs, use --config-dir.")
        else:
            return _run(hydra, name, overrides, parsed, flags.multirun)
    return 0


def _run(hydra: Hydra, name: str, overrides: list[str], parsed: list[Override], multirun: bool) -> int:
    config = _overview(hydra, name, parsed)
    if (
        config.shards not in (1, None)
        and isinstance(config.shards, int)
        and not any(each.key_or_group == "shard" for each in parsed)
    ):
        overrides, multirun = [*overrides, f"shard=range({max(1, config.shards)})"], True
    if config.tracking.uri and (public := hide_credentials(str(config.tracking.uri))) != config.tracking.uri:
        overrides.append(arguments.quoted("tracking.uri", public))
    address = Address.of(TrackingOptions(**_resolved(config.tracking)))
    if config.command == "check":
        return check(hydra.compose_config(name, overrides, RunMode.RUN), parsed)
    if multirun or config.hydra.mode == RunMode.MULTIRUN:
        return run_sweep(hydra, name, overrides, config, address)
    job = Job(address, Path.cwd())
    hydra.run(name, job, [*overrides, "hydra.mode=RUN"])
    return job.exit_code


def _overview(hydra: Hydra, name: str, parsed: list[Override]) -> DictConfig:
    """The config without components' options, which may fit only the components that a sweep goes on to choose."""
    general = [
        each.input_line
        for each in parsed
        if each.input_line and not each.is_sweep_override() and each.key_or_group.split(".")[0] not in GROUPS
    ]
    swept = [each.key_or_group for each in parsed if each.is_sweep_override()]
    if fixed := [
        key for key in swept if key.split(".")[0] in ("tracking", "command", "experiment", "resume", "shards")
    ]:
        raise HarnessError(f"{fixed[0]} must have one value for the whole sweep.")
    return hydra.compose_config(name, general, RunMode.MULTIRUN)


def _resolved(node: DictConfig) -> dict:
    resolved = OmegaConf.to_container(node, resolve=True)
    assert isinstance(resolved, dict)
    return resolved


@contextmanager
def _hydra(flags: Namespace) -> Iterator[Hydra]:
    version.setbase("1.3")
    # A folder, since Hydra reads one several times faster than a package.
    search_path = create_config_search_path(f"file://{catalog.conf_folder()}")
    if flags.config_dir:
        if not os.path.isdir(flags.config_dir):
            raise HarnessError(f"--config-dir: the folder {flags.config_dir} does not exist.")
        search_path.prepend("command-line", f"file://{os.path.abspath(flags.config_dir)}", anchor="schema")
    try:
        yield Hydra.create_main_hydra2("mdm-harness", search_path)
    finally:
        GlobalHydra.instance().clear()


@contextmanager
def _explained(parsed: list[Override]) -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise arguments.explain(error, parsed) from None
