"""What a command line asks for, worked out and checked before any job starts."""

import math
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

from hydra.core.override_parser.types import IntervalSweep, Override
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from harness.common.errors import HarnessError
from harness.common.progress import LOG
from harness.core.registry import GROUPS
from harness.sweeps import overrides as arguments
from harness.sweeps.hydra_internals import App, grid, is_grid, resolved
from harness.tracking.address import Address, TrackingOptions, hide_credentials

MOST_JOBS = 100_000
_ONE_FOR_ALL = ("tracking", "command", "experiment", "resume", "shards", "rank_by", "cost", "replay_budget")


@dataclass(frozen=True)
class Plan:
    app: App
    overrides: list[str]
    config: DictConfig
    """The only job's; or the first job's, which stands for the sweep."""
    address: Address
    is_sweep: bool
    varied: tuple[str, ...] = ()

    @classmethod
    def of(cls, app: App, typed: list[str], multirun: bool) -> "Plan":
        overrides = arguments.clean(typed)
        overview = _overview(app, overrides)
        keys = {each.key_or_group for each in app.parse(overrides)}
        if isinstance(overview.shards, int) and overview.shards > 1 and "shard" not in keys:
            typed, multirun = [*typed, f"shard=range({overview.shards})"], True
        is_sweep = multirun or overview.hydra.mode == RunMode.MULTIRUN
        overrides = arguments.clean(typed, is_sweep)
        uri = OmegaConf.to_container(overview.tracking)["uri"]  # type: ignore[call-overload,index]
        if isinstance(uri, str) and "${" not in uri and (public := hide_credentials(uri)) != uri:
            overrides.append(arguments.quoted("tracking.uri", public))
        if not is_sweep:
            config = app.compose(overrides)
            return cls(app, overrides, config, _address(config), False)
        params = (overview.hydra.sweeper.get("params") or {}).items()
        listed = [f"{key}={value}" for key, value in params if not OmegaConf.is_dict(value)]
        parsed = list({each.get_key_element(): each for each in app.parse([*listed, *overrides])}.values())
        swept = [each for each in parsed if each.is_sweep_override()]
        _check_swept(swept, is_grid(overview))
        config = app.compose([*(_pick(each, 0) for each in parsed), "hydra.mode=MULTIRUN"])
        plan = cls(app, overrides, config, _address(config), True, tuple(each.key_or_group for each in swept))
        return plan._checked([each for each in parsed if not each.is_hydra_override()])

    @property
    def folder(self) -> Path:
        """The sweep's. If `hydra.sweep.dir` differs between jobs, it is that of the first."""
        return Path(str(resolved(self.config, "hydra.sweep.dir"))).resolve()

    @property
    def arguments(self) -> list[str]:
        """What the sweeper is given."""
        return [each.input_line or "" for each in self.app.parse(self.overrides) if not each.is_hydra_override()]

    def value(self, key: str) -> Any:
        return resolved(self.config, key)

    def _checked(self, parsed: list[Override]) -> "Plan":
        config = self.config
        self.folder  # noqa: B018  Resolved now, so that every job inherits the same ${now}.
        jobs = grid(parsed) if is_grid(config) else []
        groups = {each.get_key_element() for each in parsed if self.app.choices(each.key_or_group)}
        # Only a choice of components, never a value, decides whether an option exists.
        by_choice = {tuple(each for each in job if each.partition("=")[0] in groups): job for job in jobs}
        for job in list(by_choice.values())[1:]:
            self.app.job_config(config, job)
        if "${" in str(config.tracking):
            for job in jobs or [[_pick(each, -1) for each in parsed]]:
                if _address(self.app.job_config(config, job)) != self.address:
                    raise HarnessError("tracking must have one value for the whole sweep, but uses a swept key.")
        subdir = str(OmegaConf.to_container(config.hydra.sweep)["subdir"])  # type: ignore[call-overload,index]
        if "job.num" not in subdir and "job.id" not in subdir and not self._folders_differ(jobs):
            LOG.warning("Jobs could share a folder, so each gets its number as a subfolder of hydra.sweep.subdir.")
            config.hydra.overrides.hydra.append(arguments.quoted("hydra.sweep.subdir", subdir + "/${hydra.job.num}"))
        config.hydra.overrides.task = self.arguments
        return self

    def _folders_differ(self, jobs: list[list[str]]) -> bool:
        configs = (self.app.job_config(self.config, job) for job in jobs)
        folders = {Path(*(str(resolved(each, f"hydra.sweep.{key}")) for key in ("dir", "subdir"))) for each in configs}
        return 0 < len(jobs) == len({folder.resolve() for folder in folders})


def _overview(app: App, overrides: list[str]) -> DictConfig:
    """The config without components' options, which may fit only the components that a sweep goes on to choose."""
    parsed = app.parse(overrides)
    _refuse_fixed([each for each in parsed if each.is_sweep_override()])
    fixed = [each for each in parsed if not each.is_sweep_override()]
    return app.compose([each.input_line or "" for each in fixed if each.key_or_group.split(".")[0] not in GROUPS])


def _address(config: DictConfig) -> Address:
    return Address.of(TrackingOptions(**resolved(config, "tracking")))


def _refuse_fixed(swept: list[Override]) -> None:
    for each in swept:
        if each.key_or_group.split(".")[0] in _ONE_FOR_ALL or each.is_hydra_override():
            raise HarnessError(f"{each.key_or_group} must have one value for the whole sweep.")


def _check_swept(swept: list[Override], is_a_grid: bool) -> None:
    _refuse_fixed(swept)
    counts = {each.input_line: len(_values(each)) for each in swept if each.is_discrete_sweep()}
    for line, count in counts.items():
        if not count:
            raise HarnessError(f"{line} gives no values, so there is nothing to run.")
    if is_a_grid and math.prod(counts.values()) > MOST_JOBS:
        raise HarnessError(f"{' '.join(map(str, counts))} makes more than {MOST_JOBS:,} jobs, which is the limit.")


def _values(override: Override) -> list[str]:
    if isinstance(interval := override.value(), IntervalSweep):
        return [str(interval.start), str(interval.end)]
    return list(islice(override.sweep_string_iterator(), MOST_JOBS + 1))


def _pick(override: Override, place: int) -> str:
    if not override.is_sweep_override():
        return override.input_line or ""
    return f"{override.get_key_element()}={_values(override)[place]}"
