"""Combinations in which a number is easily mislabelled."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch

import harness
from tests.support import assert_within_error, keywords


def uniform_model(vocab_size):
    return harness.wrap(lambda ids: torch.zeros(*ids.shape, vocab_size), mask_id=vocab_size)


def test_a_profile_with_a_jump_is_measured_at_every_level_or_says_how_unsure_it_is():
    config = {
        "target": {"name": "reed_solomon", "length": 64, "dimension": 26},
        "given": {"prefix": 1},
        "estimator": "profile",
        "samples": 4,
    }
    truth = 7 * math.log(67)
    assert harness.evaluate(**config)["e_fact"].value == pytest.approx(truth)
    coarse = harness.evaluate(profile={"levels": 8}, **config)
    assert coarse["e_fact"].value != pytest.approx(truth)
    assert_within_error(coarse["e_fact"], truth)
    assert "interpolated" in coarse["e_fact"].note
    assert "kl" in coarse.unavailable


def test_held_out_records_stay_held_out_from_result_to_result():
    records = harness.Records(np.random.default_rng(0).integers(4, size=(40, 12)), 4)
    config = {"target": records, "denoiser": uniform_model(4), "steps": 3}
    results = [harness.evaluate(schedule="optimal", **config)]
    for folder in "ab":
        results.append(harness.evaluate(schedule={"name": "file", "path": results[-1].save(folder)}, **config))
    assert [result.details["samples"] for result in results] == [20] * 3


def test_the_mean_over_orders_has_an_honest_error():
    config = {"target": {"name": "gaussian", "length": 16}, "steps": 4, "samples": 50}
    truth = harness.evaluate(estimator="profile", **config)["e_fact"].value
    for seed in range(4):
        result = harness.evaluate(
            planner="fixed_order", estimator={"name": "orders", "orders": 30}, seed=seed, **config
        )
        assert_within_error(result["e_fact_over_orders"], truth)


def test_match_steps_says_what_it_could_and_could_not_do():
    config = {"target": {"name": "markov", "length": 8}, "steps": 2, "match_steps": True}
    slow = harness.evaluate(planner={"name": "threshold", "tau": 0.99, "block_length": 2}, **config)
    assert any("takes 4 calls: over steps=2" in notice for notice in slow.notices)
    assert slow.labels["planner"] == "threshold(block_length=2, tau=tuned)"
    fixed = harness.evaluate(planner="dilated", **config)
    assert any("no option for match_steps" in notice for notice in fixed.notices)
    assert (fixed.details["regret_steps"], fixed["regret"].value >= 0) == (3, True)


def test_a_costly_profile_is_not_enumerated_unasked():
    result = harness.evaluate({"name": "hmm", "length": 8, "vocab_size": 8}, estimator="monte_carlo", samples=10)
    assert (result.profile, result["dependence"].kind) == (None, "estimate")
    rng = np.random.default_rng(0)
    Path("words.txt").write_text(
        "\n".join("".join(rng.choice(list("abcdefghijklmnopqrstuvwxyz"), 5)) for _ in range(300))
    )
    assert (
        harness.evaluate({"name": "empirical", "data": "words.txt"}, planner="confidence")["dependence"].kind == "exact"
    )


def test_samples_that_all_agree_do_not_refute_a_theorem():
    overrides = "target=markov target.length=8 target.stay=0.99999 planner=left_to_right steps=1 estimator=monte_carlo"
    assert harness.evaluate(**keywords(overrides)).bounds["worst_case_dependence"].holds


def test_tables_of_different_shapes_differ():
    weights = np.random.default_rng(0).random(2**14)
    first, second = (harness.make("target", "table", weights=weights.reshape(shape)) for shape in ([2] * 14, [4] * 7))
    assert first.identity() != second.identity()


def test_steps_are_exact_only_if_no_record_could_differ():
    records = harness.Records([[1] * 10] * 95 + [[1, 2]] * 5, 4)
    kinds = [
        harness.evaluate(records, denoiser=uniform_model(4), steps=steps, samples=8)["steps"].kind for steps in (2, 8)
    ]
    assert kinds == ["exact", "estimate"]


@pytest.mark.parametrize(
    "overrides",
    [
        "planner=p2 schedule=geometric",
        "planner=klass schedule=binomial steps=200",
        "planner=confidence planner.score_noise=0.00000001 steps=3",
    ],
)
def test_unusual_pairs_run(overrides):
    config = keywords(f"target=markov target.length=5 {overrides}")
    sampled = harness.evaluate(estimator={"name": "monte_carlo", "replays": 1}, samples=400, **config)
    assert 1 <= sampled["steps"].value <= 5
    if "klass" not in overrides:
        assert_within_error(sampled["steps"], harness.evaluate(estimator="exact", **config)["steps"].value)


def test_what_has_no_effect_is_said():
    result = harness.evaluate(
        **keywords("target=markov target.length=3 planner=fixed_order planner.partition=[[0],[2,1]] schedule=geometric")
    )
    assert any("schedule=geometric has no effect" in notice for notice in result.notices)
    with pytest.raises(harness.HarnessError, match="discrete target"):
        harness.evaluate("gaussian", planner="entropy_bounded")
    assert "profile.samples had no effect" in harness.evaluate(profile={"samples": 8}, samples=2).notices[-1]
    assert "planner=margin had no effect" in harness.profile(planner="margin").notices[-1]
