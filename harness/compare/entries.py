"""What is compared: one sampler on one target at one step budget, under a name of its own."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from harness.compare.pooling import Scores, pool, same, scores_of
from harness.results.notation import limit_of
from harness.results.quantity import Quantity
from harness.results.record import RunRecord, finished, flatten
from harness.results.result import Result

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)
_NOT_OF_THE_SAMPLER = ("target", "given", "steps", "seed", "batch_size", "memory_mb", "examples", "estimator")


@dataclass(eq=False)
class Entry:
    """The runs that differ only in their seed."""

    label: str
    target: str
    """A name that no other target of the report has."""
    budget: int
    records: list[RunRecord] = field(default_factory=list)
    by_seed: dict[Any, Result] = field(default_factory=dict)
    _pooled: dict[str, Quantity | None] = field(default_factory=dict)

    @property
    def result(self) -> Result:
        """The first run's, for what all seeds share."""
        return next(iter(self.by_seed.values()))

    def get(self, name: str) -> Quantity | None:
        if name not in self._pooled:
            found = [result.metrics[name] for result in self.by_seed.values() if name in result.metrics]
            whole = len(found) == len(self.by_seed)
            self._pooled[name] = pool(found, list(self.scores(name).values())) if whole else None
        return self._pooled[name]

    def scores(self, name: str) -> dict[Any, Scores]:
        """By seed; empty unless every seed has them."""
        found = {seed: each for seed, result in self.by_seed.items() if (each := scores_of(result, name))}
        return found if len(found) == len(self.by_seed) else {}

    def limit(self, name: str) -> Quantity | None:
        """The value of the paper's bound of that name, if it applies."""
        bounds = [result.bounds[name] for result in self.by_seed.values() if name in result.bounds]
        limits = [limit for limit in map(limit_of, bounds) if limit]
        return pool(limits) if len(limits) == len(self.by_seed) else None

    @property
    def calls(self) -> Quantity | None:
        return self.get("calls") or self.get("steps")

    @property
    def over_budget(self) -> bool:
        return self.calls is not None and self.calls.value > self.budget + 1e-9


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def entries_of(records: Sequence[RunRecord]) -> list[Entry]:
    """Profile runs and runs that did not finish are left out."""
    runs = [(each, result) for each in records if (result := finished(each)) and result.command != "profile"]
    results = [result for _, result in runs]
    targets = _target_names(results)
    versions: dict[tuple[str, str, int], list[Entry]] = defaultdict(list)
    for (record, result), label in zip(runs, _labels(results), strict=True):
        key, seed = (label, targets[_target(result)], budget_of(result)), result.config.get("seed")
        # A repeated run counts once. If its numbers changed, so did its code, and it stands apart.
        entry = next((each for each in versions[key] if _agree(each.by_seed.get(seed, result), result)), None)
        if entry is None:
            entry = Entry(f"{label} (rerun {len(versions[key])})" if versions[key] else label, *key[1:])
            versions[key].append(entry)
        entry.records.append(record)
        entry.by_seed.setdefault(seed, result)
    return [entry for each in versions.values() for entry in each]


def budget_of(result: Result) -> int:
    calls = result.metrics.get("calls") or result.metrics.get("steps")
    return result.config.get("steps") or (math.ceil(calls.value - 1e-9) if calls else 0)


def target_label(result: Result) -> str:
    given = result.labels.get("given")
    return result.labels.get("target", "target") + (f" given {given}" if given else "")


def sampler_label(result: Result, with_denoiser: bool = False) -> str:
    labels = result.labels
    parts = [labels.get("planner", "planner")]
    if labels.get("schedule") not in (None, "", "uniform"):
        parts.append(f"schedule={labels['schedule']}")
    if with_denoiser:
        parts.append(f"denoiser={labels.get('denoiser')}")
    return ", ".join(filter(None, [*parts, labels.get("tokens")]))


def _target(result: Result) -> str:
    return result.identity.get("target") or target_label(result)


def _target_names(results: list[Result]) -> dict[str, str]:
    """By identity. Targets with one label, as when a data file changed, are told apart by their digests."""
    labels = {_target(result): target_label(result) for result in results}
    namesakes = grouped(labels, labels.__getitem__)
    return {key: name if len(namesakes[name]) == 1 else f"{name} #{key[:8]}" for key, name in labels.items()}


def _labels(results: list[Result]) -> list[str]:
    denoisers = {(_target(result), result.labels.get("denoiser")) for result in results}
    several = len(denoisers) > len({target for target, _ in denoisers})
    labels = [sampler_label(result, several) for result in results]
    for numbers in grouped(range(len(results)), labels.__getitem__).values():
        for number, extra in zip(numbers, _distinctions([results[each] for each in numbers]), strict=True):
            labels[number] += extra
    return labels


def _distinctions(results: list[Result]) -> list[str]:
    """For runs with one label, the settings that it takes to tell apart those that would share a table."""
    settings = [_settings(result) for result in results]
    places = [(_target(result), budget_of(result)) for result in results]
    extras = [""] * len(results)
    for key in dict.fromkeys(key for each in settings for key in each):
        longer = [
            f"{extra}, {key}={each[key]}" if key in each else extra
            for extra, each in zip(extras, settings, strict=True)
        ]
        if len(set(zip(places, longer, strict=True))) > len(set(zip(places, extras, strict=True))):
            extras = longer
    return extras


def _settings(result: Result) -> dict[str, Any]:
    config = {key: value for key, value in result.config.items() if key not in _NOT_OF_THE_SAMPLER}
    if config.get("match_steps"):
        # The tuned option is an outcome, and changes with the seed.
        config.pop("planner", None)
    digests = {f"{key}_id": value[:8] for key, value in result.identity.items() if key not in ("run", "target")}
    first = {"match_steps": config.get("match_steps"), "estimator": result.labels.get("estimator")}
    return first | flatten(config) | digests


def _agree(first: Result, second: Result) -> bool:
    return first is second or all(
        same(quantity.value, second.metrics[name].value)
        for name, quantity in first.metrics.items()
        if name in second.metrics
    )
