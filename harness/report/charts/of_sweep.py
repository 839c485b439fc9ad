"""The charts of a sweep."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import cycle
from typing import Any

from harness.compare.differences import STANDARD_ERRORS, Difference
from harness.compare.entries import Entry, grouped
from harness.compare.ranking import Ranking, setting
from harness.report.charts.chart import BLUE, COLOURS, GREY, ORANGE, RED, SHAPES, Chart, Series, row_axis, value_axis
from harness.report.charts.error_lines import Line, error_charts
from harness.report.escaping import plain
from harness.results.notation import show
from harness.results.record import flatten

Styles = dict[str, tuple[str, str]]
"""Label -> colour and shape, the same in every chart."""
_MOST_ROWS = 30


def styles_of(labels: Iterable[str]) -> Styles:
    return dict(zip(dict.fromkeys(labels), zip(cycle(COLOURS), cycle(SHAPES)), strict=False))


def calls_charts(entries: Sequence[Entry], styles: Styles) -> Iterator[Chart]:
    """Error against calls, for the entries of one target."""
    lines = [
        Line(label, styles[label], [(each.calls.value, each) for each in group if each.calls])
        for label, group in grouped(entries, lambda entry: entry.label).items()
    ]
    return error_charts(lines, "mean denoiser calls", setting(entries), with_front=True)


def option_charts(entries: Sequence[Entry], styles: Styles) -> Iterator[Chart]:
    """Error against a target's option, for each family of targets that differ in just that number."""
    options = {entry: _options(entry) for entry in entries}
    for name, family in grouped(entries, lambda entry: options[entry].get("target.name")).items():
        keys = {key for entry in family for key in options[entry]}
        varied = [key for key in keys if len({options[entry].get(key) for entry in family}) > 1]
        if len(varied) != 1:
            continue
        option, targets = varied[0], dict.fromkeys(entry.target for entry in family)
        x: dict[Entry, Any] = {entry: options[entry].get(option) for entry in family}
        if any(type(value) not in (int, float) for value in x.values()) or len(set(x.values())) < len(targets):
            continue
        where = setting(family, f"{name} as {option} varies")
        start = f"The targets run from {min(x, key=x.__getitem__).target} to {max(x, key=x.__getitem__).target}."
        start += " Runs over budget are left out." * any(entry.over_budget for entry in family)
        for chart in error_charts(_option_lines(x, option, styles), option, where, with_front=False):
            yield replace(chart, caption=f"{start} {chart.caption}")


def _options(entry: Entry) -> dict[str, Any]:
    return flatten({key: entry.result.config.get(key, {}) for key in ("target", "given")})


def _option_lines(x: dict[Entry, float], option: str, styles: Styles) -> list[Line]:
    """Each holds K fixed, or N/K if that makes fewer lines."""
    within = [entry for entry in x if not entry.over_budget and entry.budget]
    groups = grouped(within, lambda entry: f"{entry.label}, K = {entry.budget}")
    # With given positions, N is less than the length.
    if option == "target.length" and not any(entry.result.labels.get("given") for entry in within):
        by_pace = grouped(within, lambda entry: f"{entry.label}, N/K = {x[entry] / entry.budget:g}")
        groups = min(by_pace, groups, key=len)
    groups = {label: group for label, group in groups.items() if len(group) > 1}
    if len({group[0].label for group in groups.values()}) == len(groups):
        chosen = {label: styles[group[0].label] for label, group in groups.items()}
    else:
        chosen = styles_of(groups)
    return [Line(label, chosen[label], [(x[entry], entry) for entry in group]) for label, group in groups.items()]


def ranking_charts(ranking: Ranking) -> list[Chart]:
    return [*_differences(ranking), *_decomposition(ranking)]


def _cut(rows: int) -> str:
    return f" The first {_MOST_ROWS} of {rows} are drawn." if rows > _MOST_ROWS else ""


def _differences(ranking: Ranking) -> Iterator[Chart]:
    rows = [row for row in ranking.ranked if row.to_best and row.to_best.amount]
    gaps = [row.to_best for row in rows[:_MOST_ROWS] if row.to_best]
    if not gaps:
        return
    kinds = grouped(enumerate(gaps), lambda each: f"{each[1].verdict} ({each[1].basis})")
    series = [_gap_series(label, dict(each), shape) for (label, each), shape in zip(kinds.items(), cycle(SHAPES))]
    ends = [
        value + side * (error or 0)
        for each in series
        for value, error in zip(each.x, each.errors or (), strict=True)
        for side in (-1, 1)
    ]
    bars = f", ± {STANDARD_ERRORS} standard errors" * any(any(each.errors or ()) for each in series)
    first, *names = (plain(row.entry.label) + " (bound)" * row.bounded for row in [ranking.rows[0], *rows[:_MOST_ROWS]])
    x = value_axis(f"{ranking.metric} less that of {first} (nats{bars})", ends, False)
    zero = Series("", [0, 0], [-0.5, len(gaps) - 0.5], "#222222", width=0.8)
    caption = "Each ranked run less the first." + _cut(len(rows))
    if any(row.bounded for row in ranking.ranked):
        caption += f" (bound) marks a run whose {ranking.metric} is only an upper bound on its true error."
    yield Chart("differences", f"Differences: {ranking.title}", x, row_axis(names), [zero, *series], caption, True)


def _gap_series(label: str, gaps: dict[int, Difference], shape: str) -> Series:
    amounts, sign = [gap.amount for gap in gaps.values() if gap.amount], next(iter(gaps.values())).sign
    return Series(
        label,
        [each.value for each in amounts],
        list(gaps),
        ORANGE if "bound" in label else {1: RED, 0: GREY, -1: BLUE}[sign],
        "points",
        [each.stderr and STANDARD_ERRORS * each.stderr for each in amounts],
        [shape] * len(gaps),
        hover=[f"{gap.entry.label}: {show(gap.amount)} ({gap.method})" for gap in gaps.values()],
    )


def _decomposition(ranking: Ranking) -> Iterator[Chart]:
    entries = [row.entry for row in ranking.rows if row.entry.get("e_learn") and row.entry.get("e_fact")]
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
    y = row_axis([plain(entry.label) + " (over budget)" * entry.over_budget for entry in shown])
    caption = f"The denoiser's error beside the error of revealing positions together.{_cut(len(entries))}"
    yield Chart("decomposition", f"e_learn and e_fact: {ranking.title}", x, y, series, caption, True)
