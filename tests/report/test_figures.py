import io
import math

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import RendererAgg
from PIL import Image

import harness
from harness.compare.criterion import Criterion
from harness.compare.entries import entries_of
from harness.compare.pareto import pareto_front
from harness.report.charts import contact_sheet as sheet
from harness.report.charts.chart import value_axis
from harness.report.charts.of_run import panels_of
from harness.report.charts.of_sweep import cost_charts, option_charts, styles_of
from harness.report.run_figures import run_figures
from harness.results.record import RunRecord
from tests.report.made import made


def pixels(result):
    return np.asarray(Image.open(io.BytesIO(run_figures(result)["overview.png"])), dtype=float)


def area_of(result):
    return next(series for series in panels_of(result)[0].series if series.mark == "area")


def charts_of(make, records):
    entries = entries_of(records)
    return {chart.name: chart for chart in make(entries, styles_of(entry.name for entry in entries), Criterion())}


@pytest.mark.parametrize("name", ["random", "gaussian", "profile"])
def test_the_shaded_area_is_e_fact(real, name):
    area, e_fact = area_of(real[name]), real[name]["e_fact"].value
    assert np.trapezoid(area.y - area.base, area.x) == pytest.approx(e_fact)
    assert area.label == f"area = e_fact = {e_fact:.4f}"


def test_the_area_is_not_called_e_fact_where_it_is_not(real):
    for name in ("confidence", "blocks", "outside"):
        assert "not this planner's" in area_of(real[name]).label
    assert "not e_fact" in area_of(real["proxy"]).label


@pytest.mark.parametrize(
    ("name", "panels"),
    [
        ("infinite", ["profile", "by-step", "bounds", "order"]),
        ("one sample", ["profile", "by-step", "bounds", "order"]),
        ("long outside", ["profile", "by-step", "order"]),
        ("orders", ["profile", "by-step", "bounds", "order", "orders"]),
        ("proxy", ["profile", "increments", "against-steps"]),
    ],
)
def test_a_run_gets_the_panels_that_it_supports(real, name, panels):
    assert [chart.name for chart in panels_of(real[name])] == panels
    assert pixels(real[name]).std() > 10


def test_reused_axes_keep_nothing_from_other_runs(real):
    style = dict(matplotlib.rcParams)
    for name, others in (("random", ["infinite", "confidence"]), ("long outside", ["profile"])):
        sheet._figure.cache_clear()
        fresh = pixels(real[name])
        for other in others:
            pixels(real[other])
            assert np.array_equal(pixels(real[name]), fresh)
    assert dict(matplotlib.rcParams) == style
    assert run_figures(made("a", kl=1).result) == {}


def test_stamped_text_is_where_matplotlib_would_set_it(real, monkeypatch):
    def ink(image):
        """How dark each block of 20 x 20 pixels is."""
        return (255 - image.mean(2)).reshape(image.shape[0] // 20, 20, -1, 20).mean((1, 3))

    stamped = pixels(real["random"])
    monkeypatch.setattr(sheet, "_Renderer", RendererAgg)
    assert abs(ink(stamped) - ink(pixels(real["random"]))).max() < 8


def test_zero_and_infinity_have_places_on_a_log_axis():
    axis = value_axis("kl", [0.0, 1e-15, 0.001, 5.0, math.inf])
    zero, dust, low, high, infinity = axis.place([0.0, 1e-15, 0.001, 5.0, math.inf])
    assert axis.log and (axis.ticks[zero], axis.ticks[infinity]) == ("0", "∞")
    assert 0 < axis.limits[0] < zero == dust < low < high < infinity < axis.limits[1]
    assert "≤ 0" in value_axis("kl", [-0.1, 0.001, 5.0]).ticks.values()


def test_the_pareto_front_against_brute_force():
    random = np.random.default_rng(0)
    points = [(calls, random.random() / calls) for calls in random.integers(1, 12, 60).tolist()]
    unbeaten = [a for a in points if not any(b != a and b[0] <= a[0] and b[1] <= a[1] for b in points)]
    assert pareto_front([*points, (0, math.inf)]) == sorted(unbeaten)


def test_bounds_are_drawn_as_bounds_and_name_their_samplers(real):
    charts = charts_of(cost_charts, [RunRecord(name, real[name]) for name in real if name.startswith("long")])
    shapes = {series.label: series.shapes for series in charts["kl"].series}
    assert shapes["random"] == shapes["sampled_confidence"] == ["triangle-down"] and shapes["remdm"] == ["triangle-up"]
    bounds = {series.label: series.y for series in charts["e_fact"].series}
    assert bounds["≤ random_order (Thm. 7) for random"] == [real["long random"].bounds["random_order"].value]
    assert bounds["≤ worst_case (Prop. 3)"] == [pytest.approx(28 * math.log(4))]


def test_error_against_length_at_a_fixed_pace():
    def run(length, **options):
        target = {"name": "markov", "length": length, **options}
        return RunRecord("", harness.evaluate(target, steps=length // 4, estimator="profile", examples=0))

    runs = [run(length) for length in (32, 8, 16)]
    line = charts_of(option_charts, runs)["e_fact"].series[0]
    assert (line.label, line.x) == ("random, N/K = 4", [8, 16, 32])
    assert line.y == [runs[number].result["e_fact"].value for number in (1, 2, 0)]
    assert charts_of(option_charts, [*runs, run(8, stay=0.7)]) == {}
