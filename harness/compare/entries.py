"""What is compared: one sampler on one target at one number of steps, under a name of its own."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

from harness.compare.labels import (
    asked_steps,
    brief_names,
    sampler_labels,
    shared_parts,
    target_key,
    target_names,
    tuned_option,
)
from harness.compare.objective import Objective, objective, pool_objectives
from harness.compare.pooling import Measure, measure_of, pool, pool_measures, same
from harness.results.notation import limit_of
from harness.results.quantity import Quantity
from harness.results.record import RunRecord, finished
from harness.results.result import Result

# The first release counted only calls, and each of those was a round.
_STAND_INS = {"calls": ("calls", "steps"), "rounds": ("rounds", "calls", "steps")}


@dataclass(eq=False)
class Entry:
    """The runs that differ only in their seed."""

    label: str
    target: str
    """A name that no other target of the report has."""
    steps: int | None
    """None if it keeps its own pace."""
    records: list[RunRecord] = field(default_factory=list)
    by_seed: dict[Any, Result] = field(default_factory=dict)
    shared: tuple[str, ...] = ()
    """The parts of the label that every entry has."""
    brief_target: str = ""
    _measures: dict[str, Measure | None] = field(default_factory=dict, repr=False)
    _objectives: dict[str | None, Objective] = field(default_factory=dict, repr=False)

    @property
    def result(self) -> Result:
        """The first run's, for what all seeds share."""
        return next(iter(self.by_seed.values()))

    @property
    def name(self) -> str:
        """The label without what is shared."""
        return reduce(lambda label, part: label.replace(f", {part}", "", 1), self.shared, self.label)

    def measure(self, name: str) -> Measure | None:
        """None unless every seed has the metric."""
        if name not in self._measures:
            found = [each for result in self.by_seed.values() if (each := measure_of(result, name))]
            self._measures[name] = pool_measures(found) if len(found) == len(self.by_seed) else None
        return self._measures[name]

    def get(self, name: str) -> Quantity | None:
        measure = self.measure(name)
        return measure.quantity if measure else None

    def objective(self, rank_by: str | None = None) -> Objective:
        if rank_by not in self._objectives:
            self._objectives[rank_by] = pool_objectives([objective(each, rank_by) for each in self.by_seed.values()])
        return self._objectives[rank_by]

    def cost(self, unit: str = "calls") -> Quantity | None:
        return next((found for name in _STAND_INS.get(unit, (unit,)) if (found := self.get(name))), None)

    def limit(self, name: str) -> Quantity | None:
        """The value of the paper's bound of that name, if it applies."""
        bounds = [result.bounds[name] for result in self.by_seed.values() if name in result.bounds]
        limits = [limit for limit in map(limit_of, bounds) if limit]
        return pool(limits) if len(limits) == len(self.by_seed) else None

    @property
    def tuned(self) -> str:
        """What match_steps chose, such as `tau=0.62`; a range if the seeds differ."""
        chosen = sorted({found for result in self.by_seed.values() if (found := tuned_option(result))})
        ends = dict.fromkeys(f"{value:.6g}" for _, value in chosen[:1] + chosen[-1:])
        return f"{chosen[0][0]}={' to '.join(ends)}" if chosen else ""


def entries_of(records: Sequence[RunRecord]) -> list[Entry]:
    """Profile runs and runs that did not finish are left out."""
    runs = [(each, result) for each in records if (result := finished(each)) and result.command != "profile"]
    return _entries(runs)


def _entries(runs: list[tuple[RunRecord, Result]]) -> list[Entry]:
    results = [result for _, result in runs]
    targets, shared = target_names(results), shared_parts(results)
    briefs = brief_names(targets.values())
    versions: dict[tuple[str, str, int | None], list[Entry]] = defaultdict(list)
    for (record, result), label in zip(runs, sampler_labels(results), strict=True):
        key, seed = (label, targets[target_key(result)], asked_steps(result)), result.config.get("seed")
        # A repeated run counts once. If its numbers changed, so did its code, and it stands apart.
        entry = next((each for each in versions[key] if _agree(each.by_seed.get(seed, result), result)), None)
        if entry is None:
            entry = Entry(
                f"{label} (rerun {len(versions[key])})" if versions[key] else label,
                *key[1:],
                shared=shared,
                brief_target=briefs[key[1]],
            )
            versions[key].append(entry)
        entry.records.append(record)
        entry.by_seed[seed] = max(entry.by_seed.get(seed, result), result, key=_replays)
    return [entry for each in versions.values() for entry in each]


def entry_of(result: Result) -> Entry:
    """One run by itself."""
    return _entries([(RunRecord("", result), result)])[0]


def _replays(result: Result) -> int:
    return int(result.details.get("replays", {}).get("count") or 0)


def _agree(first: Result, second: Result) -> bool:
    # A sweep may have tightened a run's bound with more replays.
    tightened = _replays(first) != _replays(second) and first.identity.get("run", 0) == second.identity.get("run", 1)
    shared = first.metrics.keys() & second.metrics.keys()
    return tightened or all(same(first.metrics[name].value, second.metrics[name].value) for name in shared)
