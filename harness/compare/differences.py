"""The difference between two entries, and what may be said of it."""

import math
from dataclasses import dataclass, replace

from harness.compare.entries import Entry, entry_of
from harness.compare.objective import Objective
from harness.compare.significance import Gap, subtract
from harness.results.quantity import Kind, Quantity
from harness.results.result import Result

UNCLEAR = "no clear difference"
OPEN = "order not determined"
ON_THE_BOUND = " on the bound only"
_WORDS = {1: "worse", -1: "better"}


@dataclass(frozen=True)
class Difference:
    """`entry` less `other`."""

    entry: Entry
    other: Entry
    metric: str
    amount: Quantity | None = None
    """A bound where either run has only a bound. If both have, and settle nothing, `metric` says so."""
    basis: str = ""
    """exact, one side exact, paired or unpaired."""
    pairs: int | None = None
    verdict: str = OPEN
    sign: int = 0
    """1 if `entry` is clearly the worse in truth, -1 if it is clearly the better."""
    lean: int = 0
    """The same, with bounds taken at face value."""
    extrapolated: bool = False
    """Whether `sign` rests on a floor that was extrapolated from replays."""
    identical: bool = False
    """Whether the two agree on every sequence."""

    @property
    def method(self) -> str:
        return f"paired, n={self.pairs:,}" if self.pairs else self.basis


def difference(result: Result, other: Result, rank_by: str | None = None, comparisons: int = 1) -> Difference:
    """`compare`, for two runs on one target."""
    return compare(entry_of(result), entry_of(other), rank_by, comparisons)


def compare(entry: Entry, other: Entry, rank_by: str | None = None, comparisons: int = 1) -> Difference:
    """A run is worse only if the better end of its interval is clearly worse than the worse end of the other's."""
    ours, theirs = entry.objective(rank_by), other.objective(rank_by)
    found = Difference(entry, other, ours.name)
    if (ours.name, ours.scorer) != (theirs.name, theirs.scorer):
        return found
    worse = -1 if ours.higher_is_better else 1
    if ours.assured and theirs.assured:
        found = _at_face_value(found, ours, theirs, comparisons)
    if ours.is_point and theirs.is_point:
        return found
    for sign, first, second in ((1, ours.hoped, theirs.assured), (-1, ours.assured, theirs.hoped)):
        if first and second and (gap := subtract(first, second)) and gap.sign(comparisons) == sign * worse:
            extrapolated = first.is_extrapolated or second.is_extrapolated
            # An extrapolated floor is no bound, so it gives a verdict but no amount.
            if not extrapolated:
                found = _with_gap(
                    replace(found, metric=ours.name), gap, "lower_bound" if sign == worse else "upper_bound"
                )
            return replace(found, verdict=_WORDS[sign], sign=sign, lean=sign, extrapolated=extrapolated)
    return found


def _at_face_value(found: Difference, ours: Objective, theirs: Objective, comparisons: int) -> Difference:
    assert ours.assured and theirs.assured
    if (gap := subtract(ours.assured, theirs.assured)) is None:
        return replace(found, verdict="both infinite")
    lean = gap.sign(comparisons) * (-1 if ours.higher_is_better else 1)
    points = ours.is_point and theirs.is_point
    if gap.amount.stderr is None:
        verdict = "no standard error"
    elif lean:
        verdict = _WORDS[lean] + ON_THE_BOUND * (not points)
    else:
        verdict = UNCLEAR if gap.amount.kind != "exact" else "equal" if points else OPEN
    found = replace(_with_gap(found, gap), verdict=verdict, sign=lean * points, lean=lean)
    if points:
        return found
    if not (ours.is_point or theirs.is_point):
        return replace(found, metric=f"bound on {ours.name}")
    return _with_gap(found, gap, "upper_bound" if theirs.is_point != ours.higher_is_better else "lower_bound")


def _with_gap(found: Difference, gap: Gap, kind: Kind | None = None) -> Difference:
    amount = replace(gap.amount, kind=kind if kind and math.isfinite(gap.amount.value) else gap.amount.kind)
    return replace(found, amount=amount, basis=gap.basis, pairs=gap.pairs, identical=gap.identical)
