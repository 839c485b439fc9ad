"""The difference between two measures, and whether chance explains it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from harness.compare.pooling import Measure, Scores, mean_over_seeds, same
from harness.results import quantity as quantities
from harness.results.quantity import LEVEL, Quantity


@dataclass(frozen=True)
class Gap:
    amount: Quantity
    basis: str
    """exact, one side exact, paired or unpaired."""
    pairs: int | None = None
    disagreements: tuple[int, int] | None = None
    """For paired scores of 0 or 1: on how many sequences only the first scored, and only the second."""
    identical: bool = False
    """Whether the two agree on every sequence."""

    def sign(self, comparisons: int = 1) -> int:
        """1 or -1 if the true difference clearly has that sign, when so many comparisons are made in all."""
        if self.disagreements:
            from scipy.special import bdtr

            # McNemar's exact test.
            first, second = self.disagreements
            chance = 2 * bdtr(min(first, second), first + second, 0.5)
            return int(np.sign(first - second)) if chance < 1 - _level(comparisons) else 0
        low, high = self.amount.interval(_level(comparisons))
        return 1 if low > 0 else -1 if high < 0 else 0


def subtract(first: Measure, second: Measure) -> Gap | None:
    """Paired by sequence where possible. None if both are infinite."""
    value = first.quantity.value - second.quantity.value
    if math.isnan(value):
        return None
    certain = [each.quantity.kind != "estimate" and each.quantity.stderr == 0 for each in (first, second)]
    if all(certain) or math.isinf(value):
        gap = Gap(Quantity.exact(value), "exact")
    elif shared := paired_scores(first, second):
        gap = _paired(first, second, shared)
    else:
        amount = quantities.difference(_with_doubt(first), _with_doubt(second))
        gap = Gap(amount, "one side exact" if any(certain) else "unpaired")
    rounding = math.isfinite(value) and same(second.quantity.value + gap.amount.value, second.quantity.value)
    return replace(gap, amount=replace(gap.amount, value=0.0)) if rounding else gap


def paired_scores(first: Measure, second: Measure) -> list[Scores]:
    """Differences on the sequences that both saw, if those are at least half of the smaller run's."""
    gaps = []
    for seed in (seed for seed in first.scores if seed in second.scores):
        ours, theirs = first.scores[seed], second.scores[seed]
        if np.array_equal(ours.ids, theirs.ids):
            gaps.append(Scores(ours.ids, ours.values.astype(float) - theirs.values))
            continue
        ids, left, right = np.intersect1d(ours.ids, theirs.ids, return_indices=True)
        if len(ids):
            gaps.append(Scores(ids, ours.values[left].astype(float) - theirs.values[right]))
    return gaps if sum(len(each.ids) for each in gaps) >= max(2, min(first.count, second.count) / 2) else []


def _level(comparisons: int) -> float:
    """Bonferroni's correction."""
    return 1 - (1 - LEVEL) / max(comparisons, 1)


def _paired(first: Measure, second: Measure, shared: list[Scores]) -> Gap:
    amount, pairs = mean_over_seeds(shared), sum(len(each.ids) for each in shared)
    identical = all(abs(each.values).max() < 1e-9 for each in shared)
    if first.is_proportion and second.is_proportion:
        values = shared[0].values
        # Seeds that share records are not independent trials.
        split = (int((values > 0).sum()), int((values < 0).sum())) if len(shared) == 1 else None
        return Gap(amount, "paired", pairs, split, identical)
    if amount.stderr is not None:
        amount = replace(amount, stderr=math.sqrt(amount.stderr**2 + _unseen(first) + _unseen(second)))
    return Gap(amount, "paired", pairs, identical=identical)


def _unseen(measure: Measure) -> float:
    """The variance that an estimator allowed for beyond its scores' spread. Pairing does not cancel it."""
    if len(measure.scores) > 1 or measure.quantity.stderr is None:
        return 0.0
    (scores,) = measure.scores.values()
    return max(0.0, measure.quantity.stderr**2 - float(scores.values.var(ddof=1)) / len(scores.values))


def _with_doubt(measure: Measure) -> Quantity:
    """Samples that all agree are no certainty."""
    quantity = measure.quantity
    if quantity.kind != "estimate" or quantity.stderr != 0:
        return quantity
    return mean_over_seeds(list(measure.scores.values())) if measure.scores else replace(quantity, stderr=None)
