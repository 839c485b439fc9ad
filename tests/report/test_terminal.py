import math
import re
import subprocess
import sys

import pytest

from harness.compare.criterion import COSTS
from harness.report.terminal import print_comparison, print_result
from harness.results.notation import show
from harness.results.quantity import Quantity
from harness.results.record import RunRecord
from tests.report.made import made, printed


@pytest.mark.parametrize(
    ("quantity", "text"),
    [
        (Quantity(0.30641), "0.3064"),
        (Quantity(4.0), "4"),
        (Quantity(3.2e-7), "3.200e-07"),
        (Quantity(math.inf), "∞"),
        (Quantity(1.23456, 0.0123, "estimate"), "1.235 ± 0.012"),
        (Quantity(1.23456, 0.0999, "estimate"), "1.23 ± 0.10"),
        (Quantity(12345.0, 678.0, "estimate"), "12340 ± 680"),
        (Quantity(-0.001, 0.5, "estimate"), "0.00 ± 0.50"),
        (Quantity(1.32e-8, 3.8e-9, "estimate"), "1.32e-8 ± 0.38e-8"),
        (Quantity(2.0, 0.0, "estimate"), "2 ± 0"),
        (Quantity(2.5, None, "estimate"), "2.5000 ± ?"),
        (Quantity(156.79, 11.36, "upper_bound"), "≤ 157 ± 11"),
        (Quantity(0.5, 0.0, "lower_bound"), "≥ 0.5000"),
    ],
)
def test_digits_follow_the_standard_error(quantity, text):
    assert show(quantity) == text


def test_a_run_leads_with_its_answer_and_keeps_the_rest_for_verbose(real):
    for result in real.values():
        first, *table, caveats = printed(print_result, result).split("\n\n")
        assert first.startswith("On ") and "\n" not in first and len(caveats.splitlines()) <= 4
        assert max(len(line) for part in table for line in part.splitlines()) <= 80
        assert "Unavailable" not in caveats
        text = printed(print_result, result, verbose=True)
        assert all(show(quantity) in text for name, quantity in result.metrics.items() if name not in (*COSTS, "steps"))
        assert all(name in text for name in result.unavailable)


def test_the_reference_chain(real):
    text = printed(print_result, real["random"])
    assert text.startswith("On markov(length=8) at 4 calls, random has kl 0.1035 nats a sequence (exact).")
    assert re.search(r"^kl +0\.1035 +exact", text, re.M) and len(text.splitlines()) <= 12
    text = printed(print_result, real["random"], verbose=True)
    assert re.search(r"^random_order +e_fact ≤ 0\.4778 +Thm\. 7 +yes +0\.64", text, re.M)
    assert "[2,2,2,2]" in text and "geometric_upper, geometric_lower: sizes are not geometric" in text


def test_caveats_are_three_lines_at_most():
    result = made("a", kl=1).result
    result.notices = [f"Notice {number}." for number in range(5)]
    assert printed(print_result, result).splitlines()[-3:] == [
        "Notice 0.",
        "Notice 1.",
        "3 more notices: see result.json, or verbose=true.",
    ]
    assert "Notice 4." in printed(print_result, result, verbose=True)


def test_profiles_and_orders_have_their_own_tables(real):
    text = printed(print_result, real["profile"], verbose=True)
    assert re.search(rf"^uniform +{real['profile']['e_fact_uniform'].value:.4f} +\[8,8,8,8\]", text, re.M)
    assert f"Thm. 12 predicts {real['profile'].details['asymptotic']['theorem_12']:.4f}" in text
    assert not re.search(r"^e_fact", printed(print_result, real["proxy"]), re.M)
    assert re.search(r"^ +2 +0\.9556 +0\.0% +≤ 50\.0%", printed(print_result, real["orders"]), re.M)


@pytest.mark.parametrize("encoding", ["ascii", "cp1252"])
def test_a_stream_that_is_not_unicode(real, encoding):
    assert re.search(r"^kl +<= [\d.]+ \+- ", printed(print_result, real["long random"], encoding), re.M)
    text = printed(print_comparison, [made("中", kl=math.inf), made("b" * 200, kl=1)], encoding)
    assert r"\u4e2d" in text and "inf" in text


def test_a_comparison_names_failures_and_keeps_numbers_whole(real):
    runs = [RunRecord(name, result) for name, result in real.items()]
    text = printed(print_comparison, [*runs, RunRecord("broken", None, "FAILED", "out of memory")])
    assert re.search(r"broken +FAILED +out of memory", text)
    assert show(real["long confidence"]["kl"]) in text
    assert "nothing to rank" in printed(print_comparison, [])


def test_markup_and_control_characters_stay_text():
    name = "[red]x[/b]:smile:\x1b[2J\u202e"
    for text in (
        printed(print_result, made(name, kl=1).result),
        printed(print_comparison, [RunRecord("r", None, "FAILED", name)]),
    ):
        assert r"[red]x[/b]:smile:\x1b[2J\u202e" in text and "\x1b" not in text


def test_nothing_heavy_is_imported():
    code = (
        "import sys; from harness.report import export, run_figures, terminal;"
        "print([name for name in ('torch', 'mlflow', 'matplotlib', 'plotly', 'pandas') if name in sys.modules])"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "[]\n"
