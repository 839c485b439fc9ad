import math
from pathlib import Path

import numpy as np
import pytest

import harness
from harness.core.schedule import RandomSchedule
from harness.results.profile import Profile
from harness.sampling.pacing import Pacing
from tests.support import REFERENCE_TABLE, assert_within_error, keywords

FIXED = ["uniform", "cosine", "exponential", "power", "data_driven", "optimal", "tc", "dtc"]
PROFILES = {
    "flat": np.zeros,
    "stepped": lambda length: (np.arange(length) >= length // 2) * 1.0,
    "noisy": lambda length: np.random.default_rng(length).normal(size=length),
}


@pytest.mark.parametrize("name", FIXED)
@pytest.mark.parametrize("shape", PROFILES)
def test_exactly_k_non_empty_steps_that_sum_to_n(name, shape):
    for length in (1, 2, 3, 7, 20):
        schedule = harness.make("schedule", name).fit(lambda length=length: Profile(PROFILES[shape](length)))
        for steps in range(1, length + 1):
            sizes = schedule.step_sizes(length, steps)
            assert (len(sizes), sum(sizes)) == (steps, length)
            assert min(sizes) >= 1


def test_blocks_share_the_steps_and_no_step_crosses_one():
    for length in range(1, 20):
        for block in range(1, length + 2):
            for steps in range(math.ceil(length / block), length + 1):
                sizes = Pacing(harness.make("schedule", "uniform"), steps, block).fixed_sizes(length)
                assert len(sizes) == steps
                assert set(range(block, length, block)) | {length} <= set(np.cumsum(sizes))
    assert Pacing(harness.make("schedule", "uniform"), 8, 32).fixed_sizes(128) == [16] * 8


@pytest.mark.parametrize("schedule", ["binomial", "geometric"])
def test_random_sizes_finish_each_block_first(schedule):
    for each in harness.sample(
        {"name": "markov", "length": 10}, planner={"name": "confidence", "block_length": 4}, schedule=schedule, steps=6
    ):
        order = each["order"]
        assert max(order[:4]) < min(order[4:8]) <= max(order[4:8]) < min(order[8:])


@pytest.mark.parametrize(
    "overrides",
    [
        "schedule=geometric schedule.p=0.3",
        "schedule=binomial schedule.noise=cosine_md4 steps=7",
        "schedule=cosine steps=3",
    ],
)
def test_lemma_6_agrees_with_the_sum_over_states_and_with_sampling(overrides):
    config = keywords(overrides)
    exact, lemma = (harness.evaluate(REFERENCE_TABLE, estimator=name, **config) for name in ("exact", "profile"))
    for name in ("e_fact", "nll", "steps", "dependence"):
        assert lemma[name].value == pytest.approx(exact[name].value, abs=1e-10)
    long = config | {"target": {"name": "markov", "length": 150}, "samples": 300}
    sampled, lemma = (
        harness.evaluate(estimator=name, **long) for name in ({"name": "monte_carlo", "replays": 1}, "profile")
    )
    for name in ("e_fact", "steps"):
        assert_within_error(sampled[name], lemma[name].value)


@pytest.mark.parametrize("name", ["geometric", "binomial"])
def test_a_random_schedule_needs_only_its_size_law(name):
    schedule = harness.make("schedule", name)
    assert RandomSchedule.context_weights(schedule, 9, 4) == pytest.approx(schedule.context_weights(9, 4))
    assert RandomSchedule.mean_steps(schedule, 9, 4) == pytest.approx(schedule.mean_steps(9, 4))


def test_optimal_solves_parity_in_two_steps():
    result = harness.evaluate({"name": "parity", "length": 100}, schedule="optimal", steps=2, samples=50)
    assert (result.sizes, result["e_fact"].value, result["kl"]) == ([99, 1], 0, harness.Quantity(0.0))


def test_a_tolerance_gives_the_fewest_steps():
    config = {"target": {"name": "markov", "length": 64}, "estimator": "profile"}
    result = harness.evaluate(schedule={"name": "optimal", "tolerance": 0.5}, **config)
    steps = len(result.sizes)
    assert (
        result["e_fact"].value <= 0.5 < harness.evaluate(schedule="optimal", steps=steps - 1, **config)["e_fact"].value
    )
    assert result.config["steps"] == steps
    assert harness.profile(config["target"], profile={"tolerance": 0.5}).sizes == result.sizes


@pytest.mark.parametrize(("schedule", "target"), [("tc", "parity"), ("dtc", "gaussian")])
def test_correlation_schedules_keep_their_guarantee_in_few_steps(schedule, target):
    result = harness.evaluate(
        {"name": target, "length": 512}, schedule={"name": schedule, "tolerance": 0.3}, estimator="profile", examples=0
    )
    assert result["e_fact"].value <= 0.3
    assert len(result.sizes) < 80


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("schedule=explicit schedule.sizes=[1,2]", "sum to 3.*32"),
        ("schedule=explicit schedule.sizes=[0,32]", "positive"),
        ("schedule=explicit", "schedule.sizes must be set"),
        ("schedule=explicit schedule.sizes=[10,22] planner=random planner.block_length=16", "cross the end of a block"),
        ("planner=random planner.block_length=4 steps=4", "8 blocks, more than steps=4"),
        ("schedule=geometric schedule.p=0", "above 0 and at most 1"),
        ("schedule=geometric schedule.p=1.5", "above 0 and at most 1"),
        ("schedule=exponential schedule.xi=-1", "above -1"),
        ("schedule=binomial schedule.noise=cosine", "one of linear, cosine_md4, cosine_mdlm"),
        ("schedule=file schedule.path=absent.json", "does not exist"),
        ("schedule=file schedule.path=newer.json", "upgrade mdm-harness"),
        ("steps=0", "steps must be at least 1"),
        ("steps=true", "steps must be int"),
        ("planner=confidence estimator=profile", "uniformly random order"),
        ("device=abacus", "device=abacus cannot be used"),
        ("given.prefix=32", "nothing to generate"),
    ],
)
def test_bad_input(overrides, message):
    Path("newer.json").write_text('{"format": 2}')
    with pytest.raises(harness.HarnessError, match=message):
        harness.evaluate(**keywords(overrides))


def test_limits_follow_the_curve_unless_its_cut_points_were_moved():
    config = {"target": {"name": "markov", "length": 200}, "estimator": "profile", "examples": 0}
    assert harness.evaluate(steps=80, **config).details["asymptotic"]["schedule_constant"] == pytest.approx(1)
    assert harness.evaluate(steps=200, schedule="cosine", **config).details["asymptotic"][
        "theorem_15"
    ] == pytest.approx(0)


@pytest.mark.parametrize(
    ("schedule", "steps", "sizes"),
    [("llada", 6, [3, 3, 3, 3, 2, 2]), ("dream", 4, [3, 4, 4, 5]), ("dream", 16, [1] * 14 + [2])],
)
def test_the_published_loops_sizes(schedule, steps, sizes):
    result = harness.evaluate({"name": "markov", "length": 16}, schedule=schedule, steps=steps, estimator="profile")
    assert result.sizes == sizes
