"""The keys of the command line, declared once as typed fields and handed to Hydra from there."""

import dataclasses
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, OmegaConf

from harness import catalog
from harness.common.errors import HarnessError
from harness.core.component import Options, default_of, is_plain, plain
from harness.core.registry import GROUPS, REGISTRY, Entry
from harness.run import SECTIONS, Settings
from harness.sweeps.commands import NAMES
from harness.sweeps.options import JobOptions
from harness.sweeps.task import command
from harness.tracking.address import TrackingOptions

TOP_LEVEL: tuple[type[Options], ...] = (Settings, JobOptions)
COMMAND_SECTIONS: dict[str, type[Options]] = {name: keys for name in NAMES if (keys := command(name).keys)}
ALL_SECTIONS: dict[str, type[Options]] = SECTIONS | {keys.group: keys for keys in COMMAND_SECTIONS.values()}
ALL_SECTIONS[TrackingOptions.group] = TrackingOptions


def defaults(kind: type[Options]) -> dict[str, Any]:
    return {field.name: default_of(field) for field in dataclasses.fields(kind)}


def top_level_names() -> list[str]:
    return [*GROUPS, "experiment", *ALL_SECTIONS, *(name for kind in TOP_LEVEL for name in defaults(kind))]


def register_with_hydra() -> None:
    """Each component becomes a choice in its config group, so a plugin needs no YAML."""
    catalog.load_plugins()
    store = ConfigStore.instance()
    keys = {name: value for kind in TOP_LEVEL for name, value in defaults(kind).items()}
    for section, kind in ALL_SECTIONS.items():
        keys[section] = {name: _node(value) for name, value in defaults(kind).items()}
    store.store("keys", keys)
    for group in GROUPS:
        store.repo.pop(group, None)
        for entry in REGISTRY.entries(group):
            register_component(entry)
    OmegaConf.register_new_resolver("quotient", lambda whole, part: max(1, whole // part), replace=True)


def register_component(entry: Entry, options: dict[str, Any] | None = None) -> None:
    node = {"name": entry.name} | {name: _node(value) for name, value in entry.defaults().items()}
    ConfigStore.instance().store(entry.name, node | (options or {}), entry.cls.group)


def _node(default: Any) -> Any:
    """A default that a config cannot hold is left unset, and the component fills it in."""
    value = plain(default)
    return value if is_plain(value) else MISSING


def split_config(config: dict[str, Any]) -> tuple[JobOptions, Options | None, dict[str, Any]]:
    """A composed config -> what concerns the job, the command's own section, and the keywords of a Run."""
    rest = {
        key: {name: item for name, item in value.items() if item != MISSING} if isinstance(value, dict) else value
        for key, value in config.items()
        if key != TrackingOptions.group
    }
    job, own = JobOptions.of({name: rest.pop(name) for name in defaults(JobOptions) if name in rest}), None
    for name, kind in COMMAND_SECTIONS.items():
        given, unset = rest.pop(kind.group, {}), defaults(kind)
        if name == job.command:
            own = kind(**given)
        elif changed := [key for key, value in given.items() if value != plain(unset.get(key))]:
            hint = " To use a model: denoiser=checkpoint denoiser.path=..." * (name == "train")
            raise HarnessError(f"{kind.key(changed[0])} is for `mdm-harness {name}`.{hint}")
    return job, own, rest
