import math

import numpy as np
import pytest
import torch

import harness
from harness.estimators.monte_carlo.replays import double_replays
from harness.results.true_error import true_error
from harness.run import Run
from tests.support import keywords

RECORDS = {
    "target": harness.Records(np.random.default_rng(0).integers(3, size=(20, 8)), 3),
    "denoiser": harness.wrap(lambda ids: torch.eye(4)[ids.roll(1, 1)], mask_id=3),
}


def replayed(config, replays, estimator="monte_carlo"):
    return harness.evaluate(estimator={"name": estimator, "replays": replays}, examples=0, **config)


@pytest.mark.parametrize("overrides", ["", "planner.block_length=3 given.prefix=1 tokens.temperature=0.8"])
def test_the_bound_on_sampled_confidence_tightens_to_the_exact_value(overrides):
    config = keywords(f"target=hmm target.length=6 steps=3 planner=sampled_confidence samples=1500 {overrides}")
    exact, (loose, tight) = harness.evaluate(**config), (replayed(config, count) for count in (1, 16))
    for name in ("kl", "nll"):
        assert loose[name].kind == tight[name].kind == "upper_bound"
        assert loose[name].value > tight[name].value == pytest.approx(exact[name].value, abs=3 * tight[name].stderr)
    assert "not applicable" in tight.unavailable["kl_joint"]


def test_the_extrapolated_floor_holds_while_the_bound_is_far_above_the_truth():
    """Sixteen independent pairs of equal bits: kl is minus the log of the mean of 2^-(pairs revealed together)."""
    config = {"target": {"name": "blocks", "length": 32, "block_size": 2}, "steps": 2, "samples": 300}
    # Of the first 16 positions, 2j make whole pairs; so do as many of the second 16.
    orders = [math.comb(16, j) * math.comb(16 - j, j) * 2 ** (16 - 2 * j) for j in range(9)]
    truth = -math.log(sum(count * 4.0**-j for j, count in enumerate(orders)) / math.comb(32, 16))
    error = true_error(replayed(config, 4))
    assert (error.low.source, error.falling, error.replays) == ("extrapolated", True, 4)
    assert truth / 2 < error.low.quantity.value < truth < error.high.quantity.interval()[0]


@pytest.mark.parametrize("planner", ["random", "sampled_confidence"])
@pytest.mark.parametrize("known", [True, False])
def test_adding_replays_gives_the_run_that_had_them_from_the_start(planner, known):
    config = {"planner": planner, "steps": 3, "samples": 20} | (
        {"target": {"name": "hmm", "length": 8}} if known else RECORDS
    )
    grown, whole = replayed(config, 1), replayed(config, 4)
    assert true_error(grown).falling is None
    for _ in range(2):
        double_replays(Run.of(config | {"batch_size": 7}).problem()[0], grown)
    for name in ("nll", "nll_marginal", "nll_replays", "nll_halves", *["kl"] * known):
        assert grown.per_sample[name] == pytest.approx(whole.per_sample[name])
    ours, theirs = true_error(grown), true_error(whole)
    assert (ours.metric, ours.replays, ours.falling) == ("kl" if known else "nll", 4, theirs.falling)
    assert ours.high.quantity.value == pytest.approx(theirs.high.quantity.value, abs=0.3 * known + 1e-9)


def test_replays_are_not_added_to_other_sequences():
    result = replayed(RECORDS | {"samples": 10}, 1)
    with pytest.raises(harness.HarnessError, match="sequences have changed"):
        double_replays(Run.of(RECORDS | {"samples": 12}).problem()[0], result)
