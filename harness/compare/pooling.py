"""One quantity from the runs of several seeds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from harness.results.quantity import Kind, Quantity
from harness.results.result import Result
from harness.results.scores import scores_of

_BEYOND_CHANCE = 3
"""How far the seeds' spread must exceed the sampling error to be the seeds' own doing."""


@dataclass(frozen=True)
class Scores:
    """One run's value of a metric for each sequence."""

    ids: np.ndarray
    values: np.ndarray


@dataclass(frozen=True, eq=False)
class Measure:
    """A quantity, with the scores that it is the mean of if those are known."""

    quantity: Quantity
    scores: Mapping[Any, Scores] = field(default_factory=dict)
    """By seed."""
    source: str = ""
    """As in `End.source`."""

    @property
    def is_extrapolated(self) -> bool:
        return self.source == "extrapolated"

    @cached_property
    def sequences(self) -> frozenset[tuple[Any, bytes]]:
        """Equal for measures that were taken on the same sequences."""
        return frozenset((seed, each.ids.tobytes()) for seed, each in self.scores.items())

    @cached_property
    def count(self) -> int:
        return sum(len(each.ids) for each in self.scores.values())

    @cached_property
    def is_proportion(self) -> bool:
        return self.count > 0 and all(np.isin(each.values, (0, 1)).all() for each in self.scores.values())


def same(first: float, second: float) -> bool:
    """Equal but for rounding."""
    return math.isclose(first, second, rel_tol=1e-11, abs_tol=1e-9)


def measure_of(result: Result, name: str) -> Measure | None:
    if (quantity := result.metrics.get(name) or result.timing.get(name)) is None:
        return None
    values = scores_of(result, name) if name in result.metrics else None
    scores = {} if values is None else {result.config.get("seed"): Scores(result.per_sample["id"], values)}
    return Measure(quantity, scores, name)


def pool_measures(measures: Sequence[Measure]) -> Measure:
    """Of one measure for each seed."""
    if len(measures) == 1:
        return measures[0]
    whole = all(each.scores for each in measures)
    scores = {seed: found for each in measures for seed, found in each.scores.items() if whole}
    sources = [each.source for each in measures]
    source = "extrapolated" if "extrapolated" in sources else next((each for each in sources if each != "none"), "none")
    return Measure(pool([each.quantity for each in measures], list(scores.values())), scores, source)


def mean_over_seeds(seeds: Sequence[Scores]) -> Quantity:
    """The mean of all scores. Those with one id count as one cluster, since seeds may share a file's records."""
    ids, values = np.concatenate([each.ids for each in seeds]), np.concatenate([each.values for each in seeds])
    _, cluster = np.unique(ids, return_inverse=True)
    mean = Quantity.ratio(np.bincount(cluster, values), np.bincount(cluster))
    return _with_seed_spread(mean, [float(each.values.mean()) for each in seeds])


def pool(quantities: Sequence[Quantity], seeds: Sequence[Scores] = ()) -> Quantity:
    """The mean of one quantity for each seed."""
    first, values = quantities[0], [each.value for each in quantities]
    if len(quantities) == 1:
        return first
    if not all(map(math.isfinite, values)):
        return next(each for each in quantities if not math.isfinite(each.value))
    if all(each.kind == first.kind and each.stderr == 0 and same(each.value, first.value) for each in quantities):
        return first
    kind: Kind = next((each.kind for each in quantities if each.kind.endswith("bound")), "estimate")
    if seeds:
        return replace(mean_over_seeds(seeds), kind=kind)
    # Without scores there is no telling whether the seeds are independent, so the error is not reduced.
    errors = [each.stderr for each in quantities if each.stderr is not None]
    stderr = float(np.mean(errors)) if len(errors) == len(quantities) else None
    return _with_seed_spread(Quantity(float(np.mean(values)), stderr, kind, dof=first.dof), values)


def _with_seed_spread(mean: Quantity, by_seed: list[float]) -> Quantity:
    """A seed can also change the sampler, as through a fitted schedule, which only the seeds' spread shows."""
    spread = float(np.std(by_seed, ddof=1)) / math.sqrt(len(by_seed)) if len(by_seed) > 1 else 0.0
    if spread > _BEYOND_CHANCE * (mean.stderr or 0.0):
        return replace(mean, stderr=spread, dof=len(by_seed) - 1, skew=0.0)
    return replace(mean, stderr=spread) if spread > (mean.stderr or 0.0) else mean
