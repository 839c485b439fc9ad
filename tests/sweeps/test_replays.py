import numpy as np
import pytest
import torch

import harness
from harness.estimators.monte_carlo import estimator
from harness.results.record import RunRecord
from harness.results.true_error import true_error
from harness.run import Run
from harness.sweeps.replays import tighten

CHAINS = np.cumsum(np.random.default_rng(0).random((40, 12)) < 0.1, 1) % 2


def neighbours(ids):
    votes = torch.eye(3)[ids]
    return 2 * (votes.roll(1, 1) + votes.roll(-1, 1))


@pytest.fixture
def sweep(tmp_path, monkeypatch):
    """Runs on records, with one replay each, as a costly model gets."""
    monkeypatch.setattr(estimator, "_MOST_REPLAYS", 1)
    shared = {"target": harness.Records(CHAINS, 2), "denoiser": harness.wrap(neighbours, mask_id=2), "steps": 3}

    def run(budget, **samplers):
        configs = {tmp_path / name: shared | sampler for name, sampler in samplers.items()}
        records = {folder: RunRecord(folder.name, harness.evaluate(**each)) for folder, each in configs.items()}
        changed = tighten(records, lambda folder: Run.of(configs[folder]), None, budget)
        return {folder.name: harness.Result.load(folder) for folder in changed}

    return run


def test_an_open_order_gets_replays_within_the_budget(sweep, capsys):
    changed = sweep(500, random={}, halton={"planner": "halton"})
    assert list(changed) == ["random"]
    result = changed["random"]
    assert true_error(result).replays == result.details["true_error"]["replays"] == 4
    assert result["nll_marginal"].value < result["nll"].value
    said = " ".join(capsys.readouterr().err.split())
    assert "added 360 calls of a budget of 500" in said
    assert "raise replay_budget" in said


@pytest.mark.parametrize(
    ("budget", "random", "rival"),
    [(0, {}, "halton"), (500, {}, "left_to_right"), (500, {"estimator": {"name": "auto", "replays": 2}}, "halton")],
    ids=["no budget", "a clear order", "replays that the user set"],
)
def test_what_is_left_alone(sweep, budget, random, rival):
    assert not sweep(budget, random=random, rival={"planner": rival})
