"""Samplers against targets. Each column is a ranking of its own; targets are never compared."""

from collections import defaultdict
from collections.abc import Sequence
from statistics import fmean

from harness.compare.entries import Entry, grouped
from harness.compare.ranking import Ranking
from harness.report.tables.of_sweep import RANK_MARKS
from harness.report.tables.table import Table
from harness.results.notation import show

_TARGETS_ACROSS = 6
_RANKS = "Each target is ranked on its own. Rows are in order of their mean rank; - is a run that is not ranked."
_REGRET = (
    "Regret is kl_joint (kl for a planner outside Algorithm 1) less the least kl of any deterministic planner in "
    "K steps, in nats. A number in "
    "brackets replaces K: the steps that the oracle was given instead. - is unknown, or a run over budget."
)


def leaderboards(rankings: Sequence[Ranking]) -> list[Table]:
    """Rank, and regret where it is known, for each budget at which several targets have a contest."""
    tables = []
    contests = [ranking for ranking in rankings if len(ranking.rows) > 1]
    for budget, columns in sorted(grouped(contests, lambda ranking: ranking.budget).items()):
        if len(columns) > 1:
            labels = _by_mean_rank(columns)
            for start in range(0, len(columns), _TARGETS_ACROSS):
                tables += _tables(columns[start : start + _TARGETS_ACROSS], labels, budget, start + 1)
    return tables


def _by_mean_rank(columns: list[Ranking]) -> list[str]:
    ranks: dict[str, list[int]] = defaultdict(list)
    for ranking in columns:
        for row in ranking.rows:
            ranks[row.entry.label] += [row.rank] if row.rank else []
    return sorted(ranks, key=lambda label: fmean(ranks[label] or [float("inf")]))


def _tables(columns: list[Ranking], labels: list[str], budget: int, first: int) -> list[Table]:
    # Targets' labels are too long to head a column, so the caption gives them in full.
    heads = [f"{number}. {each.target.split('(')[0]}" for number, each in enumerate(columns, first)]
    key = "; ".join(f"{number}. {each.target}" for number, each in enumerate(columns, first))
    metrics = grouped(heads, lambda head: columns[heads.index(head)].metric)
    by = "; ".join(name + f" on {', '.join(each)}" * (len(metrics) > 1) for name, each in metrics.items())

    def table(what: str, cells: list[dict[str, str]], caption: list[str]) -> Table:
        rows = [[label, *(each.get(label, "") for each in cells)] for label in labels]
        return Table(
            f"{what} on each target, K = {budget}",
            ["run", *heads],
            [row for row in rows if any(row[1:])],
            [False] + [True] * len(heads),
            [*caption, f"Targets of this table: {key}."],
        )

    places = [dict(zip((row.entry.label for row in each.rows), each.places(), strict=True)) for each in columns]
    printed = "".join(place for each in places for place in each.values())
    tables = [
        table(
            "Rank",
            places,
            [
                f"Ranks in this table are by {by}.",
                _RANKS,
                *(text for mark, text in RANK_MARKS.items() if mark in printed),
            ],
        )
    ]
    regrets = [{row.entry.label: _regret(row.entry) for row in each.rows} for each in columns]
    if any(cell != "-" for each in regrets for cell in each.values()):
        tables.append(table("Regret", regrets, [_REGRET]))
    return tables


def _regret(entry: Entry) -> str:
    if entry.over_budget or not (regret := entry.get("regret")):
        return "-"
    steps = entry.result.details.get("regret_steps", 0)
    return show(regret) + f" ({steps})" * (steps not in (0, entry.budget))
