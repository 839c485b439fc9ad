import math

import numpy as np
import pytest

import harness
from tests import brute
from tests.estimators.exact.test_exact import SAMPLERS
from tests.support import REFERENCE, REFERENCE_TABLE, assert_follows, assert_within_error, keywords, table

CASES = [case for case in REFERENCE["table"]["cases"] if "e_fact" in case]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["overrides"])
def test_agrees_with_the_reference_within_its_errors(case):
    config = keywords(case["overrides"])
    result = harness.evaluate(REFERENCE_TABLE, estimator={"name": "monte_carlo", "replays": 8}, samples=4000, **config)
    for name in ("e_learn", "e_fact", "steps"):
        assert_within_error(result[name], case[name])
    assert result["e_fact"].kind == "estimate"
    assert 0 < result["e_fact"].stderr < 0.02
    if config["planner"]["name"] == "random":
        upper, lower = result["kl"], result["kl_lower"]
        assert (upper.kind, lower.kind) == ("upper_bound", "lower_bound")
        assert 0 < lower.value <= case["kl"] + 3 * lower.stderr
        assert upper.value >= case["kl"] - 3 * upper.stderr
    else:
        assert_within_error(result["kl"], case["kl"])
        assert_within_error(result["tv"], case["tv"])


def test_standard_errors_match_the_spread_between_seeds():
    runs = [
        harness.evaluate(
            REFERENCE_TABLE,
            estimator="monte_carlo",
            planner="entropy",
            steps=2,
            samples=200,
            seed=seed,
            examples=0,
        )
        for seed in range(80)
    ]
    scores = np.array([(run["e_fact"].value - 0.2928157783) / run["e_fact"].stderr for run in runs])
    assert abs(scores.mean()) < 0.4
    assert 0.75 < scores.std() < 1.3


def test_more_replays_close_in_on_kl():
    config = keywords(REFERENCE["markov"]["overrides"]) | {"samples": 3000}
    bounds = [
        harness.evaluate(estimator={"name": "monte_carlo", "replays": replays}, **config)["kl"]
        for replays in (1, 4, 128)
    ]
    assert bounds[0].value > bounds[1].value > bounds[2].value
    assert_within_error(bounds[0], REFERENCE["markov"]["e_fact"])
    assert_within_error(bounds[2], REFERENCE["markov"]["kl"])


@pytest.mark.parametrize("denoiser", ["exact", "tempered"])
def test_auto_brackets_kl_when_it_may_not_enumerate(denoiser):
    config = keywords(REFERENCE["markov"]["overrides"]) | {"samples": 4000, "denoiser": denoiser}
    exact, result = (
        harness.evaluate(**config),
        harness.evaluate(estimator={"name": "auto", "max_seconds": 0}, **config),
    )
    assert result["e_fact"] == harness.Quantity(pytest.approx(exact["e_fact"].value), 0.0, "exact")
    assert (
        result["kl_lower"].value - 3 * result["kl_lower"].stderr
        <= exact["kl"].value
        <= result["kl"].value + 3 * result["kl"].stderr
    )
    assert (
        result["kl"].value < result["kl_joint"].value == pytest.approx(result["e_learn"].value + result["e_fact"].value)
    )
    assert "tv" in result.unavailable
    assert any("Monte Carlo" in notice for notice in result.notices)


def test_the_lower_bound_does_not_invent_a_difference():
    config = {"estimator": {"name": "monte_carlo", "replays": 1}, "steps": 4, "samples": 100, "examples": 0}
    bounds = [harness.evaluate(REFERENCE_TABLE, seed=seed, **config)["kl_lower"] for seed in range(40)]
    assert all(bound.value <= 3 * bound.stderr for bound in bounds)


@pytest.mark.parametrize("overrides", SAMPLERS)
def test_samples_follow_the_exact_law(overrides):
    weights = brute.random_table(3, 4, 2, zeros=0.3)
    samples = harness.sample(table(weights), denoiser="tempered", samples=6000, **keywords(overrides))
    assert_follows([each["tokens"] for each in samples], brute.evaluate(weights, SAMPLERS[overrides], 2.0)["law"])


@pytest.mark.parametrize(
    "overrides",
    [
        "planner=random denoiser=tempered",
        "planner=random schedule=binomial",
        "planner=confidence planner.score_noise=0.1 schedule=geometric",
        "planner=klass planner.tau=0.6",
        "planner=remdm",
        "target=gaussian planner=entropy",
        "target=hmm planner=random schedule=optimal profile.samples=5",
        "target=permutation planner=sampled_confidence",
    ],
)
def test_the_batch_size_changes_nothing(overrides):
    config = keywords(
        f"target=markov {overrides} target.length=17 steps=5 samples=16 seed=4 estimator=monte_carlo "
        f"estimator.replays=3"
    )
    whole, *others = (harness.evaluate(batch_size=size, **config) for size in (None, 5))
    for other in others:
        for name, quantity in whole.metrics.items():
            assert (other[name].value, other[name].stderr) == pytest.approx(
                (quantity.value, quantity.stderr), abs=1e-10
            )
        assert [each["order"] for each in other.examples] == [each["order"] for each in whole.examples]
    assert harness.evaluate(**config | {"seed": 5}).examples != whole.examples


def test_planners_see_the_same_sequences():
    runs = [
        harness.evaluate(planner=planner, steps=32, samples=20, estimator="monte_carlo")
        for planner in ("random", "margin")
    ]
    assert runs[0].per_sample["nll"] == pytest.approx(runs[1].per_sample["nll"])


def test_parallel_cost_is_e_fact_for_true_conditionals():
    config = {
        "planner": "confidence",
        "steps": 2,
        "samples": 300,
        "denoiser": {"name": "tempered", "temperature": 1},
    }
    result = harness.evaluate(REFERENCE_TABLE, estimator={"name": "monte_carlo", "parallel_cost": True}, **config)
    assert result.per_sample["parallel_cost"] == pytest.approx(result.per_sample["e_fact"], abs=1e-12)
    assert "estimator.parallel_cost" in harness.evaluate(REFERENCE_TABLE, **config).unavailable["parallel_cost"]


def test_parallel_cost_uses_a_random_order_within_each_step():
    weights = brute.random_table(1, 3, 2)
    together = brute.evaluate(weights, brute.random_order(lambda step, masked: [(3, 1.0)]), 0.4)["nll"]
    serial = brute.evaluate(weights, brute.random_order(lambda step, masked: [(1, 1.0)]), 0.4)["nll"]
    config = {
        "planner": "left_to_right",
        "steps": 1,
        "samples": 20000,
        "denoiser": {"name": "tempered", "temperature": 0.4},
    }
    result = harness.evaluate(table(weights), estimator={"name": "auto", "parallel_cost": True}, **config)
    assert_within_error(result["parallel_cost"], together - serial)


def test_share_outside_the_support_and_dependence():
    assert_within_error(
        harness.evaluate({"name": "parity", "length": 64, "vocab_size": 3}, steps=4)["outside_support"], 2 / 3
    )
    config = {
        "target": {"name": "hmm", "length": 11},
        "planner": "left_to_right",
        "given": {"prefix": 1},
        "steps": 2,
    }
    exact, sampled = (
        harness.evaluate(estimator=name, samples=3000, **config)["dependence"] for name in ("exact", "monte_carlo")
    )
    assert (exact.kind, sampled.kind) == ("exact", "estimate")
    assert_within_error(sampled, exact.value)


def test_simulated_size_moments_carry_their_error():
    bound = harness.evaluate(
        {"name": "markov", "length": 100}, schedule={"name": "geometric", "p": 0.5}, estimator="profile"
    ).bounds["random_order_vocabulary"]
    stops = np.random.default_rng(0).random((20000, 99)) < 0.5
    largest = np.mean([np.diff(np.flatnonzero([True, *row, True])).max() for row in stops])
    assert bound.stderr > 0
    assert abs(bound.value - (largest - 1) * math.log(2)) < 4 * bound.stderr


def test_one_sample_has_no_standard_error():
    result = harness.evaluate(planner="confidence", samples=1)
    assert result["kl"].stderr is None
    assert result.bounds["worst_case"].holds is None


def test_fixed_orders_average_to_the_random_order():
    config = keywords(REFERENCE["markov"]["overrides"]) | {"planner": "fixed_order"}
    result = harness.evaluate(estimator={"name": "orders", "orders": 60}, **config)
    assert_within_error(result["e_fact_over_orders"], REFERENCE["markov"]["e_fact"])
    orders = result.details["orders"]
    assert orders["kind"] == "exact"
    assert np.std(orders["e_fact"]) > 0.05
    assert all(row["share"] <= row["markov_bound"] for row in orders["tail"])
    assert orders["tail"][0]["threshold"] == pytest.approx(result["dependence"].value)
