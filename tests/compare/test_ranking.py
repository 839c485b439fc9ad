import json
import math
import re

import numpy as np
import pytest
from scipy import stats

from harness.compare.entries import entries_of
from harness.compare.ranking import rankings_of
from harness.report.tables.data_rows import curves, frame, ranking_rows
from harness.report.tables.leaderboard import leaderboards
from harness.report.tables.of_sweep import ranking_table
from harness.results.quantity import Quantity
from harness.results.record import RunRecord
from tests.report.made import made


def rows(*records):
    return {row["label"]: row for row in ranking_rows(records)}


def noise(seed, count=50):
    return np.random.default_rng(seed).normal(size=count)


def test_a_paired_difference_of_real_runs_is_scipys(real):
    worse, better = real["long confidence"], real["long halton"]
    row = rows(RunRecord("a", worse), RunRecord("b", better))["confidence"]
    test = stats.ttest_rel(worse.per_sample["kl"], better.per_sample["kl"])
    assert row["difference"] / row["difference_stderr"] == pytest.approx(test.statistic)
    assert (row["basis"], row["pairs"], row["verdict"], row["rank"]) == ("paired", 40, "worse", 2)


def test_pairing_shows_what_other_seeds_cannot():
    first = 5 + noise(0)
    second = first + 0.1 + 0.01 * noise(1)
    assert rows(made("a", kl=first), made("b", kl=second))["b"]["verdict"] == "worse"
    row = rows(made("a", kl=first), made("b", kl=second, seed=1))["b"]
    welch = stats.ttest_ind(second, first, equal_var=False)
    assert row["difference"] / row["difference_stderr"] == pytest.approx(welch.statistic)
    assert (row["basis"], row["verdict"], row["rank"]) == ("unpaired", "no clear difference", 1)


def test_held_out_records_are_compared_and_ordered_on_those_in_common():
    # The records that only `all` scored are easy, so its own mean is the lower.
    everything = np.append(np.zeros(20), 9 + noise(0, 30))
    held_out = everything[20:] - 1 + 0.1 * noise(1, 30)
    found = rows(made("all", nll=everything), made("fitted", nll=held_out[::-1], ids=range(49, 19, -1)))
    assert found["all"]["value"] < found["fitted"]["value"]
    assert (found["fitted"]["rank"], found["all"]["rank"], found["all"]["pairs"]) == (1, 2, 30)
    assert found["all"]["difference_stderr"] == pytest.approx(stats.sem(everything[20:] - held_out))


def test_an_exact_value_has_no_sampling_error_although_it_has_scores(real):
    exact, sampled = real["long random"], real["long confidence"]
    assert exact["kl_joint"].kind == "exact" and exact.per_sample["kl_joint"].std() > 0
    row = rows(RunRecord("a", exact), RunRecord("b", sampled))["confidence"]
    assert row["difference"] == pytest.approx(sampled["kl_joint"].value - exact["kl_joint"].value)
    assert row["difference_stderr"] == pytest.approx(stats.sem(sampled.per_sample["kl_joint"]))
    assert (row["basis"], row["ranked_by"]) == ("one side exact", "kl_joint")


@pytest.mark.parametrize(("errors", "verdict", "rank"), [(1.9, "no clear difference", 1), (2.1, "worse", 2)])
def test_two_standard_errors_decide(errors, verdict, rank):
    row = rows(made("a", kl=1.0), made("b", kl=Quantity(1 + errors / 10, 0.1, "estimate")))["b"]
    assert (row["verdict"], row["rank"]) == (verdict, rank)


def test_ties_infinities_and_unknown_errors():
    runs = made("a", kl=0.3), made("b", kl=0.1 + 0.2), made("c", kl=math.inf), made("d", kl=math.inf)
    assert [(row["rank"], row["verdict"]) for row in ranking_rows(runs)] == [
        (1, None),
        (1, "equal"),
        (3, "worse"),
        (3, "worse"),
    ]
    assert json.loads(json.dumps(ranking_rows(runs), allow_nan=False))[2]["value"] == "inf"
    assert rows(*runs[2:])["d"]["verdict"] == "both infinite"
    assert rows(runs[0], made("e", kl=np.array([9.0])))["e"]["verdict"] == "no standard error"


def test_a_noisy_leader_does_not_hide_an_exact_difference():
    found = rows(made("a", kl=Quantity(1.0, 1.0, "estimate")), made("b", kl=1.1), made("c", kl=1.2))
    assert [row["rank"] for row in found.values()] == [1, 1, 3]


def test_targets_budgets_and_profiles_are_kept_apart(real):
    runs = [made("a", kl=1), made("b", kl=2, steps=8), made("c", kl=3, target="u"), made("d", kl=4)]
    runs[3].result.identity["target"] = "the file changed"
    found = ranking_rows([*runs, RunRecord("p", real["profile"]), RunRecord("f", runs[0].result, "FAILED")])
    assert [row["rank"] for row in found] == [1] * 4
    assert len({(row["target"], row["steps"]) for row in found}) == 4
    assert rows(made("a", kl=1, steps=None, calls=6.2))["a"]["steps"] == 7


def test_a_run_over_budget_is_shown_and_not_ranked(real):
    found = rows(*(RunRecord(name, real[name]) for name in ("matched", "unmatched", "confidence")))
    over = found["threshold"]
    assert over["calls"] > 4 and over["value"] < found["confidence"]["value"]
    assert (over["rank"], over["note"], over["verdict"]) == (None, "over budget", None)
    assert found["threshold(tau=tuned)"]["rank"] == 1


def test_bounds_order_runs_only_where_they_imply_it():
    def bound(value, side):
        return Quantity(value, 0.0, f"{side}_bound")

    runs = [
        made("best", kl=1.0, kl_joint=1.0),
        made("loose", kl=bound(2.0, "upper"), kl_joint=2.0),
        made("bracketed", kl=bound(3.0, "upper"), kl_joint=3.0, kl_lower=bound(1.5, "lower")),
        made("high floor", kl_lower=bound(4.0, "lower")),
        made("low floor", kl_lower=bound(0.1, "lower")),
        made("outside", kl=0.5),
        made("samples only", diversity=0.5),
    ]
    found = rows(*runs)
    assert {label: (row["rank"], row["verdict"]) for label, row in found.items()} == {
        "best": (1, None),
        "loose": (2, "worse on the bound only"),
        "bracketed": (3, "worse"),
        "high floor": (None, "worse in kl"),
        "low floor": (None, "order not determined"),
        "outside": (None, "better in kl"),
        "samples only": (None, "order not determined"),
    }
    assert (found["high floor"]["difference"], found["high floor"]["difference_kind"]) == (3.0, "lower_bound")
    table = ranking_table(rankings_of(entries_of(runs))[0])
    assert table.rows[1][0] == "2*" and table.rows[1][-1] == "worse on the bound only"
    assert "kl ≥ 4" in table.rows[3] and "rests on an upper bound" in " ".join(table.caption)


def test_real_data_is_ranked_by_nll_and_a_bound_says_so():
    found = rows(made("confidence", nll=140.0), made("random", nll=Quantity(150.0, 1.0, "upper_bound")))
    assert (found["random"]["ranked_by"], found["random"]["verdict"]) == ("nll", "worse on the bound only")
    assert found["random"]["note"] == "upper bound on its true nll"


def test_seeds_are_pooled_and_shared_records_count_once():
    first = 5 + noise(0)
    second = 5 + noise(1) - noise(1).mean() + noise(0).mean()
    (row,) = ranking_rows([made("a", kl=first), made("a", kl=second, seed=1)])
    assert (row["seeds"], row["value"]) == (2, pytest.approx(np.mean([first, second])))
    assert row["value_stderr"] == pytest.approx(stats.sem((first + second) / 2))
    (row,) = ranking_rows([made("a", nll=first, seed=seed) for seed in range(4)])
    assert row["value_stderr"] == pytest.approx(stats.sem(first))


def test_exact_values_that_change_with_the_seed_become_an_estimate():
    (row,) = ranking_rows([made("a", kl=value, seed=seed) for seed, value in enumerate([1, 2, 6])])
    assert (row["value"], row["value_kind"]) == (3, "estimate")
    assert row["value_stderr"] == pytest.approx(stats.sem([1, 2, 6]))
    (row,) = ranking_rows([made("a", kl=1, seed=seed) for seed in range(3)])
    assert row["value_kind"] == "exact"


def test_labels_say_just_what_differs():
    assert list(rows(made("a", kl=1), made("a", kl=1), made("a", kl=2))) == ["a", "a (rerun 1)"]
    assert list(rows(made("a", kl=1), made("a", kl=2, denoiser="x"))) == ["a, denoiser=exact", "a, denoiser=x"]
    sizes = (made("a", kl=count, config={"samples": count, "batch_size": count}) for count in (1, 2))
    assert list(rows(*sizes)) == ["a, samples=1", "a, samples=2"]
    tuned = [{"match_steps": True, "planner": {"tau": tau}} for tau in (0.5, 0.6)]
    assert list(rows(*(made("a", kl=1, seed=seed, config=each) for seed, each in enumerate(tuned)))) == ["a"]


def test_long_rankings_compare_with_the_best_and_the_neighbour_only():
    def pairs(count):
        (ranking,) = rankings_of(entries_of([made(f"p{number}", kl=number) for number in range(count)]))
        return [(each.entry.label, each.other.label) for each in ranking.differences()]

    assert len(pairs(5)) == 10
    assert len(pairs(100)) == len(set(pairs(100))) == 99 + 98


def test_the_leaderboard_ranks_each_target_on_its_own():
    runs = [made("a", kl=1, regret=0.5), made("b", kl=2), made("a", kl=20, target="u"), made("b", kl=10, target="u")]
    runs[0].result.details["regret_steps"] = 2
    ranks, regrets = leaderboards(rankings_of(entries_of(runs)))
    assert ranks.rows == [["a", "1", "2"], ["b", "2", "1"]]
    assert regrets.rows == [["a", "0.5000 (2)", "-"], ["b", "-", "-"]]


def test_curves_keep_bounds_and_excess_calls_apart():
    runs = [
        made("a", steps=8, kl=0.5),
        made("a", steps=2, kl=2.0),
        made("a", steps=1, kl=math.inf),
        made("a", steps=4, kl=Quantity(1.0, 0.0, "upper_bound")),
        made("b", calls=9, kl=0.1),
    ]
    assert {key: points for key, points in curves(runs).items() if key.startswith("kl")} == {
        "kl/a": [(2, 2.0), (8, 0.5)],
        "kl_upper_bound/a": [(4, 1.0)],
        "kl_over_budget/b": [(4, 0.1)],
    }


def test_curve_keys_are_unique_and_suit_mlflow():
    names = ["a(x=1)", "a[x=1]", "A(x=1)", "..", "中", "/", "x" * 300, "x" * 301]
    found = curves([made(name, target=target, parallel_cost=1.0) for name in names for target in names])
    assert len({key.lower() for key in found}) == len(names) ** 2
    for key in found:
        assert re.fullmatch(r"[\w. -]+(/[\w. -]+){2}", key, re.ASCII) and len(key) <= 200
        assert not any(part.startswith(".") for part in key.split("/"))


def test_the_frame_has_a_row_for_each_run(real):
    table = frame([RunRecord("ok", real["long random"]), RunRecord("bad", None, "FAILED", "why")])
    row, result = table.iloc[0], real["long random"]
    assert (row["kl"], row["kl_stderr"], row["kl_kind"]) == (result["kl"].value, result["kl"].stderr, "upper_bound")
    assert (row["config.target.length"], row["planner"], row["bound.random_order_holds"]) == (32, "random", True)
    assert list(table["cause"]) == ["", "why"] and table["kl"].dtype == float
    assert list(frame([]).columns) == ["name", "run_id", "status", "cause"]
