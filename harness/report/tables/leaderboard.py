"""Many samplers at a glance: a row for each, and a column for each ranking. Targets are never compared."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from statistics import fmean

from harness.compare.labels import grouped
from harness.compare.ranking import Ranking, Row
from harness.report import wording
from harness.report.caveats import ranking_caveats
from harness.report.tables.table import Table
from harness.results.notation import show

_ACROSS = 6
_RANKS = "Each column is ranked on its own, and rows are in order of their mean place."
_ELSEWHERE = "A cost in brackets is where the run is ranked instead, by what it really costs."
_REGRET = (
    "Regret is kl_joint (kl for a planner outside Algorithm 1) less the least kl of any deterministic planner in "
    "so many steps, in nats. A number in brackets is the steps that the oracle was given instead. - is unknown."
)


def boards_of(rankings: Sequence[Ranking]) -> list[list[Ranking]]:
    """The columns of each leaderboard: the targets at one cost, or else the costs on the only target."""
    contests = [ranking for ranking in rankings if len(ranking.rows) > 1]
    if len({ranking.target for ranking in contests}) > 1:
        boards = grouped(contests, lambda ranking: ranking.budget or 0)
        return [columns for _, columns in sorted(boards.items()) if len(columns) > 1]
    # A cost that only a few self-paced runs happen to share would make a column of blanks.
    most = max((len(ranking.rows) for ranking in contests), default=0)
    full = grouped((each for each in contests if 3 * len(each.rows) >= most), lambda ranking: ranking.metric)
    return [columns for columns in full.values() if len(columns) > 1]


def leaderboards(rankings: Sequence[Ranking], what: str = "Value") -> list[Table]:
    """`what` a cell holds: Rank, Value (with the rank) or Regret."""
    tables: list[Table] = []
    for board in boards_of(rankings):
        labels = _by_mean_place(board)
        for start in range(0, len(board), _ACROSS):
            tables += filter(None, [_table(what, board, start, labels, rankings)])
    return tables


def _by_mean_place(columns: list[Ranking]) -> list[str]:
    places: dict[str, list[float]] = defaultdict(list)
    for ranking in columns:
        for number, row in enumerate(ranking.rows):
            # An exact tie is one place, however its rows fell.
            place = (row.rank or 1) - 1 if row.tied else number
            places[row.entry.name] += [place / len(ranking.rows)] if row.rank else []
    return sorted(places, key=lambda label: fmean(places[label] or [float("inf")]))


def _table(what: str, board: list[Ranking], start: int, labels: list[str], every: Sequence[Ranking]) -> Table | None:
    columns, across_targets = board[start : start + _ACROSS], board[0].target != board[-1].target
    cell = _CELLS[what]
    # Of two runs of one sampler at one cost, the better stands for it.
    cells = [{row.entry.name: cell(row, ranking) for row in reversed(ranking.rows)} for ranking in columns]
    if all(text == "-" for each in cells for text in each.values()):
        return None
    by = " or ".join(dict.fromkeys(each.metric for each in columns))
    caption = [_REGRET] if what == "Regret" else [_RANKS, *ranking_caveats(columns)]
    if across_targets:
        # Targets' labels are too long to head a column, so the caption gives them in full.
        short = [each.target.split("(")[0] for each in board]
        heads = [name + f" {number}" * (short.count(name) > 1) for number, name in enumerate(short, 1)][start:][
            :_ACROSS
        ]
        where = f"at {wording.budget_text(columns[0])}"
        key = "; ".join(f"{head}: {each.target}" for head, each in zip(heads, columns, strict=True))
        caption.append(f"Targets of this table: {key}.")
        moved = [_filed_elsewhere(ranking, every) for ranking in columns]
        cells = [other | own for own, other in zip(cells, moved, strict=True)]
        caption += [_ELSEWHERE] * any(label in each for each in moved for label in labels)
    else:
        heads, where = [wording.budget_text(each) for each in columns], f"on {columns[0].target}"
    rows = [[label, *(each.get(label, "") for each in cells)] for label in labels]
    title = {"Rank": f"Rank by {by}", "Value": f"{by} (rank)", "Regret": "Regret, in kl_joint and not kl,"}[what]
    numeric = [False] + [True] * len(heads)
    return Table(f"{title} {where}", ["run", *heads], [row for row in rows if any(row[1:])], numeric, caption)


def _filed_elsewhere(column: Ranking, every: Sequence[Ranking]) -> dict[str, str]:
    filed = [(row.entry, ranking) for ranking in every if ranking.target == column.target for row in ranking.rows]
    return {
        name: f"({wording.budget_text(ranking)})"
        for name, group in grouped(filed, lambda each: each[0].name).items()
        for entry, ranking in group
        if len(group) == 1 or entry.steps in (None, column.budget)
    }


def _regret(row: Row, ranking: Ranking) -> str:
    if not (regret := row.entry.get("regret")):
        return "-"
    steps = row.entry.result.details.get("regret_steps") or row.entry.steps
    return show(regret) + f" ({steps})" * (steps not in (None, ranking.budget))


def _value(row: Row, ranking: Ranking) -> str:
    # A judge's perplexity is shown only where there is room for the entropy.
    if row.value is None or ranking.metric == wording.JUDGE:
        return wording.place(row)
    return show(row.value) + f" ({wording.place(row)})" * bool(row.rank)


_CELLS: dict[str, Callable[[Row, Ranking], str]] = {
    "Rank": lambda row, _: wording.place(row),
    "Value": _value,
    "Regret": _regret,
}
