"""The keys of the command line, declared once as typed fields and handed to Hydra from there."""

import dataclasses
from typing import Any, Literal

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, OmegaConf

from harness import catalog
from harness.common.errors import HarnessError
from harness.core.component import Options, default_of, is_plain, option, plain
from harness.core.registry import GROUPS, REGISTRY
from harness.run import SECTIONS, Settings
from harness.tracking.address import TrackingOptions
from harness.training.options import TrainOptions


class JobOptions(Options):
    """Top-level keys that say how to run, and leave the result as it is."""

    command: Literal["evaluate", "profile", "sample", "train", "reproduce", "check"] = option(
        "evaluate", "set by the command word, or by an experiment"
    )
    resume: bool = option(False, "reuse finished runs whose inputs are unchanged, and close orphaned ones")
    plugins: list[str] | str = option([], "further plugin folders")
    cache: str = option(".mdm-harness", "the folder for estimated profiles and finished batches")
    shards: int = option(1, "split one Monte Carlo evaluation into this many jobs", at_least=1)
    shard: int = option(0, "which of them this job is; set for you", at_least=0)

    def __post_init__(self) -> None:
        if self.shard >= self.shards:
            raise HarnessError(f"shard={self.shard} must be below shards={self.shards}.")
        if self.shards > 1 and self.command != "evaluate":
            raise HarnessError(f"Only an evaluation can be split into shards, not `{self.command}`.")

    def plugin_folders(self) -> list[str]:
        return [self.plugins] if isinstance(self.plugins, str) else self.plugins


TOP_LEVEL: tuple[type[Options], ...] = (Settings, JobOptions)
ALL_SECTIONS: dict[str, type[Options]] = SECTIONS | {"train": TrainOptions, "tracking": TrackingOptions}


def defaults(kind: type[Options]) -> dict[str, Any]:
    return {field.name: default_of(field) for field in dataclasses.fields(kind)}


def register_with_hydra() -> None:
    """Each component becomes a choice in its config group, so a plugin needs no YAML."""
    catalog.load_plugins()
    store = ConfigStore.instance()
    keys = {name: value for kind in TOP_LEVEL for name, value in defaults(kind).items()}
    store.store("keys", keys | {name: defaults(kind) for name, kind in ALL_SECTIONS.items()})
    for group in GROUPS:
        store.repo.pop(group, None)
        for entry in REGISTRY.entries(group):
            store.store(
                entry.name,
                {"name": entry.name} | {name: _node(value) for name, value in entry.defaults().items()},
                group,
            )
    OmegaConf.register_new_resolver("quotient", lambda whole, part: max(1, whole // part), replace=True)


def _node(default: Any) -> Any:
    """A default that a config cannot hold is left unset, and the component fills it in."""
    value = plain(default)
    return value if is_plain(value) else MISSING


def split_config(config: dict[str, Any]) -> tuple[JobOptions, TrackingOptions, TrainOptions, dict[str, Any]]:
    """A composed config -> what concerns the job, and the keywords of a Run."""
    rest = {
        key: {name: item for name, item in value.items() if item != MISSING} if isinstance(value, dict) else value
        for key, value in config.items()
    }
    job = JobOptions.of({name: rest.pop(name) for name in defaults(JobOptions) if name in rest})
    return job, TrackingOptions(**rest.pop("tracking", {})), TrainOptions(**rest.pop("train", {})), rest
