"""One quantity from the runs of several seeds."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from harness.results.quantity import Kind, Quantity
from harness.results.result import Result


@dataclass(frozen=True)
class Scores:
    """One run's value of a metric for each sequence."""

    ids: np.ndarray
    values: np.ndarray


def same(first: float, second: float) -> bool:
    """Equal but for rounding."""
    return math.isclose(first, second, rel_tol=1e-11, abs_tol=1e-9)


def scores_of(result: Result, name: str) -> Scores | None:
    """None unless the metric is the mean of its array: an exact value may have replaced that mean."""
    quantity, values = result.metrics.get(name), result.per_sample.get(name)
    if quantity is None or values is None or "id" not in result.per_sample or quantity.kind == "exact":
        return None
    if not np.isfinite(values).all() or not same(float(values.mean()), quantity.value):
        return None
    return Scores(result.per_sample["id"], values)


def mean_over_seeds(seeds: Sequence[Scores]) -> Quantity:
    """The mean of all scores. Those with one id count as one cluster, since seeds may share a file's records."""
    _, cluster = np.unique(np.concatenate([each.ids for each in seeds]), return_inverse=True)
    totals = np.bincount(cluster, np.concatenate([each.values for each in seeds]))
    mean = Quantity.ratio(totals, np.bincount(cluster))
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
    return _with_seed_spread(Quantity(float(np.mean(values)), stderr, kind), values)


def _with_seed_spread(mean: Quantity, by_seed: list[float]) -> Quantity:
    """A seed can also change the sampler, as through a fitted schedule, which only the seeds' spread shows."""
    spread = Quantity.mean(np.array(by_seed)).stderr
    return replace(mean, stderr=max(spread, mean.stderr or 0.0)) if spread else mean
