"""What a reader is told first, and what stands beside it."""

import html
import math
import re

import numpy as np
import pytest
from scipy import stats

import harness
from harness.compare.criterion import Criterion
from harness.compare.ranking import rank
from harness.report.charts.chart import Chart
from harness.report.export import write_report
from harness.report.headline import conclusions
from harness.report.outline import outline_of
from harness.report.terminal import print_comparison, print_result
from harness.results.notation import show
from harness.results.quantity import Quantity
from harness.results.record import RunRecord
from tests.models import tiny_families as tiny
from tests.report.made import bound, made, printed, scored

NOISE = np.random.default_rng(0).normal(size=(3, 40))


def charts(records, **criterion):
    sections = outline_of(records, Criterion(**criterion)).sections
    return {item.name: item for section in sections for item in section.items if isinstance(item, Chart)}


def line(chart, label):
    series = next(each for each in chart.series if each.label == label)
    return list(zip(series.x, series.y, strict=True))


@pytest.mark.parametrize(
    ("runs", "sentence"),
    [
        ([made("a", kl=2), made("b", kl=1)], "On t at 4 calls, b is best: kl 1, against 2 for a."),
        ([made("a", kl=1), made("b", kl=1)], "On t at 4 calls, a and b are equally best, with kl 1."),
        ([made("a", kl=1), made("b", kl=bound(2))], "On t at 4 calls, a leads with kl 1, but b may be as good."),
        (
            [made("a", kl=1), made("b", diversity=1)],
            "On t at 4 calls, a has kl 1, and is the only run that can be ranked.",
        ),
        ([made("a", nll=math.inf), made("b", nll=math.inf)], "On t, no run can be ranked: nll is infinite."),
        ([made("a", steps=2, kl=3), made("a", kl=1)], "On t, a has kl 3 at 2 calls, and a has kl 1 at 4 calls."),
        (
            [made("a", kl=2), made("b", kl=3), made("c", steps=1, kl=1)],
            "On t at 4 calls, a is best: kl 2, against 3 for b; but c is better, and costs less.",
        ),
        (
            [made(name, steps=k, kl=kl) for k in (2, 4, 8) for name, kl in {"a": 8 / k, "b": 20 / k**2}.items()],
            "On t, the best by kl is a within 2 calls; b within 4 and 8 calls.",
        ),
        (
            [made(name, steps=k, kl=kl) for name, k, kl in [("a", 2, 0), ("b", 2, 1), ("c", 4, 0), ("b", 4, 0.5)]],
            "On t, the best by kl is a within 2 and 4 calls.",
        ),
    ],
)
def test_the_conclusion_claims_what_is_known(runs, sentence):
    assert conclusions(rank(runs)) == [sentence]


def test_a_sweep_is_a_sentence_a_table_and_three_caveats_at_most(real, tmp_path):
    runs = [RunRecord(name, real[name]) for name in real if name.startswith("long")]
    runs.append(made("greedy", kl=math.inf))
    runs[-1].result.labels["target"], runs[-1].result.identity = (
        real["long random"].labels["target"],
        real["long random"].identity,
    )
    answer, table, caveats = printed(print_comparison, runs).split("\n\n")
    assert answer.startswith("On markov") and "\n" not in answer and table.startswith("rank")
    assert len(caveats.splitlines()) <= 3 and "estimator=generate" in caveats
    (page,) = write_report(runs, tmp_path, "", ["html"])
    assert f"<body>\n<h1>{answer}</h1>" in page.read_text(encoding="utf-8")


def test_a_cost_that_buys_nothing_is_named():
    runs = [made("a", steps=2, kl=1), made("b", steps=8, kl=2), made("c", steps=16, kl=0.5)]
    assert printed(print_comparison, runs).splitlines()[-1] == "A cheaper run beats the best at 8 calls."


def test_scores_without_a_direction_are_shown_and_not_ranked():
    runs = [scored(name, None, sample_entropy=level + NOISE[0] / 9) for name, level in (("a", 1), ("b", 2))]
    text = printed(print_comparison, runs)
    assert "no run can be ranked" in text and all(show(run.result["sample_entropy"]) in text for run in runs)
    assert "b is best" in printed(print_comparison, runs, criterion=Criterion("max:sample_entropy"))


def test_a_floor_within_noise_of_zero_is_still_the_answer():
    result = made("a", kl_lower=bound(0.016, "lower", 0.011)).result
    assert printed(print_result, result).startswith("On t at 4 calls, a has kl ≥ 0.016 ± 0.011")


def test_a_search_is_told_against_the_users_own_sampler():
    chain = {"name": "markov", "length": 6}
    search = {"planners": ["halton", "left_to_right"], "calls": 2000}
    result = harness.tune(chain, planner="left_to_right", steps=2, tune=search).result
    gain = harness.evaluate(chain, planner="left_to_right", steps=2)["kl"].value - result["kl"].value
    answer, table, *_ = printed(print_result, result).split("\n\n")
    assert answer.endswith(f"better than yours by {gain:.4f}.")
    assert re.search(r"^LLaDA's default +sampled_confidence", table, re.M) and "regret" in table


def test_the_value_that_match_steps_chose_is_shown(real):
    chosen = f"threshold(tau={real['matched'].config['planner']['tau']:.6g})"
    assert chosen in printed(print_result, real["matched"])
    assert chosen in printed(print_comparison, [RunRecord(name, real[name]) for name in ("matched", "confidence")])


def test_a_leaderboard_of_28_planners_fits_one_screen():
    errors = np.random.default_rng(0).random((5, 28))
    runs = [made(f"planner_{p}", target=f"target_{t}", kl=kl) for (t, p), kl in np.ndenumerate(errors)]
    lines = printed(print_comparison, runs).splitlines()
    assert len(lines) <= 36 and max(map(len, lines[1:])) <= 80
    shown = {row.split()[0]: row.split()[1:] for row in lines if row.startswith("planner_")}
    assert shown == {
        f"planner_{p}": [str(r) for r in ranks] for p, ranks in enumerate(errors.argsort().argsort().T + 1)
    }
    curves = [made(f"p{p}", steps=2**k, kl=kl) for (k, p), kl in np.ndenumerate(errors)]
    named = [each for each in charts(curves)["calls-kl"].series if each.label.startswith("p")]
    assert len({each.colour for each in named}) == len(named) == 10
    assert f"p{errors[0].argmin()}" in [each.label for each in named]
    assert len(printed(print_comparison, curves).splitlines()) <= 36


@pytest.mark.parametrize(
    ("option", "values", "calls"), [("kv_cache", ("dual", "none"), 4), ("guidance", (1.5, 0.0), 8)]
)
def test_variants_of_a_model_show_nats_lost_beside_seconds_saved(option, values, calls):
    plain, lost = 50 + 9 * NOISE[0], 2 + NOISE[1]
    runs = [
        made("a", nll=nll, seconds=seconds, calls=cost, config={"target": {"name": "t", option: value}})
        for value, nll, seconds, cost in zip(values, (plain + lost, plain), (1.0, 4.0), (calls, 4), strict=True)
    ]
    answer, table = printed(print_comparison, runs).strip().split("\n\n")
    assert f"against {option}={values[1]}, {option}={values[0]}" in answer and "in 0.25 times the time" in answer
    paired = show(Quantity(lost.mean(), stats.sem(lost), "estimate"))
    assert re.search(rf"{re.escape(paired)} .* 3 \(75%\)", table) and "nats lost" in table


def test_a_real_cache_is_one_comparison_with_the_plain_model():
    target = tiny.with_prompts(
        tiny.write("llada"), [[28, 3], [28, 9], [28, 1]], [list(range(n, n + 8)) for n in range(3)]
    )
    planner = {"name": "confidence", "block_length": 4}
    dual, plain = (harness.evaluate(target | {"kv_cache": each}, planner=planner, steps=4) for each in ("dual", "none"))
    lost = dual.per_sample["nll"] - plain.per_sample["nll"]
    answer = printed(print_comparison, [RunRecord("", dual), RunRecord("", plain)]).splitlines()[0]
    assert answer.startswith("On llada(model, prompts.jsonl, …), against kv_cache=none, kv_cache=dual changes nll by")
    assert show(Quantity(lost.mean(), stats.sem(lost), "estimate")) in answer and "times the time" in answer


def test_accuracy_is_drawn_against_calls_with_its_front_and_against_kl():
    def run(planner, calls, right, kl, **more):
        return scored(planner, accuracy=np.arange(10) < right, more={"steps": calls, "kl": kl} | more)

    runs = [run("a", 2, 3, 4.0), run("a", 8, 6, 1.0), run("b", 2, 2, 5.0)]
    runs += [run(f"c(tau={tau})", calls, right, 0.5, paced=False, config={"planner": {"tau": tau}})
             for tau, calls, right in ((0.5, 3, 5), (0.9, 5, 9))]  # fmt: skip
    found = charts(runs)
    front = line(found["calls-accuracy"], "Pareto front")
    assert front == [(2, 0.3), (3, 0.3), (3, 0.5), (5, 0.5), (5, 0.9), (8, 0.9)]
    assert line(found["calls-accuracy"], "c(tau=0.5 to 0.9)") == [(3, 0.5), (5, 0.9)]
    assert line(found["calls-kl"], "a") == [(2, 4.0), (8, 1.0)]
    assert line(found["scores-accuracy-kl"], "a") == [(1.0, 0.6), (4.0, 0.3)]
    greedy = [run("a", calls, 5, math.inf, kl_t1=8 / calls) for calls in (2, 4)]
    assert charts(greedy)["scores-accuracy-kl_t1"].x.label == "kl at temperature 1 (nats)"


def test_a_judges_perplexity_never_stands_without_entropy_and_the_data():
    data = {"data_judge_perplexity": 6.8, "data_sample_entropy": 2.66}
    runs = [
        scored(name, "lower", judge_perplexity=level + NOISE[0] / 9, more={"sample_entropy": entropy} | data)
        for name, level, entropy in (("a", 4, 2.24), ("b", 9, 2.7))
    ]
    answer, table, *_ = printed(print_comparison, runs).split("\n\n")
    assert "at entropy 2.2400 (the data: 6.8000 at 2.6600)" in answer
    assert re.search(r"\(the data\) +6\.8000 +2\.6600", table) and "2.7000" in table
    found = charts(runs)
    assert line(found["scores-judge_perplexity-sample_entropy"], "the data") == [(2.66, 6.8)]
    assert line(found["calls-sample_entropy"], "the data")[0][1] == 2.66


def test_tokens_are_coloured_by_their_step_and_by_their_cost(tmp_path):
    # In the first step, each of a shuffle's n items costs log n.
    results = [
        harness.evaluate("shuffle", estimator="generate", planner="left_to_right", steps=k, samples=4) for k in (1, 3)
    ]
    for result in results:
        (page,) = write_report([RunRecord("r", result)], tmp_path, "", ["html"])
        sample, reference = re.findall(r'<div class="tokens">(.*?)</div>', page.read_text(encoding="utf-8"), re.S)[:2]
        example = result.examples[0]
        assert html.unescape(re.sub("<.*?>", "", sample)) == "".join(example["pieces"])
        found = re.findall(r'background:(#\w+)" title="step (\d+)"', sample)
        assert [int(step) - 1 for _, step in found] == [step for step in example["order"] if step >= 0]
        assert len(set(found)) == len({colour for colour, _ in found}) == result.config["steps"]
        nats = [float(each) for each in re.findall(r"step 1, ([\d.]+) nats", reference)]
        assert nats and nats == pytest.approx([math.log(len(found))] * len(nats), abs=1e-3)
