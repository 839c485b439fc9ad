"""Charts in matplotlib. Importing this module imports it, so do that late."""

import io
import textwrap
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import matplotlib
import numpy as np
from matplotlib import font_manager, ticker
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from harness.report.charts.chart import Axis, Chart, Series
from harness.report.escaping import plain, shorten, spelt

_STYLE: dict[Any, Any] = {
    # Users' text is never mathtext or TeX.
    "text.parse_math": False,
    "text.usetex": False,
    "axes.formatter.use_mathtext": False,
    "font.family": "DejaVu Sans",
    "font.size": 9,
    "text.hinting": "no_hinting",
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#555555",
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#E6E6E6",
    "legend.fontsize": 8,
    "legend.frameon": False,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    # Journals refuse Type 3 fonts.
    "pdf.fonttype": 42,
}
_MARKERS = {
    "circle": "o",
    "square": "s",
    "diamond": "D",
    "cross": "P",
    "x": "X",
    "pentagon": "p",
    "star": "*",
}
_DASHES: dict[str, Any] = {"solid": "-", "dash": "--", "dot": ":", "dashdot": "-.", "longdash": (0, (8, 2))}
_LOCK = threading.RLock()


@contextmanager
def styled() -> Iterator[None]:
    """Our style, for one thread at a time, leaving the user's as it was."""
    with _LOCK, matplotlib.rc_context(_STYLE):
        yield


def legible(text: str, width: int = 1000) -> str:
    """Wrapped, with characters that the font lacks spelt out."""
    lines = [plain(line) for line in text.split("\n")[:3]]
    lines = [
        "".join(each if each.isascii() or ord(each) in _glyphs() else spelt(each) for each in line) for line in lines
    ]
    return "\n".join(textwrap.fill(line, width) if len(line) > width else line for line in lines)


@cache
def _glyphs() -> frozenset[int]:
    return frozenset(font_manager.get_font(font_manager.findfont("DejaVu Sans")).get_charmap())


def draw(axes: Axes, chart: Chart) -> tuple[list[Any], list[str]]:
    """Draw on axes that are new or have been emptied. Returns the legend's handles and labels."""
    _set_scale(axes, "x", chart.x)
    _set_scale(axes, "y", chart.y)
    handles = [_draw_series(axes, chart, series) for series in chart.series]
    if chart.image is not None:
        axes.imshow(
            chart.image,
            "viridis",
            aspect="auto",
            interpolation="nearest",
            vmin=0.5,
            vmax=np.nanmax(chart.image) + 0.5,
        )
    for edge in chart.x.breaks:
        axes.axvline(edge, color="#999999", linewidth=0.8, linestyle=":")
    for edge in chart.y.breaks:
        axes.axhline(edge, color="#999999", linewidth=0.8, linestyle=":")
    axes.set_xlim(chart.x.limits, auto=chart.x.limits is None)
    axes.set_ylim(chart.y.limits, auto=chart.y.limits is None)
    axes.autoscale_view()
    axes.yaxis.grid(chart.image is None)
    named = [(handle, each.label) for handle, each in zip(handles, chart.series, strict=True) if each.label]
    return [handle for handle, _ in named], [legible(shorten(label, 130), 46) for _, label in named]


def _set_scale(axes: Axes, name: str, axis: Axis) -> None:
    drawn, scale = getattr(axes, f"{name}axis"), "log" if axis.log else "linear"
    if drawn.get_scale() != scale:
        axes.set(**{f"{name}lim": (1, 10), f"{name}scale": scale})
    drawn.set_label_text(legible(axis.label, 70))
    drawn.set_minor_locator(ticker.NullLocator())
    if axis.ticks is None:
        drawn.set_major_locator(
            ticker.MaxNLocator(6, steps=[1, 2, 5, 10], integer=axis.integer, min_n_ticks=1 if axis.integer else 3)
        )
        drawn.set_major_formatter(ticker.ScalarFormatter())
    else:
        drawn.set_major_locator(ticker.FixedLocator(list(axis.ticks)))
        drawn.set_major_formatter(
            ticker.FixedFormatter([legible(shorten(text, 90), 46) for text in axis.ticks.values()])
        )


def _draw_series(axes: Axes, chart: Chart, series: Series) -> Any:
    """Lines and polygons only: matplotlib's bar and errorbar make an artist for each point, which is slow."""
    x, y, colour = chart.x.place(series.x), chart.y.place(series.y), series.colour
    handle: Any
    if series.mark == "area":
        outline = np.column_stack([np.append(x, x[::-1]), np.append(y, chart.y.place(series.base)[::-1])])
        return axes.add_collection(PolyCollection([outline], facecolor=colour, alpha=0.22, linewidth=0))
    if series.mark == "bars":
        half = series.width / 2
        boxes = [
            [(0, row - half), (end, row - half), (end, row + half), (0, row + half)]
            for end, row in zip(x, y, strict=True)
        ]
        handle = axes.add_collection(PolyCollection(boxes, facecolor=colour, linewidth=0))
    else:
        line: dict[str, Any] = {
            "color": colour,
            "linewidth": series.width,
            "linestyle": _DASHES[series.dash] if series.mark == "line" else "",
        }
        shapes = list(dict.fromkeys(series.shapes))
        marker = _marker(shapes[0], chart.horizontal) if shapes else {}
        handle = Line2D([], [], **line | marker) if len(shapes) > 1 else None
        drawn = axes.add_line(Line2D(x, y, **line | ({} if handle else marker)))
        for shape in shapes if handle else ():
            kept = np.array(series.shapes) == shape
            axes.add_line(Line2D(x[kept], y[kept], color=colour, linestyle="", **_marker(shape, chart.horizontal)))
        handle = handle or drawn
    if series.has_bars:
        ends = np.column_stack([*chart.spans(series), np.full(len(x), np.nan)]).ravel()
        across = np.repeat(y if chart.horizontal else x, 3)
        points = (ends, across) if chart.horizontal else (across, ends)
        axes.add_line(Line2D(*points, color="black" if series.mark == "bars" else colour, linewidth=1, zorder=1.9))
    return handle


def _marker(shape: str, horizontal: bool) -> dict[str, Any]:
    if shape in _MARKERS:
        return {"marker": _MARKERS[shape], "markersize": 4.5}
    marker = ("<>" if horizontal or shape == "triangle-left" else "v^")[shape == "triangle-up"]
    return {"marker": marker, "markersize": 6.5, "markerfacecolor": "white"}


def for_paper(chart: Chart, formats: Sequence[str]) -> dict[str, bytes]:
    """One chart at the width of a page, as PNG or PDF."""
    with styled():
        entries = sum(bool(series.label) for series in chart.series)
        height = 1.1 + 0.27 * len(chart.y.ticks or ()) if chart.horizontal else 3.8
        figure = Figure(figsize=(7, height + 0.17 * (entries // 2) * (entries > 3) + 0.2), layout="constrained")
        FigureCanvasAgg(figure)
        axes = figure.add_subplot()
        handles, labels = draw(axes, chart)
        figure.suptitle(legible(chart.title, 88), x=0.01, ha="left", size=10)
        if handles:
            columns = min(4, max(2, 96 // (7 + max(len(line) for label in labels for line in label.split("\n")))))
            figure.legend(handles, labels, loc="outside lower center", ncols=columns)
        if axes.images:
            figure.colorbar(axes.images[0], label="step", ticks=ticker.MaxNLocator(5, integer=True))
        files = {}
        for kind in formats:
            buffer = io.BytesIO()
            figure.savefig(buffer, format=kind, dpi=200, metadata={"CreationDate": None} if kind == "pdf" else None)
            files[kind] = buffer.getvalue()
            # The first layout serves the other formats too.
            figure.set_layout_engine("none")
        return files
