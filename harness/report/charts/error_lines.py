"""Error as a line for each sampler, with the bounds and the Pareto front."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from statistics import fmean

from harness.compare.entries import Entry, grouped
from harness.compare.pooling import same
from harness.compare.ranking import best_metric
from harness.report.charts.chart import (
    BOUND_SHAPES,
    DASHES,
    GREY,
    Chart,
    Series,
    count_axis,
    measured_series,
    value_axis,
)
from harness.report.escaping import plain
from harness.report.tables.of_run import source_of
from harness.report.tables.of_sweep import MEANINGS
from harness.results.quantity import Quantity

Points = list[tuple[float, Quantity]]
_MOST_LINES = 24
_MOST_BOUNDS = 8


@dataclass(frozen=True, eq=False)
class Line:
    label: str
    style: tuple[str, str]
    """Colour and shape."""
    entries: list[tuple[float, Entry]]

    def points(self, read: Callable[[Entry], Quantity | None]) -> Points:
        found = [(x, quantity) for x, entry in self.entries if (quantity := read(entry))]
        return sorted(found, key=lambda point: point[0])


def error_charts(lines: list[Line], against: str, where: str, with_front: bool) -> Iterator[Chart]:
    """The metric that ranks, then kl if it says more, and e_fact, which is what the paper bounds."""
    entries = [entry for line in lines for _, entry in line.entries]
    says_more = any(
        _read(entry, "kl") and _digits(_read(entry, "kl")) != _digits(entry.get("kl_joint")) for entry in entries
    )
    for metric in dict.fromkeys([best_metric(entries), *["kl"] * says_more, "e_fact"]):
        drawn = {line: points for line in lines if (points := line.points(partial(_read, metric=metric)))}
        if not drawn:
            continue
        caption, every = [MEANINGS[metric]], [point for points in drawn.values() for point in points]
        if any(each.stderr for _, each in every):
            caption.append("Bars are one standard error.")
        if len(drawn) < len(lines):
            caption.append(f"Left out for want of {metric}: {len(lines) - len(drawn)} of {len(lines)} samplers.")
        if len(drawn) > _MOST_LINES:
            caption.append(f"Of {len(drawn)} samplers, the {_MOST_LINES} with the lowest mean are drawn.")
            drawn = dict(sorted(drawn.items(), key=lambda each: fmean(q.value for _, q in each[1]))[:_MOST_LINES])
        series = _sampler_series(drawn, caption)
        if metric == "e_fact":
            series += _bound_series(list(drawn), caption)
        elif with_front and len(drawn) > 1:
            series = _front(every, caption) + series
        for kind, shape in BOUND_SHAPES.items():
            if any(each.kind == kind for _, each in every):
                label = f"{kind.replace('_', ' ')}, not a value"
                series.append(Series(label, [], [], GREY, "points", shapes=[shape]))
        x = count_axis(against, (at for each in series for at in each.x))
        y = value_axis(f"{metric} (nats)", (value for each in series for value in each.y))
        yield Chart(metric, f"{metric}: {where}", x, y, series, " ".join(caption))


def _read(entry: Entry, metric: str) -> Quantity | None:
    return entry.get(metric) or (entry.get("kl_lower") if metric == "kl" else None)


def _digits(quantity: Quantity | None) -> float | None:
    return round(quantity.value, 9) if quantity else None


def _series(label: str, points: Points, style: tuple[str, str]) -> Series:
    return measured_series(plain(label), [x for x, _ in points], [each for _, each in points], *style)


def _sampler_series(drawn: dict[Line, Points], caption: list[str]) -> list[Series]:
    """Lines that coincide would hide each other, so they are one line with all their names."""
    series = []
    for alike in grouped(drawn, lambda line: tuple((x, _digits(q), q.kind) for x, q in drawn[line])).values():
        label, points = " = ".join(line.label for line in alike), drawn[alike[0]]
        if len(alike) > 1 and len(label) > 68:
            caption.append(f"These coincide: {label}.")
            label = f"{alike[0].label} and {len(alike) - 1} alike"
        # A solid line of lower bounds would pass for the best sampler.
        dash = "dot" if all(each.kind == "lower_bound" for _, each in points) else "solid"
        series.append(replace(_series(label, points, alike[0].style), dash=dash))
    return series


def pareto_front(points: Sequence[tuple[float, Quantity]]) -> list[tuple[float, float]]:
    """The points that none with as few calls beats. A lower bound does not show that an error is attained."""
    front: list[tuple[float, float]] = []
    for calls, value in sorted((x, each.value) for x, each in points if each.kind != "lower_bound"):
        lowest = front[-1][1] if front else math.inf
        if value < lowest and not same(value, lowest):
            front.append((calls, value))
    return front


def _front(points: Points, caption: list[str]) -> list[Series]:
    front = pareto_front(points)
    if len(front) < 2:
        return []
    bounds = any(each.kind == "upper_bound" for _, each in points)
    caption.append(
        f"The Pareto front is the lowest value{' or upper bound' * bounds} reached within so many calls, "
        "without regard to standard errors."
    )
    # Each corner twice makes a staircase.
    x, y = zip(*(corner for corner in front for _ in range(2)), strict=True)
    return [Series("Pareto front", x[1:], y[:-1], "#D6D6D6", width=5)]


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


def _shared_curves(lines: list[Line], name: str) -> list[tuple[list[Line], Points]]:
    """One bound's curves, each with the samplers whose own values of it all lie on that curve."""
    limits = {line: line.points(partial(Entry.limit, name=name)) for line in lines}
    marks = {line: {(x, _digits(each)) for x, each in points} for line, points in limits.items()}
    owners: dict[Line, list[Line]] = {}
    for line in sorted((line for line in lines if marks[line]), key=lambda line: -len(marks[line])):
        owners.setdefault(next((each for each in owners if marks[line] <= marks[each]), line), []).append(line)
    return [(each, limits[line]) for line, each in owners.items()]
