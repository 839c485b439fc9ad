"""A chart, described once and drawn by matplotlib for paper or by plotly for the page."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from harness.results.notation import DUST, show
from harness.results.quantity import Quantity

# Okabe and Ito's colours, which colour-blind readers can tell apart, then four more.
COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"),
    *("#332288", "#882255", "#999933", "#8C564B"),
)
BLUE, RED, GREEN, _, ORANGE = COLOURS[:5]
GREY = "#666666"
SHAPES = ("circle", "square", "diamond", "cross", "x", "pentagon", "star")
BOUND_SHAPES = {"upper_bound": "triangle-down", "lower_bound": "triangle-up"}
"""Triangles are kept for bounds, and point to where the value lies."""
DASHES = ("dash", "dot", "dashdot", "longdash")


@dataclass(frozen=True)
class Axis:
    label: str
    log: bool = False
    ticks: dict[float, str] | None = None
    limits: tuple[float, float] | None = None
    floor: float = -math.inf
    """Where a logarithmic axis shows zero."""
    ceiling: float = math.inf
    """Where infinity is shown."""
    breaks: tuple[float, ...] = ()
    """Lines that set those places apart from the scale."""
    integer: bool = False

    def place(self, values: ArrayLike) -> np.ndarray:
        numbers = np.asarray(values, dtype=float)
        return np.clip(np.where(abs(numbers) < DUST, 0.0, numbers), self.floor, self.ceiling)


@dataclass(frozen=True)
class Series:
    label: str
    """Empty to stay out of the legend."""
    x: Sequence[float] | np.ndarray
    y: Sequence[float] | np.ndarray
    colour: str = BLUE
    mark: Literal["line", "points", "area", "bars"] = "line"
    """Bars are horizontal, from 0 to x."""
    errors: Sequence[float | None] | None = None
    """Along the axis of values."""
    shapes: Sequence[str] = ()
    """A marker for each point."""
    dash: str = "solid"
    width: float = 1.5
    """Of a line in points, or of a bar in rows."""
    base: Sequence[float] | np.ndarray = ()
    """The other edge of an area."""
    hover: Sequence[str] = ()
    intervals: Sequence[tuple[float, float] | None] = ()
    """Ends that take the place of a point's error."""

    @property
    def has_bars(self) -> bool:
        return any(self.errors or ()) or any(self.intervals)

    def extent(self, horizontal: bool) -> np.ndarray:
        """The low ends of the error bars, then the high ends."""
        values = np.asarray(self.x if horizontal else self.y, dtype=float)
        errors = np.array([error or 0.0 for error in self.errors or [None] * len(values)])
        ends = np.array([values - errors, values + errors])
        for place, interval in enumerate(self.intervals):
            ends[:, place] = interval or ends[:, place]
        return ends.ravel()


@dataclass(frozen=True)
class Chart:
    name: str
    """The start of its file name."""
    title: str
    x: Axis
    y: Axis
    series: list[Series] = field(default_factory=list)
    caption: str = ""
    horizontal: bool = False
    """Whether values run along x, with one row for each tick of y."""
    image: np.ndarray | None = None
    """[rows, columns] steps from 1, with NaN for none."""
    paired: bool = False
    """Whether it stands beside another on the page."""

    def spans(self, series: Series) -> tuple[np.ndarray, np.ndarray]:
        """The placed ends of a series' error bars."""
        low, high = np.split((self.x if self.horizontal else self.y).place(series.extent(self.horizontal)), 2)
        return low, high


def measured_series(
    label: str, x: Sequence[float], points: Sequence[Quantity], colour: str, shape: str = "circle"
) -> Series:
    """A line through quantities, with their error bars, and triangles where they are bounds."""
    return Series(
        label,
        x,
        [point.value for point in points],
        colour,
        errors=[point.stderr for point in points],
        shapes=[BOUND_SHAPES.get(point.kind, shape) for point in points],
        hover=[f"{label} at {at:g}: {show(point)}" for at, point in zip(x, points, strict=True)],
    )


def value_axis(label: str, values: Iterable[float], may_be_log: bool = True) -> Axis:
    """Logarithmic if the values are far apart. Zero and infinity then get marked places, and are never dropped."""
    every = list(values)
    finite = [value for value in every if math.isfinite(value)]
    positive = [value for value in finite if value > DUST]
    if may_be_log and positive and max(positive) > 20 * min(positive):
        return _log_axis(label, positive, finite, math.inf in every)
    if math.inf not in every:
        return Axis(label, limits=(-0.05, 1.0) if all(abs(value) < DUST for value in finite) else None)
    low, high = min([0.0, *finite]), max(positive, default=1.0)
    stride = 10.0 ** math.floor(math.log10(high - low))
    stride /= 5 if high - low < 1.5 * stride else 2 if high - low < 3 * stride else 1
    marks = np.arange(math.ceil(low / stride), math.floor(high / stride) + 1) * stride
    span = high - low
    ticks = {float(mark): f"{mark:g}" for mark in marks} | {high + 0.25 * span: "∞"}
    limits = (low - 0.05 * span, high + 0.32 * span)
    return Axis(label, False, ticks, limits, ceiling=high + 0.25 * span, breaks=(high + 0.16 * span,))


def _log_axis(label: str, positive: list[float], finite: list[float], infinite: bool) -> Axis:
    low, high = math.log10(min(positive)), math.log10(max(positive))
    gap = (high - low) / 12
    powers = range(math.floor(low), math.ceil(high) + 1, math.ceil((high - low) / 7))
    marks = [digit * 10.0**power for power in powers for digit in ((1, 2, 5) if high - low < 2.6 else (1,))]
    ticks = {mark: f"{mark:g}" for mark in marks if low - gap < math.log10(mark) < high + gap}
    floor, ceiling = 10 ** (low - 2 * gap), 10 ** (high + 2 * gap)
    limits, breaks = [10 ** (low - gap), 10 ** (high + gap)], []
    if len(positive) < len(finite):
        ticks[floor] = "≤ 0" if min(finite) < -DUST else "0"
        breaks.append(limits[0])
        limits[0] = floor / 10 ** (0.7 * gap)
    if infinite:
        ticks[ceiling] = "∞"
        breaks.append(limits[1])
        limits[1] = ceiling * 10 ** (0.7 * gap)
    return Axis(label, True, ticks, (limits[0], limits[1]), floor, ceiling, tuple(breaks))


def count_axis(label: str, values: Iterable[float]) -> Axis:
    """For steps, calls or a target's option: logarithmic if the values are far apart."""
    distinct = sorted(set(values))
    whole = all(float(value).is_integer() for value in distinct)
    if not distinct or distinct[0] <= 0 or distinct[-1] < 8 * distinct[0]:
        few = whole and 0 < len(distinct) <= 8 and distinct[-1] - distinct[0] <= 16
        return Axis(label, ticks={value: f"{value:g}" for value in distinct} if few else None, integer=whole)
    low, high = math.log2(distinct[0]), math.log2(distinct[-1])
    marks = [2.0**power for power in range(math.ceil(low), math.floor(high) + 1, math.ceil((high - low) / 8))]
    if len(distinct) <= 8 and np.diff(np.log2(distinct)).min() > (high - low) / 14:
        marks = distinct
    return Axis(label, True, {mark: f"{mark:g}" for mark in marks})


def row_axis(labels: Sequence[str], label: str = "") -> Axis:
    """One row for each label, from the top."""
    return Axis(label, ticks=dict(enumerate(labels)), limits=(len(labels) - 0.5, -0.5))
