import json
import os
import re
import shutil
import signal
import socket
from urllib.parse import urlsplit

import pandas
import pytest

from harness.tracking.names import short_name
from tests.cli.helpers import TINY, finish, runs, start, store

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")
def test_the_printed_links_show_a_sorted_table_one_chart_and_the_report(cli):
    """It leaves a screenshot of each page in its folder."""
    browsers = pytest.importorskip("playwright.sync_api")
    assert cli("-m", "planner=confidence,random", "steps=2,3", *TINY).code == 0
    errors = {run.info.run_name: run.data.metrics["kl"] for run in runs()}
    with socket.create_server(("127.0.0.1", 0)) as closed:
        dead_proxy = f"http://127.0.0.1:{closed.getsockname()[1]}"
    ui, links = start("ui", "port=0", http_proxy=dead_proxy, no_proxy=None, NO_PROXY=None), []
    try:
        while len(links) < 4 and (line := ui.stdout.readline()):
            links += re.findall(r"http://127\.0\.0\.1\S+", line)
        everything, chart, report, table = links
        with browsers.sync_playwright() as playwright:
            page = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET).new_page(
                viewport={"width": 1600, "height": 900}
            )
            page.set_default_timeout(120_000)
            page.route(re.compile(r"^https?://(?!127\.0\.0\.1)"), lambda route: route.abort())

            def column(name):
                cells = page.locator(f'.ag-cell[col-id="{name}"]')
                cells.nth(3).wait_for()
                assert cells.first.bounding_box()["x"] < 1150, f"{name} needs scrolling"
                return [cell.inner_text() for cell in sorted(cells.all(), key=lambda cell: cell.bounding_box()["y"])]

            page.goto(everything)
            assert list(map(float, column("metrics.`error`"))) == pytest.approx(sorted(errors.values()), rel=1e-3)
            shown = zip(column("params.`planner`"), column("params.`steps`"), strict=True)
            assert [f"{planner} K={steps}" for planner, steps in shown] == sorted(errors, key=errors.get)
            assert (column("tags.`kind.error`"), set(column("metrics.`calls`"))) == (["exact"] * 4, {"2", "3"})
            page.get_by_text("markov(length=4)").first.wait_for(state="attached")
            page.screenshot(path="runs.png")
            page.goto(table)
            page.get_by_text("1 at 3 calls").first.wait_for(state="attached")
            page.screenshot(path="table.png")
            page.goto(chart)
            first = page.locator(".js-plotly-plot").first
            first.locator(".scatterlayer .trace").nth(1).wait_for(state="attached")
            page.screenshot(path="chart.png")
            # MLflow draws each line twice: as it is, and smoothed.
            drawn = first.evaluate("plot => plot.data.map(line => Array.from(line.y))")[::2]
            lines = [[errors[f"{name} K={steps}"] for steps in (2, 3)] for name in ("random", "confidence")]
            assert drawn == [pytest.approx(line) for line in lines]
            page.goto(report)
            frame = page.frame_locator("iframe")
            frame.locator(".js-plotly-plot .scatterlayer .point").first.wait_for(state="attached")
            assert "confidence" in frame.locator("table").first.inner_text()
    finally:
        os.killpg(ui.pid, signal.SIGINT)
        code, _ = finish(ui)
    assert code == 0
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", urlsplit(everything).port))


def test_a_sweep_of_scores_is_sorted_by_them_and_logs_its_samples_as_a_table(cli):
    arguments = ("target=permutation", "target.length=4", "estimator=generate", "estimator.scorers=[valid]")
    assert cli("-m", *arguments, "steps=1,4", "samples=8").code == 0
    view = json.loads(store().experiment_tags["mlflow.sharedViewState.mdm-harness-sweep"])
    assert (view["orderByKey"], view["orderByAsc"]) == ("metrics.`accuracy`", False)
    client = store().client
    for run in runs():
        assert json.loads(run.data.tags["mlflow.loggedArtifacts"]) == [{"path": "samples_table.json", "type": "table"}]
        table = pandas.read_json(client.download_artifacts(run.info.run_id, "samples_table.json"), orient="split")
        assert (list(table["id"]), table["accuracy"].mean()) == (list(range(8)), run.data.metrics["accuracy"])


@pytest.mark.parametrize(
    ("overrides", "name"),
    [
        ("planner=threshold planner.tau=0.5230799730560547 steps=4", "threshold tau=0.5231 K=4"),
        ("target.data='/data/set a/train.txt' +seed=1", "data=set a/train.txt seed=1"),
        ("schedule.sizes=[1, 2]", "sizes=[1, 2]"),
    ],
)
def test_short_names(overrides, name):
    assert short_name(overrides) == name
