import os
import re
import shutil
import signal
import socket
from urllib.parse import urlsplit

import pytest

from tests.cli.helpers import TINY, finish, start

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")
def test_the_printed_links_show_runs_a_chart_and_the_report(cli):
    browsers = pytest.importorskip("playwright.sync_api")
    assert cli("-m", "planner=random,confidence", "steps=2,3", *TINY).code == 0
    ui, links = start("ui", "port=0"), []
    try:
        while len(links) < 3 and (line := ui.stdout.readline()):
            links += re.findall(r"http://127\.0\.0\.1\S+", line)
        runs, charts, report = links
        with browsers.sync_playwright() as playwright:
            page = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET).new_page(
                viewport={"width": 1600, "height": 1000}
            )
            page.set_default_timeout(90_000)
            page.route(re.compile(r"^https?://(?!127\.0\.0\.1)"), lambda route: route.abort())
            page.goto(runs)
            page.get_by_text("planner=confidence steps=3").first.wait_for()
            page.goto(charts)
            page.locator(".js-plotly-plot .scatterlayer .trace").first.wait_for(state="attached")
            page.goto(report)
            frame = page.frame_locator("iframe")
            frame.locator(".js-plotly-plot .scatterlayer .point").first.wait_for(state="attached")
            assert "confidence" in frame.locator("table").first.inner_text()
    finally:
        os.killpg(ui.pid, signal.SIGINT)
        code, _ = finish(ui)
    assert code == 0
    with pytest.raises(ConnectionRefusedError):
        socket.create_connection(("127.0.0.1", urlsplit(runs).port))
