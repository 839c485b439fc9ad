"""All that we use of `hydra._internal`, for whose sake Hydra is pinned to 1.3.

`@hydra.main` would do most of this, but it prints tracebacks and offers no hook for the end of a failed sweep.
"""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.callbacks import Callbacks
from hydra._internal.core_plugins import basic_sweeper
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.core.plugins import Plugins
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf

PROGRAM = "mdm-harness"


def argument_parser() -> ArgumentParser:
    parser = get_args_parser()
    parser.prog = PROGRAM
    return parser


class App:
    """Hydra, with one primary config."""

    def __init__(self, hydra: Hydra, name: str) -> None:
        self._hydra, self._name = hydra, name

    def compose(self, overrides: Sequence[str]) -> DictConfig:
        return self._hydra.compose_config(self._name, list(overrides), RunMode.RUN)

    def job_config(self, sweep: DictConfig, overrides: Sequence[str]) -> DictConfig:
        """As a launcher would compose it: with the sweep's own `hydra` overrides and times."""
        return self._hydra.config_loader.load_sweep_config(sweep, list(overrides))

    def choices(self, group: str) -> list[str]:
        return self._hydra.config_loader.get_group_options(group)

    def parse(self, overrides: Sequence[str]) -> list[Override]:
        """With globs expanded."""
        return OverridesParser.create(self._hydra.config_loader).parse_overrides(list(overrides))

    def inform(self, flags: Namespace, overrides: list[str]) -> bool:
        """Act on a flag that prints something in place of a run, if there is one."""
        if flags.hydra_help:
            self._hydra.hydra_help(self._name, argument_parser(), flags)
        elif flags.cfg:
            self._hydra.show_cfg(self._name, overrides, flags.cfg, flags.package, flags.resolve)
        elif flags.info:
            self._hydra.show_info(flags.info, self._name, overrides)
        elif flags.shell_completion:
            self._hydra.shell_completion(self._name, overrides)
        else:
            return False
        return True

    def run(self, job: Callable[[DictConfig], Any], overrides: Sequence[str]) -> None:
        self._hydra.run(self._name, job, [*overrides, "hydra.mode=RUN"])

    def sweep(self, config: DictConfig, job: Callable[[DictConfig], Any], arguments: Sequence[str]) -> None:
        """Hydra's multirun would compose `config` without the swept choices, and so refuse their options."""
        callbacks = Callbacks(config)
        callbacks.on_multirun_start(config=config, config_name=self._name)
        context = HydraContext(config_loader=self._hydra.config_loader, callbacks=callbacks)
        if is_grid(config):
            settings: Any = OmegaConf.to_container(config.hydra.sweeper, resolve=True)
            sweeper = _grid_sweeper(settings["max_batch_size"], settings["params"])
            sweeper.setup(hydra_context=context, task_function=job, config=config)
        else:
            sweeper = Plugins.instance().instantiate_sweeper(hydra_context=context, task_function=job, config=config)
        sweeper.sweep(list(arguments))
        callbacks.on_multirun_end(config=config, config_name=self._name)


def _grid_sweeper(max_batch_size: int | None, params: dict[str, str] | None) -> Any:
    # Defined this late since Hydra runs the module again when it scans for plugins, which replaces the class.
    class GridSweeper(basic_sweeper.BasicSweeper):
        def validate_batch_is_legal(self, batch: Sequence[Sequence[str]]) -> None:
            """The plan has checked each choice of components. Composing a small job takes longer than running it."""

    return GridSweeper(max_batch_size, params)


def is_grid(config: DictConfig) -> bool:
    """Whether the sweeper runs every combination, as Hydra's own does, or chooses its trials."""
    return bool(config.hydra.sweeper._target_ == f"{basic_sweeper.__name__}.BasicSweeper")


def grid(overrides: list[Override]) -> list[list[str]]:
    """Each job's overrides."""
    return basic_sweeper.BasicSweeper.split_arguments(overrides, None)[0]


def resolved(config: DictConfig, key: str) -> Any:
    """A value as a job would see it, `${hydra:...}` included."""
    earlier = HydraConfig.instance().cfg
    HydraConfig.instance().set_config(config)
    try:
        value = OmegaConf.select(config, key, throw_on_missing=True)
        return OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
    finally:
        HydraConfig.instance().cfg = earlier
        OmegaConf.set_readonly(config.hydra, False)


class _Uncopied(dict[str, Any]):
    """Hydra copies its whole store of configs for each job, and again the few that it uses. The first is needless."""

    def __deepcopy__(self, memo: Any) -> "_Uncopied":
        return self


@contextmanager
def app(name: str, ours: Path, theirs: Path | None) -> Iterator[App]:
    """Where both folders have a config of one name, the user's wins."""
    version.setbase("1.3")
    # A folder, since Hydra reads one several times faster than a package.
    search_path = create_config_search_path(f"file://{ours}")
    ConfigStore.instance().repo = _Uncopied(ConfigStore.instance().repo)
    if theirs:
        search_path.prepend("command-line", f"file://{theirs}", anchor=SearchPathQuery(provider="main"))
    try:
        yield App(Hydra.create_main_hydra2(PROGRAM, search_path), name)
    finally:
        GlobalHydra.instance().clear()
