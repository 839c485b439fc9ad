"""Cases in which a plain mean and its spread mislead."""

import math

import numpy as np
import pytest

import harness
from benchmarks.coverage import rare_fourth_token
from harness.estimators.monte_carlo.entropy_form import blend
from harness.estimators.monte_carlo.kl_lower import kl_lower_bound
from harness.results.scores import scores_of
from tests.support import assert_within_error, keywords

MONTE_CARLO = {"estimator": "monte_carlo", "examples": 0}


@pytest.mark.parametrize("given", [{}, {"prefix": 1}])
def test_the_entropy_form_sees_sequences_that_were_not_drawn(given):
    config = {"target": {"name": "markov", "length": 12, "stay": 0.9999}, "planner": "threshold", "given": given}
    exact = harness.evaluate(estimator="exact", **config)
    result = harness.evaluate(samples=64, **config, **MONTE_CARLO)
    assert result.per_sample["kl"].mean() < exact["kl"].value / 4
    for name in ("kl", "e_fact", "nll"):
        assert result[name].value == pytest.approx(exact[name].value, rel=1e-3)
        assert (result[name].kind, result[name].stderr > 0) == ("estimate", True)


def test_the_blend_is_unbiased_and_no_noisier_than_the_log_ratio():
    for steps, gain in ((3, 3.0), (9, 0.99)):
        config = keywords(f"target=hmm target.length=10 planner=confidence denoiser=tempered steps={steps}")
        exact, result = harness.evaluate(**config), harness.evaluate(**config, **MONTE_CARLO)
        for name in ("kl", "e_learn", "e_fact", "nll"):
            assert_within_error(result[name], exact[name].value)
        assert result.per_sample["kl"].std() > gain * scores_of(result, "kl").std()
        assert result["kl"].value == pytest.approx(result["e_learn"].value + result["e_fact"].value)


def test_a_calm_log_ratio_is_used_only_if_it_agrees_with_the_entropy_form():
    steady = np.random.default_rng(0).normal(1, 0.5, 100)
    assert blend(np.full(100, 1.0), steady) == pytest.approx(1.0)
    assert blend(np.full(100, 0.1), steady) == pytest.approx(steady)


def test_kl_lower_does_not_overshoot_where_the_sampler_is_rarely_seen():
    rng, covered = np.random.default_rng(0), []
    for _ in range(200):
        theirs = np.where(rng.random(1000) < 2**-7, -math.log(2), -math.inf)
        bound = kl_lower_bound(np.full((1000, 1), -math.log(2)), theirs[:, None])
        covered.append(3.5 < bound.value <= 7 * math.log(2) + 2 * bound.stderr)
    assert np.mean(covered) > 0.97


def test_kl_lower_stays_below_the_upper_bound():
    result = harness.evaluate(
        {"name": "blocks", "length": 32, "block_size": 32}, steps=4, estimator={"name": "auto", "replays": 2}
    )
    assert 4 < result["kl_lower"].value <= result["kl"].value == pytest.approx(7 * math.log(2))


@pytest.mark.parametrize("overrides", ["target=markov planner=remdm", "target=hmm planner=p2"])
def test_planners_that_remask_get_a_useful_floor(overrides):
    config = keywords(f"{overrides} target.length=6 steps=3")
    truth, floor = (
        harness.evaluate(**config)["kl"].value,
        harness.evaluate(samples=3000, **config, **MONTE_CARLO)["kl_lower"],
    )
    assert truth / 2 < floor.value < truth + 3 * floor.stderr


@pytest.mark.parametrize("planner", ["left_to_right", "random", "sampled_confidence"])
def test_truncation_is_proved_infinite_from_the_predictions(planner, tmp_path):
    config = {"target": rare_fourth_token(tmp_path), "planner": planner, "steps": 2, "samples": 16, "examples": 0}
    result = harness.evaluate(tokens={"top_k": 3}, estimator={"name": "auto", "replays": 2}, **config)
    assert np.isfinite(result.per_sample["nll"]).all()
    assert [(result[name].value, result[name].kind) for name in ("kl", "nll")] == [(math.inf, "exact")] * 2
    assert math.isfinite(harness.evaluate(tokens={"top_k": 4}, **config)["kl"].value)


def test_a_cut_that_another_order_avoids_proves_nothing():
    config = keywords("target=markov target.length=3 steps=2 schedule=binomial tokens.top_p=0.8")
    assert math.isfinite(harness.evaluate(**config)["kl"].value)
    sampled = harness.evaluate(samples=50, **config, **MONTE_CARLO)["kl"]
    assert (sampled.value, sampled.kind) == (math.inf, "upper_bound")


def test_calls_are_exact_only_if_no_sequence_could_take_others():
    config = {"target": {"name": "markov", "length": 8, "stay": 0.9999}, "steps": 2, "samples": 8} | MONTE_CARLO
    fixed, paced = (harness.evaluate(planner=name, **config) for name in ("confidence", "threshold"))
    for name, count in (("calls", 2), ("rounds", 2), ("tokens_processed", 16)):
        assert fixed[name] == harness.Quantity.exact(count)
        assert (paced[name].value, paced[name].kind, paced[name].stderr > 0) == (count, "estimate", True)
    assert fixed["seconds"].value > 0


def test_the_spread_of_random_orders_does_not_hide_rare_sequences():
    """Three seeds in four draw no sequence that ever changes its token."""
    config = {"target": {"name": "markov", "length": 10, "stay": 0.999}, "given": {"prefix": 1}, "steps": 3}
    exact = harness.evaluate(estimator="exact", **config)
    for seed in range(8):
        result = harness.evaluate(estimator={"name": "monte_carlo", "replays": 1}, samples=32, seed=seed, **config)
        for name in ("e_fact", "nll", "dependence"):
            low, high = result[name].interval()
            assert low <= exact[name].value <= high < low + 1
