"""The charts of one ranking."""

from collections.abc import Iterator
from itertools import cycle

from harness.compare.differences import ON_THE_BOUND, Difference
from harness.compare.labels import grouped
from harness.compare.ranking import Ranking
from harness.report import wording
from harness.report.charts.chart import (
    BLUE,
    BOUND_SHAPES,
    GREY,
    ORANGE,
    RED,
    SHAPES,
    Chart,
    Series,
    row_axis,
    value_axis,
)
from harness.report.escaping import plain
from harness.results.notation import show

_MOST_ROWS = 30


def ranking_charts(ranking: Ranking) -> list[Chart]:
    return [*_differences(ranking), *_decomposition(ranking)]


def _cut(rows: int) -> str:
    return f" The first {_MOST_ROWS} of {rows} are drawn." if rows > _MOST_ROWS else ""


def _where(ranking: Ranking) -> str:
    return f"{wording.setting([row.entry for row in ranking.rows])} at {wording.budget_text(ranking)}"


def _differences(ranking: Ranking) -> Iterator[Chart]:
    rows = [row for row in ranking.ranked if row.to_best and row.to_best.amount]
    gaps = [row.to_best for row in rows[:_MOST_ROWS] if row.to_best]
    if not gaps:
        return
    kinds = grouped(enumerate(gaps), lambda each: each[1].verdict)
    series = [_gap_series(label, dict(each), shape) for (label, each), shape in zip(kinds.items(), cycle(SHAPES))]
    first, *names = (
        plain(wording.run_name(row, ranking)) + "*" * row.bounded for row in [ranking.rows[0], *rows[:_MOST_ROWS]]
    )
    ends = [0.0, *(end for each in series for end in each.extent(horizontal=True))]
    x = value_axis(f"{wording.axis_name(ranking.metric)} less that of {first}", ends, False)
    zero = Series("", [0, 0], [-0.5, len(gaps) - 0.5], "#222222", width=0.8)
    caption = "Each ranked run less the first." + _cut(len(rows))
    caption += " Bars are one standard error." * any(gap.amount and gap.amount.stderr for gap in gaps)
    if any(row.bounded for row in ranking.ranked):
        caption += " * has only a bound, and a triangle points to where the true difference lies."
    yield Chart("differences", f"Differences: {_where(ranking)}", x, row_axis(names), [zero, *series], caption, True)


def _gap_series(label: str, gaps: dict[int, Difference], shape: str) -> Series:
    amounts, sign = [gap.amount for gap in gaps.values() if gap.amount], next(iter(gaps.values())).sign
    return Series(
        label,
        [each.value for each in amounts],
        list(gaps),
        ORANGE if label.endswith(ON_THE_BOUND) else {1: RED, 0: GREY, -1: BLUE}[sign],
        "points",
        [each.stderr for each in amounts],
        [BOUND_SHAPES.get(each.kind, shape) for each in amounts],
        hover=[f"{gap.entry.name}: {show(gap.amount)} ({gap.method})" for gap in gaps.values()],
    )


def _decomposition(ranking: Ranking) -> Iterator[Chart]:
    parted = [row for row in ranking.rows if row.entry.get("e_learn") and row.entry.get("e_fact")]
    entries = [row.entry for row in parted]
    if not entries:
        return
    shown, series = entries[:_MOST_ROWS], []
    for name, colour, shift in (("e_learn", BLUE, -0.19), ("e_fact", RED, 0.19)):
        parts = [quantity for entry in shown if (quantity := entry.get(name))]
        label = name + " (0 for all)" * all(each.value == 0 for each in parts)
        values, rows = [each.value for each in parts], [place + shift for place in range(len(parts))]
        errors, hover = [each.stderr for each in parts], [f"{name} {show(each)}" for each in parts]
        series.append(Series(label, values, rows, colour, "bars", errors, width=0.38, hover=hover))
    bars = ", ± 1 standard error" * any(any(each.errors or ()) for each in series)
    x = value_axis(f"nats{bars}", (value for each in series for value in each.x), False)
    y = row_axis([plain(wording.run_name(row, ranking)) for row in parted[:_MOST_ROWS]])
    caption = f"The denoiser's error beside the error of revealing positions together.{_cut(len(entries))}"
    yield Chart("decomposition", f"e_learn and e_fact: {_where(ranking)}", x, y, series, caption, True)
