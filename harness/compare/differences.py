"""The difference between two entries, and what may be said of it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from harness.compare.entries import Entry
from harness.compare.pooling import Scores, mean_over_seeds, same
from harness.results.notation import is_bound
from harness.results.quantity import Quantity, combine_errors

STANDARD_ERRORS = 2
UNCLEAR = "no clear difference"
OPEN = "order not determined"


@dataclass(frozen=True)
class Difference:
    """`entry` less `other`. Lower is better."""

    entry: Entry
    other: Entry
    metric: str
    amount: Quantity | None
    basis: str = ""
    """exact, one side exact, paired or unpaired."""
    pairs: int | None = None
    verdict: str = OPEN
    sign: int = 0
    """1 if `entry` is clearly the higher, -1 if clearly the lower."""

    @property
    def method(self) -> str:
        return f"paired, n={self.pairs:,}" if self.pairs else self.basis


def measured(entry: Entry, name: str) -> Quantity | None:
    """The metric, unless only a bound on it is known.

    nll is always E[-log p(x; z)]: where it is marked as a bound, what it bounds is the sampler's true nll.
    """
    quantity = entry.get(name)
    return quantity if quantity and (name == "nll" or not is_bound(quantity)) else None


def only_bounds_error(entry: Entry, metric: str) -> bool:
    """Whether the sampler's true error may be below this metric, as it is for a random planner's kl_joint."""
    quantity, kl = entry.get(metric), measured(entry, "kl")
    if quantity and metric == "kl_joint":
        return kl is None or not same(kl.value, quantity.value)
    return quantity is not None and quantity.kind == "upper_bound"


def compare(entry: Entry, other: Entry, metric: str) -> Difference:
    """In `metric` if both have it, and otherwise whatever their bounds on kl imply."""
    if not (measured(entry, metric) and measured(other, metric)):
        return _through_bounds(entry, other)
    found = _subtract(entry, metric, other, metric)
    higher = entry if found.sign > 0 else other
    if found.sign and only_bounds_error(higher, metric) and _through_bounds(entry, other).sign != found.sign:
        return replace(found, verdict=f"{found.verdict} on the bound only")
    return found


def _through_bounds(entry: Entry, other: Entry) -> Difference:
    if measured(entry, "kl") and measured(other, "kl"):
        found = _subtract(entry, "kl", other, "kl")
        return replace(found, verdict=f"{found.verdict} in kl")
    for sign, own, others in ((1, _floor(entry), _ceiling(other)), (-1, _ceiling(entry), _floor(other))):
        if own and others and (found := _subtract(entry, own, other, others)).sign == sign:
            assert found.amount is not None
            amount = replace(found.amount, kind="lower_bound" if sign > 0 else "upper_bound")
            return replace(found, metric="kl", amount=amount, verdict=f"{found.verdict} in kl")
    return Difference(entry, other, "kl", None)


def _floor(entry: Entry) -> str | None:
    """The metric that kl is at least."""
    return "kl" if measured(entry, "kl") else "kl_lower" if entry.get("kl_lower") else None


def _ceiling(entry: Entry) -> str | None:
    """The metric that kl is at most."""
    return next((name for name in ("kl", "kl_joint") if (q := entry.get(name)) and q.kind != "lower_bound"), None)


def _subtract(entry: Entry, name: str, other: Entry, other_name: str) -> Difference:
    first, second = entry.get(name), other.get(other_name)
    assert first is not None and second is not None
    if math.isinf(first.value) and first.value == second.value:
        return Difference(entry, other, name, None, verdict="both infinite")
    certain = [each.kind != "estimate" and each.stderr == 0 for each in (first, second)]
    gaps, pairs = _gaps(entry.scores(name), other.scores(other_name)), None
    if all(certain) or math.isinf(first.value - second.value):
        amount, basis = Quantity.exact(first.value - second.value), "exact"
    elif sum(len(each.ids) for each in gaps) > 1:
        amount, basis, pairs = mean_over_seeds(gaps), "paired", sum(len(each.ids) for each in gaps)
    else:
        amount = Quantity(first.value - second.value, combine_errors(first.stderr, second.stderr), "estimate")
        basis = "one side exact" if any(certain) else "unpaired"
    if same(second.value + amount.value, second.value):
        amount = replace(amount, value=0.0)
    return Difference(entry, other, name, amount, basis, pairs, *_judge(amount))


def _gaps(first: dict[int, Scores], second: dict[int, Scores]) -> list[Scores]:
    """Differences on the sequences that both saw: those with one id under one seed."""
    gaps = []
    for seed in (seed for seed in first if seed in second):
        ids, ours, theirs = np.intersect1d(first[seed].ids, second[seed].ids, return_indices=True)
        if len(ids):
            gaps.append(Scores(ids, first[seed].values[ours] - second[seed].values[theirs]))
    return gaps


def _judge(amount: Quantity) -> tuple[str, int]:
    if amount.stderr is None:
        return "no standard error", 0
    if abs(amount.value) > STANDARD_ERRORS * amount.stderr:
        return ("worse", 1) if amount.value > 0 else ("better", -1)
    return "equal" if amount.kind == "exact" else UNCLEAR, 0
