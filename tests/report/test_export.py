import csv
import html
import shutil
import subprocess

import numpy as np
import pytest
from markdown_it import MarkdownIt

from harness.common.errors import HarnessError
from harness.report.export import write_report
from harness.results.record import RunRecord
from tests.report.made import made

TABLES = ("html", "csv", "md", "tex")
NAMES = [
    "</script><script>document.title='ran'</script>",
    "<a href='#x'>link</a> <b>%{x}</b> &amp;",
    r"$\nonsense{$ 50% a_b ^~ #1 \input{x}",
    "[l](u) | *e* _f_ `c` 中",
    "=1+1",
    "@SUM(A1)",
    "-2+3",
]


@pytest.fixture
def awkward():
    runs = [made(name, target=NAMES[2], kl=1.0 + number, e_learn=0.5, e_fact=0.5) for number, name in enumerate(NAMES)]
    runs[0].result.examples = [{"text": NAMES[0]}]
    return runs + [RunRecord(name, None, "FAILED", f"{name}\n\x00") for name in NAMES]


def read_csv(path):
    with path.open(encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))


def test_real_runs_of_every_kind(real, tmp_path):
    runs = [RunRecord(name, result) for name, result in real.items()]
    paths = write_report(runs, tmp_path / "new", "all", TABLES)
    assert sorted(path.name for path in paths) == sorted(
        ["report.html", "runs.csv", "ranking.csv", "differences.csv", "ranking.md", "ranking.tex"]
    )
    stored = {row["name"]: row for row in read_csv(tmp_path / "new/runs.csv")}
    assert float(stored["random"]["kl"]) == real["random"]["kl"].value
    assert (stored["infinite"]["kl"], stored["one sample"]["kl_stderr"]) == ("inf", "")
    ranked = "; ".join(row["runs"] for row in read_csv(tmp_path / "new/ranking.csv")).split("; ")
    assert set(real) - set(ranked) == {"profile", "proxy"}
    assert (tmp_path / "new/report.html").read_text(encoding="utf-8").count("* plotly.js v") == 1


def test_no_finished_run_and_a_single_one(real, tmp_path):
    write_report([], tmp_path, "none")
    assert read_csv(tmp_path / "runs.csv") == []
    write_report([RunRecord("r", None, "KILLED", "Ctrl-C")], tmp_path, "none")
    for name in ("report.html", "ranking.md", "ranking.tex", "runs.csv"):
        assert "Ctrl-C" in (tmp_path / name).read_text(encoding="utf-8")
    paths = write_report([RunRecord("../r", real["infinite"])], tmp_path, "one", ["png"])
    assert tmp_path / "figures/r-profile.png" in paths


def test_bad_formats_and_folders_are_named(tmp_path):
    with pytest.raises(HarnessError, match="Did you mean html"):
        write_report([], tmp_path, "", ["htm"])
    (tmp_path / "file").touch()
    with pytest.raises(HarnessError, match="cannot be written"):
        write_report([], tmp_path / "file", "")


def test_size_grows_with_the_runs_and_not_with_their_pairs(tmp_path):
    def size(count):
        scores = np.random.default_rng(0).normal(5, size=(count, 8))
        runs = [made(f"p{number}", kl=row) for number, row in enumerate(scores)]
        return sum(path.stat().st_size for path in write_report(runs, tmp_path, "", ("csv", "md", "tex")))

    assert size(200) < 6 * size(40)


def test_csv_holds_no_formula_and_negative_numbers_stay_numbers(awkward, tmp_path):
    for path in write_report([*awkward, made("n", parallel_cost=-0.25)], tmp_path, "", ["csv"]):
        cells = {cell for row in read_csv(path) for cell in row.values()}
        assert "'=1+1" in cells and {cell for cell in cells if cell[:1] in tuple("=+-@")} <= {"-0.25"}
    assert read_csv(tmp_path / "runs.csv")[-1]["parallel_cost"] == "-0.25"


def test_markdown_renders_names_as_they_are(awkward, tmp_path):
    (path,) = write_report(awkward, tmp_path, NAMES[0], ["md"])
    rendered = MarkdownIt("commonmark").enable("table").render(path.read_text(encoding="utf-8"))
    assert all(f">{html.escape(name, quote=False)}</td>" in rendered for name in NAMES)
    assert "<script" not in rendered


def test_latex_is_escaped(awkward, tmp_path):
    (path,) = write_report(awkward, tmp_path, "a\n\\b", ["tex"])
    text = path.read_text(encoding="utf-8")
    assert r"\$\textbackslash{}nonsense\{\$ 50\% a\_b" in text and "U+4E2D" in text
    assert r"\input" not in text and r"\toprule" in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_fits_the_page(awkward, real, tmp_path):
    write_report([*awkward, *(RunRecord(name, result) for name, result in real.items())], tmp_path, "", ["tex"])
    preamble = r"\documentclass{article}\usepackage[margin=1in]{geometry}\usepackage{array,booktabs,graphicx}"
    (tmp_path / "paper.tex").write_text(preamble + r"\begin{document}\input{ranking}\end{document}")
    run = subprocess.run(["pdflatex", "-halt-on-error", "paper"], capture_output=True, stdin=subprocess.DEVNULL)
    assert run.returncode == 0 and b"Overfull" not in run.stdout, run.stdout.decode(errors="replace")


@pytest.mark.filterwarnings("error::UserWarning")
def test_figures_take_dollars_and_missing_glyphs_as_text(awkward, tmp_path):
    paths = write_report(awkward, tmp_path, "", ["png", "pdf"])
    starts = {path.name: path.read_bytes()[:4] for path in paths}
    assert (starts["k4-differences.png"], starts["k4-decomposition.pdf"]) == (b"\x89PNG", b"%PDF")
    assert b"/Type3" not in (tmp_path / "figures/calls-kl.pdf").read_bytes()


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_the_page_draws_in_a_sandbox_offline_and_names_stay_text(awkward, tmp_path):
    playwright = pytest.importorskip("playwright.sync_api")
    write_report(awkward, tmp_path, NAMES[0], ["html"])
    (tmp_path / "outer.html").write_text('<iframe sandbox="allow-scripts" src="report.html" width=1200 height=3900>')
    flags = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        page, requests, errors = browser.new_page(viewport={"width": 1300, "height": 4000}), [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.goto((tmp_path / "outer.html").as_uri())
        report = page.frames[1]
        report.locator("[data-figure]").last.locator(".ytick text").first.wait_for()
        assert report.title() == NAMES[0]
        assert set(NAMES) <= set(report.locator(".legendtext").all_text_contents())
        assert set(NAMES) <= set(report.locator("td").all_text_contents())
        assert report.locator("a").count() == 0
    assert not errors and all(url.startswith(tmp_path.as_uri()) for url in requests)
