"""Several charts in one picture, drawn quickly. Importing this module imports matplotlib."""

import io
import math
import zlib
from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.patches import Patch
from PIL import Image

from harness.report.charts.chart import Chart
from harness.report.charts.with_matplotlib import draw, legible, styled
from harness.report.escaping import shorten

# In inches. The layout is fixed because measuring text to fit it takes longer than drawing.
_WIDTH, _HEIGHT, _HEADER = 5.4, 3.2, 0.6
_LEFT, _WIDE_LEFT, _RIGHT, _BOTTOM, _TOP = 0.8, 2.75, 0.25, 0.58, 0.35
_DPI = 100
_CORNERS: dict[str, Any] = {"profile": "lower right", "against-steps": "upper right", "orders": "upper right"}


def sheet(charts: Sequence[Chart], heading: Sequence[str]) -> bytes:
    """A PNG of the charts, two across, under a heading of two lines."""
    with styled():
        figure = _figure(len(charts))
        for text, line in zip(figure.texts, heading, strict=True):
            text.set_text(legible(shorten(line, round(11 * figure.get_figwidth()))))
        for number, (axes, chart) in enumerate(zip(figure.axes, charts, strict=True)):
            _place(axes, number, chart)
            _redraw(axes, chart)
        renderer = _Renderer(*figure.canvas.get_width_height(), _DPI)
        figure.draw(renderer)
        buffer = io.BytesIO()
        picture = Image.fromarray(np.asarray(renderer.buffer_rgba())).convert("RGB")
        picture.save(buffer, "png", compress_level=1, compress_type=zlib.Z_RLE)
        return buffer.getvalue()


class _Renderer(RendererAgg):
    """Stamps text from a cache. Setting type is half of drawing, and most of it is the same in every run."""

    def draw_text(
        self, gc: Any, x: float, y: float, s: str, prop: Any, angle: float, ismath: Any = False, mtext: Any = None
    ) -> None:
        stamp, (left, bottom) = _stamp(s, prop.copy(), angle, tuple(gc.get_rgb()))
        self.draw_image(gc, round(x) + left, round(self.height - y) + bottom, stamp)


@lru_cache(maxsize=1024)
def _stamp(text: str, font: FontProperties, angle: float, colour: Any) -> tuple[np.ndarray, tuple[int, int]]:
    """Level or upright text as pixels from the bottom row up, and their corner's place beside its origin."""
    margin = 2 * round(font.get_size_in_points())
    shape = (margin * (len(text) + 2), 2 * margin)[:: -1 if angle else 1]
    renderer = RendererAgg(shape[0], shape[1], _DPI)
    context = renderer.new_gc()
    context.set_foreground(colour)
    renderer.draw_text(context, margin, shape[1] - margin, text, font, angle)
    pixels = np.asarray(renderer.buffer_rgba())[::-1]
    rows, columns = (np.flatnonzero(pixels[..., 3].any(axis)) for axis in (1, 0))
    if not len(rows):
        return pixels[:1, :1].copy(), (0, 0)
    inked = pixels[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1].copy()
    return inked, (int(columns[0]) - margin, int(rows[0]) - margin)


@cache
def _figure(panels: int) -> Figure:
    """Kept from call to call: making axes and their ticks is most of the cost of a figure."""
    width, height = _WIDTH * min(panels, 2), _HEIGHT * math.ceil(panels / 2) + _HEADER
    figure = Figure(figsize=(width, height), dpi=_DPI)
    FigureCanvasAgg(figure)
    figure.text(0.15 / width, 1 - 0.28 / height, "", size=11, weight="bold")
    figure.text(0.15 / width, 1 - 0.5 / height, "", color="#555555")
    for _ in range(panels):
        figure.add_axes((0, 0, 1, 1))
    return figure


def _place(axes: Axes, number: int, chart: Chart) -> None:
    left = _WIDE_LEFT if chart.horizontal else _LEFT
    width, height = axes.figure.bbox.width / _DPI, axes.figure.bbox.height / _DPI
    x, y = number % 2 * _WIDTH + left, height - _HEADER - (number // 2 + 1) * _HEIGHT + _BOTTOM
    across, up = _WIDTH - left - _RIGHT, _HEIGHT - _BOTTOM - _TOP
    axes.set_position((x / width, y / height, across / width, up / height))
    axes.xaxis.set_label_coords(0.5, -0.28 / up)
    axes.yaxis.set_label_coords(-0.55 / across, 0.5)
    axes.set_title(chart.title, x=(_LEFT - left) / across)


def _redraw(axes: Axes, chart: Chart) -> None:
    for artist in (*axes.lines, *axes.collections, *axes.images, *filter(None, [axes.get_legend()])):
        artist.remove()
    axes.relim()
    handles, labels = draw(axes, chart)
    if chart.image is not None:
        last = int(np.nanmax(chart.image))
        steps = np.unique(np.linspace(1, last, 4).round().astype(int))
        handles = [Patch(color=colormaps["viridis"]((step - 0.5) / last)) for step in steps]
        labels = [f"step {steps[0]}", *map(str, steps[1:])]
        axes.legend(
            handles,
            labels,
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=4,
            borderaxespad=0,
            handlelength=1,
            handletextpad=0.4,
            columnspacing=0.9,
        )
    elif handles:
        axes.legend(handles, labels, loc=_CORNERS.get(chart.name, "best"), frameon=True, edgecolor="none")
