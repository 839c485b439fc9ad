"""Charts as plotly's JSON."""

import math
from typing import Any

import numpy as np

from harness.report.charts.chart import Axis, Chart, Series
from harness.report.escaping import for_html, shorten

_SIDEWAYS = {"triangle-down": "triangle-left", "triangle-up": "triangle-right"}
_LEGEND_LINE = 19
_ABOVE = {"orientation": "h", "x": 0, "y": 1, "yanchor": "bottom"}
_BELOW = {"orientation": "h", "x": 0, "y": 0, "yref": "container", "yanchor": "bottom"}


def figure_of(chart: Chart) -> dict[str, Any]:
    """Plain dicts: plotly's own classes take longer to check a figure than all else in the page takes."""
    data = [_trace(chart, series) for series in chart.series]
    if chart.image is not None:
        steps = [_numbers(row) for row in chart.image]
        data.append({"type": "heatmap", "z": steps, "colorscale": "Viridis", "colorbar": {"title": {"text": "step"}}})
    entries = sum(bool(series.label) for series in chart.series)
    rule = {"type": "line", "line": {"color": "#999999", "width": 1, "dash": "dot"}}
    height = 360 + _LEGEND_LINE * (entries // 2) if chart.paired else max(380, 70 + _LEGEND_LINE * entries)
    layout = {
        "height": 120 + 26 * len(chart.y.ticks or ()) if chart.horizontal else height,
        "margin": {"t": 30 if chart.horizontal else 14, "r": 10, "b": 50, "l": 60},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": "#222222"},
        "xaxis": _axis(chart.x),
        "yaxis": _axis(chart.y) | {"showgrid": not chart.horizontal},
        "showlegend": entries > 0,
        "legend": _ABOVE if chart.horizontal else _BELOW if chart.paired else {},
        "hovermode": "closest",
        "barmode": "overlay",
        "shapes": [rule | {"yref": "paper", "y0": 0, "y1": 1, "x0": at, "x1": at} for at in chart.x.breaks]
        + [rule | {"xref": "paper", "x0": 0, "x1": 1, "y0": at, "y1": at} for at in chart.y.breaks],
    }
    return {"data": data, "layout": layout}


def _label(text: str, most: int = 70) -> str:
    return for_html(shorten(text, most))


def _numbers(values: np.ndarray) -> list[float | None]:
    return [float(f"{value:.8g}") if math.isfinite(value) else None for value in values.tolist()]


def _axis(axis: Axis) -> dict[str, Any]:
    stored: dict[str, Any] = {
        "title": {"text": _label(axis.label, 110), "font": {"size": 12}},
        "type": "log" if axis.log else "linear",
        "automargin": True,
        "zeroline": False,
        "showline": True,
        "linecolor": "#999999",
        "gridcolor": "#EEEEEE",
        "ticks": "outside",
    }
    if axis.ticks is not None:
        stored |= {
            "tickvals": list(axis.ticks),
            "ticktext": [_label(text, 52) for text in axis.ticks.values()],
        }
    if axis.limits:
        stored["range"] = [math.log10(end) if axis.log else float(end) for end in axis.limits]
    return stored


def _trace(chart: Chart, series: Series) -> dict[str, Any]:
    x, y, colour = chart.x.place(series.x), chart.y.place(series.y), series.colour
    trace: dict[str, Any] = {"name": _label(series.label), "showlegend": bool(series.label)}
    if series.hover:
        trace |= {"hovertext": [for_html(text) for text in series.hover], "hoverinfo": "text"}
    elif chart.x.breaks or chart.y.breaks or series.mark == "area":
        # Such coordinates may stand for zero or infinity.
        trace["hoverinfo"] = "skip"
    if series.has_bars:
        (low, high), centre = chart.spans(series), x if chart.horizontal else y
        trace["error_x" if chart.horizontal else "error_y"] = {
            "array": _numbers(high - centre),
            "arrayminus": _numbers(centre - low),
            "color": "black" if series.mark == "bars" else colour,
            "thickness": 1.2,
            "width": 0,
        }
    if series.mark == "area":
        x, y = np.append(x, x[::-1]), np.append(y, chart.y.place(series.base)[::-1])
        trace |= {"mode": "none", "fill": "toself", "fillcolor": f"{colour}38"}
    elif series.mark == "bars":
        trace |= {"type": "bar", "orientation": "h", "width": series.width, "marker": {"color": colour}}
    else:
        shapes = [_SIDEWAYS.get(shape, shape) if chart.horizontal else shape for shape in series.shapes]
        hollow = ["white" if shape.startswith("triangle") else colour for shape in shapes]
        trace |= {
            "mode": "markers" if series.mark == "points" else "lines+markers" if shapes else "lines",
            "line": {"color": colour, "width": 1.3 * series.width, "dash": series.dash},
            "marker": {"symbol": shapes, "color": hollow, "size": 8, "line": {"color": colour, "width": 1.3}},
        }
    # A trace without points would get no entry in the legend.
    return trace | {"x": _numbers(x) or [None], "y": _numbers(y) or [None]}
