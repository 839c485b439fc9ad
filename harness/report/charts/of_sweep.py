"""The charts of a sweep: each metric against cost, against another metric, or against a target's option."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import cycle
from typing import Any

from harness.compare.criterion import Criterion, task_scores
from harness.compare.entries import Entry
from harness.compare.labels import grouped
from harness.report import wording
from harness.report.charts.chart import COLOURS, SHAPES, Axis, Chart, Series, count_axis, value_axis
from harness.report.charts.lines import Line, metric_series, reading
from harness.report.wording import ENTROPY, JUDGE
from harness.results.quantity import Quantity
from harness.results.record import flatten

Styles = dict[str, tuple[str, str]]
"""Label -> colour and shape, the same in every chart."""


def styles_of(labels: Iterable[str]) -> Styles:
    return dict(zip(dict.fromkeys(labels), zip(cycle(COLOURS), cycle(SHAPES)), strict=False))


def cost_charts(entries: Sequence[Entry], styles: Styles, criterion: Criterion) -> Iterator[Chart]:
    """For the entries of one target: what ranks them and the error beside it, then other scores, and e_fact."""
    unit = criterion.cost
    lines = _lines({entry: cost.value for entry in entries if (cost := entry.cost(unit))}, styles)
    against = "seconds a sequence" if unit == "seconds" else f"mean {unit.replace('_', ' ')} a sequence"
    for metric in _metrics(entries, criterion):
        series, caption = metric_series(lines, metric, with_front=metric != "e_fact")
        x = count_axis(against, (at for each in series for at in each.x))
        yield from _chart(entries, metric, x, series + _data_line(entries, metric, series), caption)


def score_charts(entries: Sequence[Entry], styles: Styles, criterion: Criterion) -> Iterator[Chart]:
    """A task score against the error in nats, and a judge's perplexity against entropy."""
    scores = task_scores(entries[0].result)
    ranked = criterion.rank_by if entries[0].objective(criterion.rank_by).name in scores else None
    score, error = ranked or entries[0].objective().name, wording.error_beside(entries)
    pairs = {score: error} if scores and error and entries[0].objective(score).name in scores else {}
    for metric, against in (pairs | {JUDGE: ENTROPY}).items():
        known = {entry: found for entry in entries if (found := reading(entry, against)) and _is_attained(found)}
        series, caption = metric_series(_lines({entry: each.value for entry, each in known.items()}, styles), metric)
        if len(known) < 2 or not series:
            continue
        if bounds := {each.value for each in known.values() if each.kind == "upper_bound"}:
            series = [_with_bounds_on_x(each, bounds) for each in series]
            caption.append(f"A triangle marks an upper bound on {against}: the true point lies to its left.")
        data = [entries[0].get(f"data_{name}") for name in (against, metric)]
        if data[0] and data[1]:
            series.append(Series("the data", [data[0].value], [data[1].value], "#000000", "points", shapes=["star"]))
        x = value_axis(wording.axis_name(against), (at for each in series for at in each.x))
        for chart in _chart(entries, metric, x, series, caption):
            title = chart.title.replace(":", f" against {wording.metric_name(against)}:", 1)
            yield replace(chart, name=f"{chart.name}-{against}", title=title)


def option_charts(entries: Sequence[Entry], styles: Styles, criterion: Criterion) -> Iterator[Chart]:
    """For each family of targets that differ in just one number."""
    options = {entry: _options(entry) for entry in entries}
    for name, family in grouped(entries, lambda entry: options[entry].get("target.name")).items():
        keys = {key for entry in family for key in options[entry]}
        varied = [key for key in keys if len({options[entry].get(key) for entry in family}) > 1]
        if len(varied) != 1:
            continue
        option, targets = varied[0], dict.fromkeys(entry.target for entry in family)
        x: dict[Entry, Any] = {entry: options[entry].get(option) for entry in family}
        if any(type(value) not in (int, float) for value in x.values()) or not 1 < len(targets) <= len(set(x.values())):
            continue
        where = wording.setting(family, f"{name} as {option} varies")
        start = f"The targets run from {min(x, key=x.__getitem__).target} to {max(x, key=x.__getitem__).target}."
        start += " Runs that keep their own pace are left out." * any(entry.steps is None for entry in family)
        lines = _option_lines(x, option, styles)
        for metric in _metrics(family, criterion):
            series, caption = metric_series(lines, metric)
            axis = count_axis(option, (at for each in series for at in each.x))
            yield from _chart(family, metric, axis, series, [start, *caption], where)


def _metrics(entries: Sequence[Entry], criterion: Criterion) -> list[str]:
    """As `rank_by` names them."""
    ranking = [found.name for entry in entries if (found := entry.objective(criterion.rank_by)).quantity]
    scores = {name: each for entry in entries for name, each in task_scores(entry.result).items()}
    others = [name for name, each in scores.items() if each.get("better")]
    names = [*ranking, *filter(None, [wording.error_beside(entries)]), *others] if scores else [*ranking, "e_fact"]
    names = [each for name in names for each in ((JUDGE, ENTROPY) if name == JUDGE else (name,))]
    return [criterion.rank_by or name if name in ranking else name for name in dict.fromkeys(names)]


def _chart(
    entries: Sequence[Entry], metric: str, x: Axis, series: list[Series], caption: list[str], where: str = ""
) -> Iterator[Chart]:
    if series:
        name = next((found.name for each in entries if (found := each.objective(metric)).quantity), metric)
        y = value_axis(wording.axis_name(name), (value for each in series for value in each.y), wording.in_nats(name))
        title = f"{wording.metric_name(name)}: {where or wording.setting(entries)}"
        yield Chart(name, title, x, y, series, " ".join(caption))


def _is_attained(quantity: Quantity) -> bool:
    return math.isfinite(quantity.value) and quantity.kind != "lower_bound"


def _with_bounds_on_x(series: Series, bounds: set[float]) -> Series:
    shapes = ["triangle-left" if x in bounds else shape for x, shape in zip(series.x, series.shapes, strict=False)]
    return replace(series, shapes=shapes or series.shapes)


def _data_line(entries: Sequence[Entry], metric: str, series: list[Series]) -> list[Series]:
    x, own = [at for each in series for at in each.x], entries[0].get(f"data_{metric}")
    return [Series("the data", [min(x), max(x)], [own.value] * 2, "#000000", dash="dash")] if own and x else []


def _lines(x: dict[Entry, float], styles: Styles) -> list[Line]:
    """One for each sampler. A self-paced planner's runs along one option make one line too."""

    def family(entry: Entry) -> tuple[str, str]:
        planner = entry.result.labels.get("planner", "")
        return (entry.name, "") if entry.steps else (planner.partition("(")[0], entry.name.removeprefix(planner))

    lines = []
    for (name, rest), group in grouped(x, family).items():
        options = [flatten(entry.result.config.get("planner", {})) for entry in group]
        varied = [key for key in options[0] if len({each.get(key) for each in options}) > 1]
        values = [each.get(varied[0]) for each in options] if len(varied) == 1 and not group[0].steps else []
        numbers = [value for value in values if isinstance(value, int | float)]
        if numbers and len(numbers) == len(values):
            parts = {f"{name}({varied[0]}={min(numbers):g} to {max(numbers):g}){rest}": group}
        else:
            parts = grouped(group, lambda entry: entry.name)
        lines += [
            Line(label, styles[each[0].name], [(x[entry], entry) for entry in each]) for label, each in parts.items()
        ]
    return lines


def _options(entry: Entry) -> dict[str, Any]:
    return flatten({key: entry.result.config.get(key, {}) for key in ("target", "given")})


def _option_lines(x: dict[Entry, float], option: str, styles: Styles) -> list[Line]:
    """Each holds K fixed, or N/K if that makes fewer lines."""
    within = [entry for entry in x if entry.steps]
    groups = grouped(within, lambda entry: f"{entry.name}, K = {entry.steps}")
    # With given positions, N is less than the length.
    if option == "target.length" and not any(entry.result.labels.get("given") for entry in within):
        by_pace = grouped(within, lambda entry: f"{entry.name}, N/K = {x[entry] / (entry.steps or 1):g}")
        groups = min(by_pace, groups, key=len)
    groups = {label: group for label, group in groups.items() if len(group) > 1}
    if len({group[0].name for group in groups.values()}) == len(groups):
        chosen = {label: styles[group[0].name] for label, group in groups.items()}
    else:
        chosen = styles_of(groups)
    return [Line(label, chosen[label], [(x[entry], entry) for entry in group]) for label, group in groups.items()]
