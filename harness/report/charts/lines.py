"""A metric as a line for each sampler, with the Pareto front or the paper's bounds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from statistics import fmean

from harness.compare.entries import Entry
from harness.compare.labels import grouped
from harness.compare.pareto import pareto_front
from harness.report import wording
from harness.report.charts.chart import BOUND_SHAPES, COLOURS, DASHES, GREY, Series, measured_series
from harness.report.escaping import plain
from harness.report.tables.of_run import source_of
from harness.results.notation import show
from harness.results.quantity import Quantity

Point = tuple[float, Quantity, Entry]
_MOST_NAMED = len(COLOURS)
_MOST_BOUNDS = 8
_PALE = "#BBBBBB"


@dataclass(frozen=True, eq=False)
class Line:
    label: str
    style: tuple[str, str]
    """Colour and shape."""
    entries: list[tuple[float, Entry]]

    def points(self, read: Callable[[Entry], Quantity | None]) -> list[Point]:
        found = [(x, quantity, entry) for x, entry in self.entries if (quantity := read(entry))]
        return sorted(found, key=lambda point: point[0])


def reading(entry: Entry, metric: str) -> Quantity | None:
    """The number that would rank the entry by `metric`, or the metric as it is if that has no direction."""
    return entry.objective(metric).quantity or entry.get(metric)


def metric_series(lines: Sequence[Line], metric: str, with_front: bool = False) -> tuple[list[Series], list[str]]:
    """The series, and the sentences of their caption. Empty if no line has the metric."""
    drawn = {line: points for line in lines if (points := line.points(partial(reading, metric=metric)))}
    if not drawn:
        return [], []
    every = [point for points in drawn.values() for point in points]
    found, caption = every[0][2].objective(metric), []
    if found.quantity:
        caption.append(wording.meaning(found.name, found.higher_is_better))
    if any(wording.stated_interval(entry, found.name) for _, _, entry in every):
        pooled = any(len(entry.by_seed) > 1 for _, _, entry in every)
        caption.append(f"Bars are 95% intervals{', or one standard error where seeds are pooled' * pooled}.")
    elif any(each.stderr for _, each, _ in every):
        caption.append("Bars are one standard error.")
    if len(drawn) < len(lines):
        caption.append(f"Left out for want of {found.name}: {len(lines) - len(drawn)} of {len(lines)} samplers.")
    front = pareto_front((x, entry.objective(metric).loss) for x, _, entry in every)
    series = _sampler_series(drawn, metric, front, caption)
    if with_front and len(drawn) > 1 and len(front) > 1:
        caption.append("The Pareto front is the best value or bound within each cost, whatever its standard error.")
        # Each corner twice makes a staircase.
        x, y = zip(*(corner for corner in front for _ in range(2)), strict=True)
        sign = -1 if found.higher_is_better else 1
        costs = [*x[1:], max(point[0] for point in every)]
        series.insert(0, Series("Pareto front", costs, [sign * each for each in y], "#E0E0E0", width=6))
    if metric == "e_fact":
        series += _bound_series(list(drawn), caption)
    for kind, shape in BOUND_SHAPES.items():
        if any(each.kind == kind for _, each, _ in every):
            series.append(Series(f"{kind.replace('_', ' ')}, not a value", [], [], GREY, "points", shapes=[shape]))
    return series, caption


def _marks(points: list[Point]) -> tuple[tuple[float, float, str], ...]:
    return tuple((x, round(each.value, 9), each.kind) for x, each, _ in points)


def _series(label: str, points: list[Point], style: tuple[str, str]) -> Series:
    return measured_series(plain(label), [point[0] for point in points], [point[1] for point in points], *style)


def _sampler_series(
    drawn: dict[Line, list[Point]], metric: str, front: list[tuple[float, float]], caption: list[str]
) -> list[Series]:
    """Lines that coincide would hide each other, so they are one line with all their names."""
    groups = list(grouped(drawn, lambda line: _marks(drawn[line])).values())
    named = _worth_a_name([alike[0] for alike in groups], drawn, metric, front)
    # Among many samplers, colours are dealt again so that no two named lines share one.
    clash = len({line.style[0] for line in named}) < len(named)
    styles = {line: (colour, line.style[1]) if clash else line.style for line, colour in zip(named, cycle(COLOURS))}
    series: list[Series] = []
    others: list[Series] = []
    for alike in groups:
        label, points = " = ".join(line.label for line in alike), drawn[alike[0]]
        if len(alike) > 1 and len(label) > 48:
            caption += [f"These coincide: {label}."] * (alike[0] in styles)
            label = f"{alike[0].label} and {len(alike) - 1} alike"
        hover = [f"{entry.name} at {x:.4g}: {show(each)}" for x, each, entry in points]
        # A solid line of lower bounds would pass for the best sampler.
        dash = "dot" if all(each.kind == "lower_bound" for _, each, _ in points) else "solid"
        line = replace(_series(label, points, styles.get(alike[0], (_PALE, "circle"))), dash=dash, hover=hover)
        if alike[0] in styles:
            series.append(replace(line, intervals=[wording.stated_interval(entry, metric) for _, _, entry in points]))
        else:
            others.append(replace(line, label="" if others else "others", width=0.7, errors=None))
    if others:
        caption.append(f"The {len(named)} samplers nearest the best are named; the rest are grey, without bars.")
    return others + series


def _worth_a_name(
    lines: list[Line], drawn: dict[Line, list[Point]], metric: str, front: list[tuple[float, float]]
) -> list[Line]:
    """Those on the front first, then those that the fewest points as cheap beat."""
    if len(lines) <= _MOST_NAMED:
        return lines
    losses = {line: [(x, entry.objective(metric).loss) for x, _, entry in drawn[line]] for line in lines}
    every = [point for points in losses.values() for point in points]

    def beaten(x: float, loss: float) -> float:
        return fmean(other < loss for cost, other in every if cost <= x) if math.isfinite(loss) else 1.0

    def merit(line: Line) -> tuple[bool, float]:
        return not set(losses[line]) & set(front), fmean(beaten(*point) for point in losses[line])

    return sorted(lines, key=merit)[:_MOST_NAMED]


def _bound_series(lines: list[Line], caption: list[str]) -> list[Series]:
    known = {name: bound for line in lines for name, bound in line.entries[0][1].result.bounds.items()}
    names = [name for name, bound in known.items() if bound.quantity == "e_fact"]
    curves = [
        (name, dash, owners, points)
        for name, dash in zip(names, cycle(DASHES))
        for owners, points in _shared_curves(lines, name)
    ]
    series = []
    kept = sorted(curves, key=lambda curve: -len(curve[2]))[:_MOST_BOUNDS]
    if kept:
        caption.append("Broken lines are the paper's bounds; one that names samplers holds only for those.")
    for name, dash, owners, points in kept:
        label = f"{'≤' if known[name].side == 'upper' else '≥'} {name} ({source_of(known[name])})"
        whose, alone = "; ".join(line.label for line in owners), len(owners) == 1
        if len(owners) < len(lines):
            if not alone and len(whose) > 26:
                caption.append(f"{name} for {len(owners)} samplers: {whose}.")
                whose = f"{len(owners)} samplers"
            label += f" for {whose}"
        line = _series(label, points, (owners[0].style[0] if alone and len(lines) > 1 else GREY, ""))
        series.append(replace(line, dash=dash, width=1.1, shapes=line.shapes if len(set(line.x)) == 1 else ()))
    if len(kept) < len(curves):
        caption.append(f"{len(curves) - len(kept)} more curves of bounds are left out; runs.csv has them all.")
    return series


def _shared_curves(lines: list[Line], name: str) -> list[tuple[list[Line], list[Point]]]:
    """One bound's curves, each with the samplers whose own values of it all lie on that curve."""
    limits = {line: line.points(partial(Entry.limit, name=name)) for line in lines}
    marks = {line: set(_marks(points)) for line, points in limits.items()}
    owners: dict[Line, list[Line]] = {}
    for line in sorted((line for line in lines if marks[line]), key=lambda line: -len(marks[line])):
        owners.setdefault(next((each for each in owners if marks[line] <= marks[each]), line), []).append(line)
    return [(each, limits[line]) for line, each in owners.items()]
