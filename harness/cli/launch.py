"""The commands that take Hydra's overrides: one job, a sweep, or a check."""

from pathlib import Path

from harness import catalog
from harness.cli.check import check
from harness.cli.usage import RUN_COMMANDS
from harness.common.errors import HarnessError, suggest
from harness.sweeps import overrides as arguments
from harness.sweeps.hydra_internals import app, argument_parser
from harness.sweeps.job import Job
from harness.sweeps.keys import register_with_hydra
from harness.sweeps.plan import Plan
from harness.sweeps.sweep import run_sweep
from harness.sweeps.user_config import ROOT, UserConfig


def launch(command: str | None, argv: list[str]) -> int:
    flags = argument_parser().parse_intermixed_args(argv)
    if flags.experimental_rerun:
        raise HarnessError("To repeat a run: mdm-harness --config-dir ITS_FOLDER --config-name config")
    if flags.config_dir and flags.config_path:
        raise HarnessError("--config-dir and --config-path mean the same here. Give one of them.")
    typed = flags.overrides + ([f"command={command}"] if command else [])
    with arguments.explained([]):
        overrides = arguments.clean(typed, flags.multirun)
        parsed = arguments.parse(overrides)
    with arguments.explained(parsed):
        name = flags.config_name or (ROOT if flags.config_path else None)
        theirs = UserConfig.find(flags.config_dir or flags.config_path, name)
        arguments.share_plugin_folders(arguments.named_plugin_folders(parsed))
        arguments.share_plugin_folders(theirs.plugin_folders())
        register_with_hydra()
        with app(theirs.register(), catalog.conf_folder(), theirs.folder) as hydra:
            arguments.check_names(parsed, hydra.choices)
            if hydra.inform(flags, overrides):
                return 0
            plan = Plan.of(hydra, typed, flags.multirun)
            if (command := plan.value("command")) not in RUN_COMMANDS:
                raise HarnessError(f"Unknown command '{command}'. {suggest(str(command), RUN_COMMANDS)}")
            if command == "check":
                return check(plan, parsed)
            if plan.is_sweep:
                return run_sweep(plan)
            job = Job(plan.address, Path.cwd())
            hydra.run(job, plan.overrides)
            return job.exit_code
