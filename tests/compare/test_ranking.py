import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import harness
from harness.common.errors import HarnessError
from harness.compare.criterion import DEFAULT, Criterion
from harness.compare.differences import difference
from harness.compare.objective import check_rank_by, objective
from harness.compare.ranking import rank
from harness.report.tables.data_rows import rows_of
from harness.report.terminal import print_comparison, print_result
from harness.results.quantity import Quantity
from harness.results.record import RunRecord
from harness.results.scores import scores_of
from tests.report.made import bound, made, printed, scored


def ranking_rows(records, criterion=DEFAULT):
    return rows_of(rank(records, criterion))


def rows(*records, **criterion):
    return {row["label"]: row for row in ranking_rows(records, Criterion(**criterion))}


def run(target, planner, **config):
    return RunRecord(str(planner), harness.evaluate(target, planner=planner, steps=4, examples=0, **config))


def noise(seed, count=50):
    return np.random.default_rng(seed).normal(size=count)


def test_exact_values_keep_their_order_when_a_sampled_run_is_added():
    chain = {"name": "markov", "length": 13}
    pair = [run(chain, planner, estimator="exact") for planner in ("halton", "random")]
    added = run(chain, "random", schedule="binomial", estimator={"name": "monte_carlo", "replays": 4}, samples=100)
    assert pair[1].result["kl_joint"].value > pair[0].result["kl_joint"].value
    for found in (rows(*pair), rows(*pair, added)):
        assert [label for label in found if "binomial" not in label] == ["random", "halton"]
        assert (found["random"]["value"], found["halton"]["value"]) == pytest.approx((0.395, 0.559), abs=1e-3)
        assert found["random"]["rank"] < found["halton"]["rank"]
    assert objective(pair[1].result).loss < objective(pair[0].result).loss


def test_a_tight_bound_clearly_beats_a_value_above_it():
    runs = [run({"name": "mixture", "length": 32}, planner, samples=200) for planner in ("left_to_right", "random")]
    found = rows(*runs)
    assert (found["random"]["rank"], found["left_to_right"]["rank"], found["left_to_right"]["verdict"]) == (
        1,
        2,
        "worse",
    )
    assert found["random"]["value_kind"] == "upper_bound" and found["random"]["value"] < 0.5


def test_records_are_ranked_by_the_true_nll_and_not_by_one_replay(tmp_path):
    chain, corpus = harness.make("target", "markov", length=32), tmp_path / "records.txt"
    drawn = harness.sample(chain, planner="left_to_right", steps=32, samples=100)
    corpus.write_text("".join("".join("ab"[token] for token in each["tokens"]) + "\n" for each in drawn))
    records = {"name": "corpus", "data": str(corpus)}
    options = {
        "denoiser": harness.wrap(chain_logits, mask_id=2),
        "samples": 100,
        "estimator": {"name": "auto", "replays": 32},
    }
    fixed, random = (run(records, planner, **options) for planner in ({"name": "fixed_order", "seed": 3}, "random"))
    assert random.result["nll_marginal"].value < fixed.result["nll"].value < random.result["nll"].value
    found = rows(fixed, random)
    assert list(found) == ["random", "fixed_order(seed=3)"] and found["fixed_order(seed=3)"]["verdict"] == "worse"
    assert (found["random"]["ranked_by"], found["random"]["value"]) == ("nll", random.result["nll_marginal"].value)


def chain_logits(ids, stay=0.9):
    """A symmetric binary chain's conditionals, from the nearest revealed token on each side. 2 is the mask."""
    known, places = ids != 2, torch.arange(ids.shape[1])
    odds = torch.zeros(ids.shape, dtype=torch.float64)
    before = torch.where(known, places, -1000).cummax(1).values
    after = torch.where(known, places, 1000).flip(1).cummin(1).values.flip(1)
    for nearest in (before, after):
        pull = (2 * stay - 1) ** (nearest - places).abs().clamp(min=1).double()
        odds += 2 * pull.atanh() * (2 * ids.gather(1, nearest.clamp(0, len(places) - 1)) - 1)
    return torch.stack([-odds / 2, odds / 2], -1)


def test_results_of_the_first_release_are_ranked_by_their_tightest_bound():
    stored = [harness.Result.load(Path(__file__).parents[1] / f"fixtures/format_1/sweep/{job}") for job in (0, 1)]
    (ranking,) = rank([RunRecord("", result) for result in stored])
    assert sorted(row.value.value for row in ranking.ranked) == sorted(result["kl"].value for result in stored)
    assert ranking.rows[1].to_best.pairs == 16


def test_a_paired_difference_of_real_runs_is_scipys():
    hmm, options = {"name": "hmm", "length": 24}, {"estimator": "monte_carlo", "samples": 200}
    worse, better = (run(hmm, planner, **options).result for planner in ("confidence", "halton"))
    row = rows(RunRecord("a", worse), RunRecord("b", better))["confidence"]
    test = stats.ttest_rel(scores_of(worse, "kl"), scores_of(better, "kl"))
    assert row["difference"] / row["difference_stderr"] == pytest.approx(test.statistic)
    assert (row["basis"], row["pairs"], row["verdict"], row["rank"]) == ("paired", 200, "worse", 2)


def test_pairing_does_not_cancel_the_allowance_for_unseen_outcomes():
    steady, close = made("a", kl=np.full(50, 2.0)), made("b", kl=2.01 + 0.001 * noise(0))
    row = rows(steady, close)["b"]
    assert row["difference_stderr"] >= steady.result["kl"].stderr > 0.01 and row["verdict"] == "no clear difference"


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


def test_an_exact_value_has_no_sampling_error_although_it_has_scores():
    exact, values = made("a", kl=1 + noise(0)), 3 + noise(1)
    exact.result.metrics["kl"] = Quantity.exact(1.0)
    row = rows(exact, made("b", kl=values))["b"]
    assert (row["difference"], row["difference_stderr"]) == pytest.approx((values.mean() - 1, stats.sem(values)))
    assert row["basis"] == "one side exact"


@pytest.mark.parametrize(("count", "others"), [(3, 0), (8, 0), (8, 6), (200, 0), (200, 20)])
def test_students_t_decides_with_a_correction_for_the_number_of_runs(count, others):
    spread = np.linspace(-1, 1, count)
    needed = stats.t.ppf(1 - 0.025 / math.comb(2 + others, 2), count - 1)
    far = [made(f"far {number}", kl=1000 + number) for number in range(others)]
    for share, verdict, place in ((0.99, "no clear difference", 1), (1.01, "worse", 2)):
        first = 5 + noise(0, count)
        row = rows(made("a", kl=first), made("b", kl=first + spread + share * needed * stats.sem(spread)), *far)["b"]
        assert (row["verdict"], row["rank"]) == (verdict, place)


def test_equally_good_runs_are_seldom_told_apart():
    def any_verdict(seed):
        scores = np.random.default_rng(seed).normal(10, size=(8, 6))
        (ranking,) = rank([made(f"p{number}", kl=row) for number, row in enumerate(scores)])
        return any(row.rank > 1 for row in ranking.rows)

    assert np.mean([any_verdict(seed) for seed in range(200)]) <= 0.05


@pytest.mark.parametrize("seed", range(20))
def test_adding_a_run_never_changes_the_order_of_two_others(seed):
    random = np.random.default_rng(seed)

    def any_run(name):
        value, ids = random.uniform(1, 3), np.sort(random.permutation(24)[:20])
        scores = value + random.normal(size=20) * random.uniform(0.1, 2)
        kinds = [{"kl": value}, {"kl": scores}, {"kl": scores, "ids": ids}, {"kl_joint": value}, {"kl": math.inf}]
        kinds += [{"kl": bound(value), "kl_lower": bound(value - 0.3, "lower")}, {"kl_lower": bound(value, "lower")}]
        return made(name, **kinds[random.integers(len(kinds))])

    runs, verdicts, order = [any_run(f"p{number}") for number in range(8)], {}, []
    for count in range(1, len(runs) + 1):
        (ranking,) = rank(runs[:count])
        labels = [row.entry.label for row in ranking.rows]
        assert [label for label in labels if label in order] == order
        order = labels
        for each in (each for each in ranking.differences() if each.sign):
            assert verdicts.setdefault((each.entry.label, each.other.label), each.sign) == each.sign


def test_ties_and_unknown_errors():
    runs = made("a", kl=0.3), made("b", kl=0.1 + 0.2), made("c", kl=math.inf), made("d", kl=math.inf)
    found = [(row["rank"], row["worst_rank"], row["verdict"]) for row in ranking_rows(runs)]
    assert found == [(1, 1, None), (1, 1, "equal"), (3, 3, "worse"), (3, 3, "worse")]
    assert ranking_rows(runs)[2]["value"] == math.inf
    assert rows(runs[0], made("e", kl=np.array([9.0])))["e"]["verdict"] == "no standard error"
    assert rows(runs[0], made("f", kl=Quantity(9.0, 0.0, "estimate")))["f"]["rank"] == 1


def test_greedy_runs_are_never_first_for_an_infinite_error(real):
    alone = ranking_rows([RunRecord("greedy", real["infinite"]), made("c", nll=math.inf), made("d", nll=math.inf)])
    assert [row["rank"] for row in alone] == [None] * 3
    assert "greedy" in alone[0]["note"] and "estimator=generate" in alone[0]["note"]
    found = rows(made("greedy", nll=bound(math.inf)), made("warm", nll=500.0))
    assert [row["rank"] for row in found.values()] == [1, None] and objective(real["infinite"]).loss == math.inf


def test_a_rank_spans_the_places_that_a_run_may_hold():
    found = rows(made("a", kl=1.1), made("b", kl=1.2), made("noisy", kl=Quantity(1.3, 1.0, "estimate")))
    assert [(row["rank"], row["worst_rank"]) for row in found.values()] == [(1, 2), (2, 3), (1, 3)]


def test_targets_budgets_and_profiles_are_kept_apart(real):
    runs = [made("a", kl=1), made("b", kl=2, steps=8), made("c", kl=3, target="u"), made("d", kl=4)]
    runs[3].result.identity["target"] = "the file changed"
    found = ranking_rows([*runs, RunRecord("p", real["profile"]), RunRecord("f", runs[0].result, "FAILED")])
    assert [row["rank"] for row in found] == [1] * 4
    assert len({(row["target"], row["steps"]) for row in found}) == 4
    assert rows(made("a", kl=1, steps=None, calls=6.2))["a"]["steps"] == 7


def test_runs_compete_at_what_they_cost():
    runs = [
        made("plain", steps=2, kl=5),
        made("plain", steps=8, kl=1),
        made("probing", steps=2, calls=8, rounds=4, kl=2),
        made("reusing", steps=2, calls=7, rounds=2, kl=3),
        *(made("own pace", steps=steps, calls=2.5, paced=False, kl=4) for steps in (2, 8)),
    ]

    def filed(**criterion):
        return {each.budget: [row.entry.label for row in each.rows] for each in rank(runs, Criterion(**criterion))}

    assert filed() == {2: ["plain"], 3: ["own pace"], 8: ["plain", "probing", "reusing"]}
    assert filed(cost="rounds") == {2: ["reusing", "plain"], 3: ["own pace"], 4: ["probing"], 8: ["plain"]}
    assert {(row["budget"], row["rank"]) for row in ranking_rows(runs, Criterion(cost="seconds"))} == {(None, None)}
    runs = [made(name, kl=1, seconds=seconds) for name, seconds in {"a": 0.0101, "b": 0.0118, "c": 0.05}.items()]
    assert filed(cost="seconds") == {0.012: ["a", "b"], 0.05: ["c"]}


def test_a_self_paced_run_is_filed_under_its_cost_and_a_tuned_one_under_its_budget(real):
    found = rows(*(RunRecord(name, real[name]) for name in ("matched", "unmatched", "confidence")))
    free, tuned = found["threshold"], found["threshold(tau=tuned)"]
    assert free["steps"] == math.ceil(free["calls"]) > 4 and free["against"] is None
    assert (tuned["steps"], tuned["tuned"]) == (4, f"tau={real['matched'].config['planner']['tau']:.6g}")
    for calls, budget in ((4.02, 4), (4.5, 5)):
        noisy = made("a(tau=tuned)", calls=Quantity(calls, 0.02, "estimate"), config={"planner": {"tau": 1}}, kl=1)
        assert rank([noisy])[0].budget == budget


def test_bounds_order_runs_only_where_they_imply_it():
    found = rows(
        made("best", kl=1.0, kl_joint=1.0),
        made("loose", kl=bound(2.0), kl_joint=2.0),
        made("bracketed", kl=bound(3.0), kl_joint=3.0, kl_lower=bound(1.5, "lower")),
        made("high floor", kl_lower=bound(4.0, "lower")),
        made("low floor", kl_lower=bound(0.1, "lower")),
        made("samples only", diversity=0.5),
    )
    keys = ("rank", "verdict", "difference", "difference_kind")
    assert {label: tuple(row[key] for key in keys) for label, row in found.items()} == {
        "best": (1, None, None, None),
        "loose": (1, "worse on the bound only", 1.0, "upper_bound"),
        "bracketed": (2, "worse", 0.5, "lower_bound"),
        "high floor": (None, "worse", 3.0, "lower_bound"),
        "low floor": (None, "order not determined", None, None),
        "samples only": (None, "order not determined", None, None),
    }
    both = difference(made("a", nll=bound(9.0)).result, made("b", nll=bound(5.0)).result)
    assert (both.sign, both.lean, both.metric, both.amount.value) == (0, 1, "bound on nll", 4.0)


def test_a_verdict_says_when_it_rests_on_an_extrapolated_floor():
    falling = made("random", nll_marginal=bound(150.0), nll=bound(160.0))
    floor = {"value": 145.0, "stderr": 0.0, "kind": "lower_bound"}
    falling.result.details["replays"] = {"count": 4, "falling": True, "floor": floor}
    row = rows(made("confidence", nll=140.0), falling)["random"]
    assert (row["rank"], row["verdict"], row["extrapolated"]) == (2, "worse", True)
    assert (row["difference"], row["difference_kind"], row["best_case_kind"]) == (10, "upper_bound", "extrapolated")
    text = printed(print_comparison, [made("confidence", nll=140.0), falling]) + printed(print_result, falling.result)
    assert "probably worse†" in text and "probably above 145" in text and "still falling" in text and "≥" not in text
    assert row["note"] == "upper bound on nll, still falling at 4 replays"


def test_a_task_score_ranks_in_its_own_direction():
    runs = [scored(name, reward=level + noise(0), more={"kl": level}) for name, level in {"a": 1, "b": 2}.items()]
    assert [(row["label"], row["rank"]) for row in ranking_rows(runs)] == [("b", 1), ("a", 2)]
    assert objective(runs[1].result).loss < objective(runs[0].result).loss
    assert list(rows(*runs, rank_by="error")) == list(rows(*runs, rank_by="min:reward")) == ["a", "b"]
    # Neither another metric nor another scorer's is a rival.
    others = [made("c", kl=0.1), scored("d", scorer="other", reward=9 + noise(0))]
    assert [len(each.rows) for each in rank(runs + others)] == [2, 1, 1]


@pytest.mark.parametrize(("wins", "losses"), [(5, 0), (6, 0), (14, 5), (15, 5), (0, 0)])
def test_proportions_are_paired_by_mcnemars_test(wins, losses):
    first, second = [1] * wins + [0] * losses + [1, 0] * 20, [0] * wins + [1] * losses + [1, 0] * 20
    found = difference(scored("b", accuracy=second).result, scored("a", accuracy=first).result)
    assert found.sign == (wins > 0 and stats.binomtest(wins, wins + losses).pvalue < 0.05)
    assert found.amount.value == pytest.approx(np.mean(second) - np.mean(first))


def test_a_random_planners_nll_ranks_as_a_bound(real):
    kinds = [objective(real[name], "nll").quantity.kind for name in ("random", "confidence")]
    assert kinds == ["upper_bound", "exact"]


def test_a_bad_criterion_is_named():
    results = [made("a", kl=1, odd=2).result]
    for rank_by, message in (("kll", "Did you mean kl"), ("odd", "rank_by=max:odd")):
        with pytest.raises(HarnessError, match=message):
            check_rank_by(results, rank_by)
    assert objective(results[0], "max:odd").loss == -2
    for criterion, message in (({"cost": "call"}, "Did you mean calls"), ({"rank_by": "top:kl"}, "max:NAME")):
        with pytest.raises(HarnessError, match=message):
            Criterion(**criterion)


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
    assert list(rows(made("a", kl=1, seconds=1), made("a", kl=1, seconds=2))) == ["a"]
    assert list(rows(made("a", kl=1), made("a", kl=2, denoiser="x"))) == ["a, denoiser=exact", "a, denoiser=x"]
    sizes = (made("a", kl=count, config={"samples": count, "batch_size": count}) for count in (1, 2))
    assert list(rows(*sizes)) == ["a, samples=1", "a, samples=2"]
    tuned = [{"match_steps": True, "planner": {"tau": tau}} for tau in (0.5, 0.6)]
    assert list(rows(*(made("a", kl=1, seed=seed, config=each) for seed, each in enumerate(tuned)))) == ["a"]


def test_a_run_that_got_more_replays_counts_once_with_its_tighter_bound():
    runs = [made("a", kl=bound(value)) for value in (3, 1, 2)]
    for record, count in zip(runs, (2, 32, 8), strict=True):
        record.result.identity["run"], record.result.details["replays"] = "one", {"count": count}
    assert [(row["label"], row["value"]) for row in ranking_rows(runs)] == [("a", 1)]


def test_long_rankings_compare_with_the_best_and_the_neighbour_only():
    def pairs(count):
        (ranking,) = rank([made(f"p{number}", kl=number) for number in range(count)])
        assert [row.rank for row in ranking.rows] == list(range(1, count + 1))
        return [(each.entry.label, each.other.label) for each in ranking.differences()]

    assert len(pairs(5)) == 10
    assert len(pairs(100)) == len(set(pairs(100))) == 99 + 98
