"""Ranking the entries that share a target and a step budget."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations

import numpy as np

from harness.compare.differences import Difference, compare, measured, only_bounds_error
from harness.compare.entries import Entry, grouped
from harness.results.notation import count, show
from harness.results.quantity import Quantity

_MOST_FOR_ALL_PAIRS = 12
_SAMPLE_FIGURES = ("sample_log_prob", "outside_support", "diversity")


@dataclass(frozen=True)
class Row:
    entry: Entry
    metric: str
    """The ranking's metric, or what this entry has in its place."""
    rank: int | None = None
    to_best: Difference | None = None
    to_above: Difference | None = None

    @property
    def value(self) -> Quantity | None:
        return self.entry.get(self.metric)

    @property
    def bounded(self) -> bool:
        return only_bounds_error(self.entry, self.metric)

    def notes(self) -> list[str]:
        entry, notes = self.entry, []
        if entry.over_budget:
            notes.append("over budget")
        if self.bounded:
            notes.append(f"upper bound on {'its true nll' if self.metric == 'nll' else 'kl'}")
        elif self.metric == "kl_lower":
            notes.append("lower bound on kl")
        elif self.value is None:
            figures = [f"{name} {show(entry.get(name))}" for name in _SAMPLE_FIGURES if entry.get(name)]
            notes.append(", ".join(["no measure of error", *figures]))
        if len(entry.by_seed) > 1:
            notes.append(f"mean of {count(len(entry.by_seed), 'seed')}")
        return notes


@dataclass(frozen=True)
class Ranking:
    target: str
    budget: int
    metric: str
    rows: list[Row]
    """The ranked ones first, from the best."""
    common: int | None = None
    """If the runs scored different sequences, how many they all share. The order is taken on those."""

    @property
    def ranked(self) -> list[Row]:
        return [row for row in self.rows if row.rank]

    @property
    def title(self) -> str:
        return f"{setting([row.entry for row in self.rows])}, K = {self.budget}"

    def places(self) -> list[str]:
        """Each row's rank as printed: = if it is shared, and * if it rests on an upper bound."""
        holders = Counter(row.rank for row in self.rows)
        return [
            f"{row.rank}{'=' * (holders[row.rank] > 1)}{'*' * row.bounded}" if row.rank else "-" for row in self.rows
        ]

    def differences(self) -> list[Difference]:
        """Of all pairs; in a long ranking, against the best and the row above."""
        within = [row.entry for row in self.rows if not row.entry.over_budget]
        if len(within) <= _MOST_FOR_ALL_PAIRS:
            return [compare(later, earlier, self.metric) for earlier, later in combinations(within, 2)]
        above = [row.to_above for row in self.rows[2:]]
        return [each for each in [*(row.to_best for row in self.rows), *above] if each]


def setting(entries: Sequence[Entry], target: str = "") -> str:
    """The target, and the denoiser if the entries share one. Otherwise their labels name it."""
    denoisers = {entry.result.labels.get("denoiser") for entry in entries}
    shared = denoisers.pop() if len(denoisers) == 1 else None
    return (target or entries[0].target) + (f", denoiser {shared}" if shared else "")


def rankings_of(entries: Sequence[Entry]) -> list[Ranking]:
    return [
        _rank(rivals)
        for of_target in grouped(entries, lambda entry: entry.target).values()
        for _, rivals in sorted(grouped(of_target, lambda entry: entry.budget).items())
    ]


def best_metric(entries: Sequence[Entry]) -> str:
    """The metric that most entries have as a value and not as a bound; kl wins a tie."""
    holders = {name: sum(bool(measured(each, name)) for each in entries) for name in ("kl", "kl_joint", "nll")}
    if not any(holders.values()) and any(entry.get("e_fact") for entry in entries):
        return "e_fact"
    return max(holders, key=holders.__getitem__)


def _rank(entries: list[Entry]) -> Ranking:
    within = [entry for entry in entries if not entry.over_budget]
    metric = best_metric(within or entries)
    values, common = _sort_values([entry for entry in within if measured(entry, metric)], metric)
    rows: list[Row] = []
    for place, entry in enumerate(sorted(values, key=lambda each: round(values[each], 10)), 1):
        if not rows:
            rows.append(Row(entry, metric, 1))
            continue
        above, rank = rows[-1], rows[-1].rank or 1
        to_best, to_above = compare(entry, rows[0].entry, metric), compare(entry, above.entry, metric)
        behind = to_above.sign > 0 or compare(entry, rows[rank - 1].entry, metric).sign > 0
        rows.append(Row(entry, metric, place if behind else rank, to_best, to_above))
    best = rows[0].entry if rows else None
    for entry in sorted((each for each in entries if each not in values), key=lambda each: each.over_budget):
        shown = next((name for name in (metric, "kl", "kl_lower", "nll", "e_fact") if entry.get(name)), metric)
        gap = compare(entry, best, metric) if best and not entry.over_budget else None
        rows.append(Row(entry, shown, to_best=gap))
    return Ranking(entries[0].target, entries[0].budget, metric, rows, common)


def _sort_values(entries: list[Entry], metric: str) -> tuple[dict[Entry, float], int | None]:
    """Means over the sequences that all scored, so that the order agrees with the paired differences."""
    values = {entry: (entry.get(metric) or Quantity(math.inf)).value for entry in entries}
    scores = {entry: entry.scores(metric) for entry in entries if math.isfinite(values[entry])}
    if len(scores) < 2:
        return values, None
    seeds = set.intersection(*(set(each) for each in scores.values()))
    shared = {seed: reduce(np.intersect1d, (each[seed].ids for each in scores.values())) for seed in seeds}
    common = sum(map(len, shared.values()))
    most = max(sum(len(run.ids) for run in each.values()) for each in scores.values())
    if not 1 < common < most:
        return values, None
    for entry, each in scores.items():
        kept = [each[seed].values[np.isin(each[seed].ids, ids)] for seed, ids in shared.items()]
        values[entry] = float(np.concatenate(kept).mean())
    return values, common
