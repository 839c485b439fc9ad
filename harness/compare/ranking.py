"""The order of the entries that share a target, a metric and a cost. Nothing else decides it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import accumulate, combinations, pairwise

from harness.compare.budgets import budgets_of
from harness.compare.criterion import DEFAULT, Criterion
from harness.compare.differences import Difference, compare
from harness.compare.entries import Entry, entries_of
from harness.compare.labels import grouped
from harness.compare.objective import Objective
from harness.compare.pooling import same
from harness.compare.significance import paired_scores
from harness.results.quantity import Quantity
from harness.results.record import RunRecord

_NEAREST = 16
"""A row is tested against so many of the first rows, and so many above it. Leaving out the rest only widens ranks."""


@dataclass(frozen=True)
class Row:
    entry: Entry
    objective: Objective
    rank: int | None = None
    """The best place that it may hold: one more than the runs that are clearly better."""
    worst_rank: int | None = None
    tied: bool = False
    """Whether another run has exactly its value."""
    to_best: Difference | None = None

    @property
    def value(self) -> Quantity | None:
        return self.objective.quantity

    @property
    def bounded(self) -> bool:
        return not self.objective.is_point


@dataclass(frozen=True, eq=False)
class Ranking:
    target: str
    budget: float | None
    """The most that a run costs, in the criterion's unit; None if that was not recorded, and then nothing is ranked."""
    criterion: Criterion
    rows: list[Row]
    """The ranked ones first, from the best."""

    @property
    def metric(self) -> str:
        return self.rows[0].objective.name

    @property
    def ranked(self) -> list[Row]:
        return [row for row in self.rows if row.rank]

    @property
    def comparisons(self) -> int:
        """The number that each verdict is corrected for."""
        return math.comb(sum(row.value is not None for row in self.rows), 2)

    def compare(self, entry: Entry, other: Entry) -> Difference:
        return compare(entry, other, self.criterion.rank_by, self.comparisons)

    def differences(self) -> list[Difference]:
        """Of all pairs; in a long ranking, against the first row and the row above."""
        entries = [row.entry for row in self.rows]
        pairs = list(combinations(entries, 2)) if len(entries) <= 2 * _NEAREST else []
        pairs = pairs or [*((entries[0], each) for each in entries[1:]), *pairwise(entries[1:])]
        return [self.compare(later, earlier) for earlier, later in pairs]


def rank(records: Sequence[RunRecord], criterion: Criterion = DEFAULT) -> list[Ranking]:
    return rankings_of(entries_of(records), criterion)


def rankings_of(entries: Sequence[Entry], criterion: Criterion = DEFAULT) -> list[Ranking]:
    """By target, then metric, then rising cost."""
    rankings = []
    for target, of_target in grouped(entries, lambda entry: entry.target).items():
        for contest in _by_metric(of_target, criterion.rank_by):
            by_budget = grouped(contest, budgets_of(contest, criterion.cost).__getitem__)
            for budget in sorted(by_budget, key=lambda budget: math.inf if budget is None else budget):
                rows = [Row(entry, entry.objective(criterion.rank_by)) for entry in by_budget[budget]]
                rankings.append(_with_ranks(Ranking(target, budget, criterion, _in_order(rows))))
    return rankings


def contests_of(rankings: Sequence[Ranking]) -> list[list[Ranking]]:
    """The rankings of each target by each metric."""
    return list(grouped(rankings, lambda each: (each.target, each.metric, each.rows[0].objective.scorer)).values())


def _by_metric(entries: list[Entry], rank_by: str | None) -> list[list[Entry]]:
    """A run's metric never depends on the other runs. Those that have none are listed with the first that do."""
    found = {entry: entry.objective(rank_by) for entry in entries}
    keys = {entry: (each.name, each.scorer) for entry, each in found.items() if each.quantity}
    first = next(iter(keys.values()), None)
    return list(grouped(entries, lambda entry: keys.get(entry, first)).values())


def _in_order(rows: list[Row]) -> list[Row]:
    """By the assured end of each interval, on shared sequences where runs scored different ones."""
    finite = [row for row in rows if math.isfinite(row.objective.loss)]
    ordered: list[Row] = []
    for row in finite:
        # Differences on different sequences can run in a circle, so each row goes where it contradicts fewest.
        agreement = list(accumulate((_side(row.objective, each.objective) for each in ordered), initial=0))
        ordered.insert(max(reversed(range(len(agreement))), key=agreement.__getitem__), row)
    rest = [row for row in rows if not math.isfinite(row.objective.loss)]
    return ordered + sorted(rest, key=lambda row: (row.value is None, row.bounded))


def _side(ours: Objective, theirs: Objective) -> int:
    """1 if `ours` goes below, -1 if above."""
    assert ours.assured and theirs.assured
    gap = ours.value - theirs.value
    if ours.assured.sequences != theirs.assured.sequences and (shared := paired_scores(ours.assured, theirs.assured)):
        gap = sum(float(each.values.sum()) for each in shared) / sum(len(each.ids) for each in shared)
    return 0 if same(theirs.value + gap, theirs.value) else 1 if (gap > 0) != ours.higher_is_better else -1


def _with_ranks(ranking: Ranking) -> Ranking:
    rows = ranking.rows
    between = cache(lambda lower, upper: ranking.compare(rows[lower].entry, rows[upper].entry))
    count = sum(math.isfinite(row.objective.loss) for row in rows)
    if not count or ranking.budget is None:
        return ranking
    # A value that is known to be infinite takes the last place, but never the first.
    count += sum(row.value is not None and not row.bounded for row in rows[count:])
    better, equal = _better_and_equal(count, between)
    placed = []
    for place, row in enumerate(rows):
        row = replace(row, to_best=between(place, 0) if place else None)
        if place < count:
            worst = count - sum(place in each for each in better) - len(equal[place])
            row = replace(row, rank=1 + len(better[place]), worst_rank=worst, tied=bool(equal[place]))
        placed.append(row)
    return replace(ranking, rows=placed)


def _better_and_equal(count: int, between: Callable[[int, int], Difference]) -> tuple[list[set[int]], list[set[int]]]:
    """For each row, the rows that are clearly better, directly or through another, and those exactly equal."""
    better: list[set[int]] = [set() for _ in range(count)]
    equal: list[set[int]] = [set() for _ in range(count)]
    for lower in range(count):
        for upper in reversed(range(lower)):
            if upper in better[lower] or upper in equal[lower] or _NEAREST <= upper < lower - _NEAREST:
                continue
            found = between(lower, upper)
            if found.sign > 0:
                better[lower] |= {upper} | better[upper] | equal[upper]
            elif found.verdict in ("equal", "both infinite"):
                better[lower] |= better[upper]
                equal[lower] |= {upper} | equal[upper]
        for twin in equal[lower]:
            equal[twin].add(lower)
    return better, equal
