"""Every word of the command line, for completion."""

import dataclasses
import logging
import typing
from importlib.util import find_spec
from typing import Any

from harness import catalog
from harness.cli.stored import ReportOptions, UiOptions
from harness.cli.usage import RUN_COMMANDS, TOOLS
from harness.common.progress import LOG
from harness.core.component import Options, type_hints
from harness.core.registry import GROUPS, KINDS, REGISTRY
from harness.run import DEFAULTS
from harness.sweeps.keys import ALL_SECTIONS, TOP_LEVEL
from harness.tracking.address import TrackingOptions

_LAUNCHERS = {"joblib": ["joblib"], "submitit": ["submitit_local", "submitit_slurm", "slurm_gpu"]}


def vocabulary() -> dict[str, Any]:
    LOG.setLevel(logging.ERROR)  # A broken plugin must not write over the line being typed.
    catalog.load_plugins()
    names = {kind: [entry.name for entry in REGISTRY.entries(kind)] for kind in KINDS}
    choices = {group: names[group] for group in GROUPS} | {
        "experiment": [file.stem for file in catalog.conf_folder().glob("experiment/*.yaml")],
        "hydra/launcher": [name for package, each in _LAUNCHERS.items() if find_spec(package) for name in each],
    }
    return {
        "commands": [*RUN_COMMANDS, *TOOLS],
        "listed": [*KINDS, *ALL_SECTIONS, "keys", *(name for each in names.values() for name in each)],
        "defaults": DEFAULTS,
        "keys": {
            "": _keys(*TOP_LEVEL, *ALL_SECTIONS.values()) | choices,
            "ui": _keys(UiOptions, TrackingOptions),
            "report": _keys(ReportOptions, TrackingOptions),
            "new-planner": {},
        },
        "options": {f"{group}={entry.name}": _keys(entry.cls) for group in GROUPS for entry in REGISTRY.entries(group)},
    }


def _keys(*kinds: type[Options]) -> dict[str, list[str]]:
    """Each key, with its values if they are few."""
    return {
        kind.key(each.name): _values(type_hints(kind)[each.name]) for kind in kinds for each in dataclasses.fields(kind)
    }


def _values(hint: Any) -> list[str]:
    if typing.get_origin(hint) is typing.Literal:
        return [str(each) for each in typing.get_args(hint)]
    return ["true", "false"] if hint is bool else [value for each in typing.get_args(hint) for value in _values(each)]
