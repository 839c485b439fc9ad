from pathlib import Path

import numpy as np
import pytest
import torch

import harness
from harness.denoisers.checkpoint import Checkpoint
from harness.run import Run
from harness.training.fit import Training
from harness.training.options import TrainOptions
from tests.support import real_data

CHAIN = {"name": "markov", "length": 6}
SMALL = {
    "updates": 60,
    "width": 16,
    "layers": 1,
    "heads": 2,
    "batch_tokens": 768,
    "learning_rate": 0.01,
    "measurements": 3,
}


def checkpoint(path):
    return {"name": "checkpoint", "path": str(path)}


def test_the_learning_error_falls_and_the_decomposition_holds():
    path = harness.train(CHAIN, train=SMALL)
    first, *_, last = Checkpoint.load(path).header["history"]
    result = harness.evaluate(CHAIN, denoiser=checkpoint(path.parent), steps=3, estimator="exact")
    assert 0 < result["e_learn"].value < 0.1 < 1 < first["e_learn"]
    assert last["e_learn"] < 0.2
    assert result["kl"].value < result["e_learn"].value + result["e_fact"].value
    assert result["e_fact"].value == pytest.approx(harness.evaluate(CHAIN, steps=3)["e_fact"].value)


def test_an_interrupted_run_resumes_to_the_same_weights():
    def interrupt(entry):
        if entry["update"] == 40:
            raise KeyboardInterrupt

    options = SMALL | {"path": "resumed"}
    with pytest.raises(KeyboardInterrupt):
        Training(Run.of({"target": CHAIN}), TrainOptions(**options)).finish(interrupt)
    assert Checkpoint.load(Path("resumed/model.safetensors")).header["updates"] == 20
    assert any("20 of 60" in notice for notice in harness.evaluate(CHAIN, denoiser=checkpoint("resumed")).notices)
    resumed, whole = (Checkpoint.load(harness.train(CHAIN, train=each)) for each in (options, SMALL))
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict())
    assert [entry["update"] for entry in resumed.header["history"]] == [0, 20, 40, 60]
    with pytest.raises(harness.HarnessError, match="is kept"):
        harness.train(CHAIN, train=options, seed=1)


def test_training_for_one_order_learns_that_order():
    sampler = {"planner": {"name": "fixed_order", "seed": 3}, "steps": 3}
    denoiser = checkpoint(harness.train(CHAIN, train=SMALL | {"order": "planner", "updates": 120}, **sampler))
    own, other = (
        harness.evaluate(CHAIN, denoiser=denoiser, **config)["e_learn"].value for config in (sampler, {"steps": 3})
    )
    assert own < 0.03 < other / 2


def test_a_file_is_split_and_training_records_are_never_scored(monkeypatch):
    rng = np.random.default_rng(0)
    Path("data.txt").write_text("\n".join("".join(rng.choice(list("abc"), rng.integers(5, 12))) for _ in range(200)))
    target = {"name": "corpus", "data": "data.txt"}
    path = harness.train(target, train=SMALL | {"updates": 3})
    config = {"denoiser": checkpoint(path), "planner": "confidence", "steps": 3}
    result = harness.evaluate(target, batch_size=1, **config)
    assert 10 <= result.details["samples"] <= 32
    assert result.details["samples"] + len(Checkpoint.load(path).extra["training_records"]) in range(195, 201)
    monkeypatch.setattr("harness.models.network.CPU_PADDING", 1.0)
    assert harness.evaluate(target, **config)["nll"].value == pytest.approx(result["nll"].value, rel=1e-5)
    Path("other.txt").write_text("abba\n")
    with pytest.raises(harness.HarnessError, match=r"target\.vocab="):
        harness.evaluate(target | {"data": "other.txt"}, **config)
    assert (
        harness.evaluate(target | {"data": "other.txt", "vocab": str(path.with_name("vocab.json"))}, **config)[
            "steps"
        ].value
        == 3
    )


def test_a_character_model_beats_the_unigram_model():
    text = Path(real_data("tinyshakespeare.txt")).read_text()[:200_000]
    Path("play.txt").write_text(text)
    shares = np.unique(list(text), return_counts=True)[1] / len(text)
    target = {"name": "corpus", "data": "play.txt", "length": 32}
    path = harness.train(target, train=SMALL | {"updates": 200, "width": 32})
    nll = harness.evaluate(target, denoiser=checkpoint(path), steps=32, samples=100)["nll_per_token"]
    assert nll.value + 4 * nll.stderr < -shares @ np.log(shares) - 0.15


def test_bad_checkpoints_and_targets():
    Path("junk.safetensors").write_text("not a checkpoint")
    with pytest.raises(harness.HarnessError, match="not a whole checkpoint"):
        harness.evaluate(denoiser=checkpoint("junk.safetensors"))
    with pytest.raises(harness.HarnessError, match="discrete target"):
        harness.train("gaussian")
    with pytest.raises(harness.HarnessError, match="reads nothing"):
        harness.train(planner="confidence", train={"order": "planner"})
    path = harness.train(CHAIN, train=SMALL | {"updates": 1})
    with pytest.raises(harness.HarnessError, match="at most 6 positions"):
        harness.evaluate(denoiser=checkpoint(path))
