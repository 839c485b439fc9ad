"""The charts of one run."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from harness.compare.pooling import same
from harness.report.charts.chart import (
    BLUE,
    BOUND_SHAPES,
    GREEN,
    GREY,
    RED,
    Axis,
    Chart,
    Series,
    count_axis,
    measured_series,
    row_axis,
    value_axis,
)
from harness.report.tables.of_run import errors_by_steps
from harness.results.notation import DUST, limit_of, number, show
from harness.results.quantity import Quantity
from harness.results.result import Result
from harness.theory.profile import factorization_error

_MOST_MARKERS = 40
_MOST_EXAMPLES = 8
_REVEALED = "positions revealed, i"
_BY_STEP = (
    ("Error by step", "nats", ("e_fact", "e_learn")),
    ("nll by step", "nats", ("nll",)),
    ("Positions revealed by step", "mean positions", ("size",)),
)


def panels_of(result: Result) -> list[Chart]:
    """Those that the result supports."""
    makers = (_profile, _increments, _against_steps, _by_step, _bounds, _order, _orders)
    return [chart for make in makers for chart in make(result)]


def _profile(result: Result) -> Iterator[Chart]:
    if not result.profile:
        return
    values, info = np.array(result.profile), result.profile_info or {}
    # Each f(i) is drawn across [i, i + 1), so that the area is Lemma 6's sum and not an approximation of it.
    x = np.repeat(np.arange(len(values) + 1), 2)[1:-1]
    whose = info.get("of", "denoiser")
    series = [Series("f(i)", x, np.repeat(values, 2), BLUE)]
    if result.sizes and sum(result.sizes) == len(values):
        sizes = np.array(result.sizes)
        stairs = np.repeat(values[np.repeat(sizes.cumsum() - sizes, sizes)], 2)
        label = _area_label(result, factorization_error(values, result.sizes))
        series += [
            Series("schedule", x, stairs, RED),
            Series(label, x, series[0].y, RED, "area", base=stairs),
        ]
    title = f"The {whose}'s {'' if info.get('kind') == 'exact' else 'estimated '}information profile"
    yield Chart("profile", title, Axis(_REVEALED, integer=True), Axis("nats"), series)


def _area_label(result: Result, area: float) -> str:
    info, e_fact = result.profile_info or {}, result.metrics.get("e_fact")
    bound = result.bounds.get("random_order")
    in_random_order = result.command == "profile" or (bound is not None and bound.applies)
    if info.get("of") != "target":
        return f"area {area:.3g}: a proxy, not e_fact"
    if in_random_order and info.get("kind") == "exact" and e_fact and same(e_fact.value, area):
        return f"area = e_fact = {number(area)}"
    if not in_random_order:
        return f"area {area:.3g}: e_fact in random\norder, not this planner's"
    if info.get("kind") == "exact":
        return f"area = exact e_fact = {number(area)}"
    return f"area {area:.3g}: a rough e_fact,\nread from this estimate"


def _increments(result: Result) -> Iterator[Chart]:
    if values := result.details.get("increments"):
        errors = (result.profile_info or {}).get("increment_stderr")
        series = _banded("increment", np.arange(1, len(values) + 1), values, errors, BLUE)
        yield Chart("increments", "Increments f(i) - f(i-1)", Axis(_REVEALED, integer=True), Axis("nats"), series)


def _banded(label: str, x: np.ndarray, values: list[float], errors: list[float] | None, colour: str) -> list[Series]:
    line = Series(label, x, values, colour, shapes=["circle"] * len(x) if len(x) <= _MOST_MARKERS else ())
    spread = np.array([error or 0.0 for error in errors or ()])
    if not (spread > DUST).any():
        return [line]
    band = Series("", x, values + spread, colour, "area", base=values - spread)
    return [replace(line, label=f"{label} ± standard error"), band]


def _against_steps(result: Result) -> Iterator[Chart]:
    if not (errors := errors_by_steps(result)):
        return
    series = []
    for (name, points), colour in zip(errors.items(), (BLUE, RED), strict=True):
        x, line = np.array(list(points)), measured_series(name, list(points), list(points.values()), colour)
        if len(x) <= _MOST_MARKERS:
            series.append(line)
        else:
            drawn = _banded(name, x, list(line.y), [each.stderr or 0.0 for each in points.values()], colour)
            series += drawn
    quantity = result.details["by_steps"]["quantity"]
    y = value_axis(f"{quantity} (nats)", (each.value for points in errors.values() for each in points.values()))
    yield Chart(
        "against-steps",
        "Error against K, in random order",
        count_axis("steps, K", errors["uniform"]),
        y,
        series,
    )


def _by_step(result: Result) -> Iterator[Chart]:
    """The error if its parts are known; otherwise nll, or at least the sizes."""
    known = [(title, unit, names) for title, unit, names in _BY_STEP if names[0] in result.curves]
    if not known:
        return
    title, unit, names = known[0]
    series, values = [], []
    for name, colour in zip((name for name in names if name in result.curves), (RED, BLUE), strict=False):
        curve, total = result.curves[name], result.metrics.get(name)
        # A total can be known to be infinite although every step of the sampled sequences is finite.
        unseen = total and math.isinf(total.value) and math.isfinite(sum(curve["values"]))
        label = f"{name} of the samples; its mean is ∞" if unseen else name
        series += _banded(label, np.arange(1, len(curve["values"]) + 1), curve["values"], curve.get("stderr"), colour)
        values += curve["values"]
    yield Chart("by-step", title, Axis("step", integer=True), value_axis(unit, values, False), series)


def _bounds(result: Result) -> Iterator[Chart]:
    rows: list[tuple[str, Quantity, str]] = []
    for metric in ("e_fact", "kl"):
        limits = [
            (name, limit, GREY)
            for name, bound in result.bounds.items()
            if bound.quantity == metric and (limit := limit_of(bound))
        ]
        if limits and metric in result.metrics:
            rows += [(metric, result.metrics[metric], RED if metric == "e_fact" else GREEN), *limits]
    if not rows:
        return
    series = []
    for colour in (RED, GREEN, GREY):
        if points := {place: each for place, (_, each, its) in enumerate(rows) if its == colour}:
            values, errors = (
                [each.value for each in points.values()],
                [each.stderr for each in points.values()],
            )
            shapes = [BOUND_SHAPES.get(each.kind, "circle") for each in points.values()]
            series.append(Series("", values, list(points), colour, "points", errors, shapes))
    x = value_axis("nats", (each.value for _, each, _ in rows))
    if not x.log:
        series.append(Series("", [0, 0], [-0.5, len(rows) - 0.5], GREY, width=0.5))
    y = row_axis([f"{name}: {show(each)}" for name, each, _ in rows])
    yield Chart("bounds", "Measured values (dots) and bounds (triangles)", x, y, series, horizontal=True)


def _order(result: Result) -> Iterator[Chart]:
    orders = [each["order"] for each in result.examples[:_MOST_EXAMPLES] if each.get("order")]
    if not orders:
        return
    image = np.full((len(orders), max(map(len, orders))), np.nan)
    for row, order in zip(image, orders, strict=True):
        row[: len(order)] = [step + 1 if step >= 0 else np.nan for step in order]
    y = row_axis([str(row + 1) for row in range(len(orders))], "sample")
    x = Axis("position", limits=(-0.5, image.shape[1] - 0.5), integer=True)
    yield Chart("order", "Order of unmasking", x, y, image=image)


def _orders(result: Result) -> Iterator[Chart]:
    if not (orders := result.details.get("orders")):
        return
    values = np.array(orders["e_fact"])
    # Thresholds far to the right would squeeze the histogram into a line.
    tail = orders.get("tail", [])
    tail = tail[:1] + [each for each in tail[1:4] if each["threshold"] <= 4 * values.max()]
    low, high = values.min(), values.max()
    pad = max(0.01 * abs(high), 1e-3) if high - low < 1e-9 else 0.0
    counts, edges = np.histogram(values, min(20, math.ceil(math.sqrt(len(values)))), (low - pad, high + pad))
    x, heights = np.repeat(edges, 2), np.pad(np.repeat(counts, 2), 1)
    series = [Series("", x, heights), Series("", x, heights, BLUE, "area", base=np.zeros(len(x)))]
    for each, dash in zip(tail, ("solid", "dash", "dashdot", "dot"), strict=False):
        label = f"{each['c']:g} x Thm. 7: {each['share']:.0%} above, Markov ≤ {each['markov_bound']:.0%}"
        series.append(Series(label, [each["threshold"]] * 2, [0, counts.max()], RED, dash=dash, width=1.1))
    y = Axis("orders", limits=(0, counts.max() * (1.1 + 0.17 * len(tail))), integer=True)
    what = "e_fact" if orders["kind"] == "exact" else "estimated e_fact"
    yield Chart("orders", f"e_fact of {len(values):,} fixed random orders", Axis(f"{what} (nats)"), y, series)
