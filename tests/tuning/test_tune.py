"""The search, from Python."""

from itertools import combinations

import numpy as np
import pytest
import torch

import harness
from harness.tuning.best import load_config
from harness.tuning.tune import tune
from tests.support import FIXTURES

HMM = {"name": "hmm", "length": 6}
FEW = ["confidence", "halton", "threshold"]


class Watched:
    """A model of a sticky chain that is too sure of itself, and keeps the states that it is shown."""

    def __init__(self):
        self.states, self.stop_after = [], None

    def __call__(self, ids):
        if self.stop_after is not None and len(self.states) >= self.stop_after:
            raise KeyboardInterrupt
        self.states += ids.tolist()
        place = torch.arange(ids.shape[1])
        pull = 0.5 ** (place[:, None] - place).abs()
        vote = 6 * ((ids == 1).float() - (ids == 0).float()) @ pull
        return torch.stack([-vote / 2, vote / 2, torch.zeros_like(vote)], 2)


def chains(count=240):
    drawn = harness.sample({"name": "markov", "length": 20, "stay": 0.8}, steps=20, samples=count, seed=5)
    return harness.Records([each["tokens"][: 18 + index % 3] for index, each in enumerate(drawn)], 2)


def test_it_finds_the_best_of_a_full_grid_and_its_regret():
    tuned = tune(HMM, steps=3, planner="confidence", tune={"planners": FEW, "calls": 10**5}, samples=16)
    grid = [
        harness.evaluate(
            HMM, planner=planner, schedule={"name": "explicit", "sizes": np.diff([0, *cuts, 6])}, samples=2
        )
        for planner in ("confidence", "halton")
        for cuts in combinations(range(1, 6), 2)
    ]
    kl, found = tuned.result["kl"].value, tuned.result.details["tuning"]
    assert kl <= min(each["kl"].value for each in grid) + 1e-12
    assert tuned.result["calls"].value <= 3
    gains = {row["name"]: row["gain"]["value"] for row in found["baselines"]}
    others = {"current": {"planner": "confidence"}, "oracle": {"planner": "oracle"}}
    others["llada"] = {"planner": "sampled_confidence", "schedule": "llada"}
    for name, config in others.items():
        assert gains[name] == pytest.approx(harness.evaluate(HMM, steps=3, samples=2, **config)["kl"].value - kl)
    assert harness.evaluate(**load_config(tuned.save("out"))).metrics == tuned.result.metrics


def test_on_records_it_keeps_to_its_calls_and_reports_on_others():
    model, records = Watched(), chains()
    config = {"denoiser": harness.wrap(model, mask_id=2), "planner": "confidence", "steps": 4, "samples": 80}
    tuned = tune(records, tune={"calls": 4000}, examples=0, **config)
    found = tuned.result.details["tuning"]
    # Equal states in a batch are run once, so the model sees fewer than are counted.
    assert found["search_calls"] <= 4000 and 0.6 * found["calls"] < len(model.states) <= found["calls"]
    assert tuned.run.tokens.temperature > 1
    assert "no error" in found["skipped"]["p2"]
    again, before = harness.evaluate(records, **config | tuned.sampler), harness.evaluate(records, **config)
    assert again["nll"] == tuned.result["nll"]
    current = found["baselines"][0]
    assert current["verdict"] == "better"
    assert current["value"]["value"] == pytest.approx(before["nll"].value)


def test_the_report_takes_one_run_of_each_sampler():
    records, estimator = chains(), {"name": "monte_carlo", "replays": 1}
    config = {"denoiser": harness.wrap(Watched(), mask_id=2), "steps": 4, "samples": 40, "estimator": estimator}
    found = tune(records, planner="confidence", tune={"calls": 800, "planners": ["halton"]}, examples=0, **config)
    details = found.result.details["tuning"]
    assert details["calls"] - details["search_calls"] == 3 * 40 * 4
    llada = harness.evaluate(records, planner="sampled_confidence", schedule="llada", **config)
    assert details["baselines"][1]["value"]["value"] == pytest.approx(llada["nll"].value)
    assert details["baselines"][1]["calls"] == llada["calls"].value


def test_no_held_out_record_reaches_the_search(monkeypatch):
    records, asked = chains(40), []
    sequences = harness.Records.sequences

    def spy(self, request):
        pool = sequences(self, request)
        asked.append((request.seed, pool.digests))
        return pool

    monkeypatch.setattr(harness.Records, "sequences", spy)
    tuned = tune(records, denoiser=harness.wrap(Watched(), mask_id=2), steps=4, tune={"calls": 2000, "planners": FEW})
    scored = {records.records[number].digest for number in tuned.result.per_sample["id"]}
    searched = frozenset().union(*(digests for seed, digests in asked if seed))
    assert len(tuned.result.per_sample["id"]) == 20 and len(searched) > 10
    assert not scored & searched
    assert "not scored" not in " ".join(tuned.result.notices)


def test_an_interrupted_search_resumes_to_the_same_answer(tmp_path):
    model = Watched()

    class Named(harness.Denoiser):
        def predict(self, state, where):
            return harness.Categorical(model(state.tokens)[where][:, :2].double())

    config = {"denoiser": Named, "steps": 4, "samples": 40, "tune": {"calls": 3000, "planners": FEW}}
    whole = tune(chains(), **config).result
    total, model.states, model.stop_after = len(model.states), [], 1200
    assert total == whole.details["tuning"]["calls"]
    with pytest.raises(KeyboardInterrupt):
        tune(chains(), cache=tmp_path, **config)
    model.states, model.stop_after = [], None
    resumed = tune(chains(), cache=tmp_path, **config).result
    assert (resumed.details["tuning"], resumed.metrics) == (whole.details["tuning"], whole.metrics)
    assert len(model.states) < total - 800
    assert not list(tmp_path.glob("tuning/*/*"))


def test_a_tolerance_gives_the_fewest_calls():
    options = {"planners": ["left_to_right"], "tolerance": 0.2, "calls": 10**5}
    result = tune(HMM, planner="left_to_right", tune=options, samples=16).result
    calls = round(result["calls"].value)
    assert result["kl"].value <= 0.2
    fewer = harness.evaluate(HMM, planner="left_to_right", schedule="fitted", steps=calls - 1, samples=2)
    assert fewer["kl"].value > 0.2
    unreachable = tune(
        HMM, denoiser={"name": "tempered", "temperature": 0.01}, tune=options | {"tolerance": 1e-9, "calls": 4000}
    )
    assert "No sampler was clearly within" in " ".join(unreachable.result.notices)


def test_a_task_score_is_maximised():
    """A shuffle of 4 items is valid with probability 3/4 x 1 x 1 at best in 3 steps, with sizes 2, 1, 1."""
    options = {"objective": "accuracy", "planners": ["left_to_right"], "calls": 30_000}
    target = {"name": "permutation", "length": 4}
    result = tune(
        target, planner="left_to_right", schedule={"name": "explicit", "sizes": [1, 1, 2]}, steps=3, tune=options
    ).result
    assert result["accuracy"].value == pytest.approx(0.75, abs=0.05)
    assert result.details["tuning"]["baselines"][0]["gain"]["value"] == pytest.approx(0.25, abs=0.07)


class Weighted(harness.ScorePlanner):
    """A user's rule, which is only good once its weight passes 3."""

    reads = "nothing"
    weight: float = 2.0

    def score(self, step):
        return -step.offsets.double() + 10 * (self.weight > 3) * (step.offsets % 3 == 1)


class Faulty(harness.ScorePlanner):
    def score(self, step):
        raise ZeroDivisionError("on purpose")


def test_a_users_options_are_searched_and_a_faulty_planner_is_named():
    target = {"name": "markov", "length": 6}
    options = {"planners": [Faulty, Weighted], "calls": 20_000}
    tuned = tune(target, planner=Weighted, steps=2, tune=options, samples=16)
    assert tuned.sampler["planner"].weight == 4 or tuned.sampler["planner"].score_noise
    assert tuned.result.details["tuning"]["baselines"][0]["verdict"] == "better"
    assert "on purpose" in tuned.result.details["tuning"]["skipped"]["Faulty"]
    assert "Give planner again" in tuned.as_yaml()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"calls": 10}, "too few"),
        ({"planners": ["confidense"]}, "confidence"),
        ({"objective": "acuracy"}, "acuracy"),
        ({"planners": [Faulty]}, "on purpose"),
        ({"budget": 5}, "Unknown option tune.budget"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(harness.HarnessError, match=message):
        tune(HMM, steps=3, tune={"planners": ["halton"]} | options)


def test_a_best_yaml_of_format_1_still_runs(tmp_path):
    result = harness.evaluate(**load_config(FIXTURES / "best_1.yaml"))
    assert (result.sizes, round(result["kl"].value, 4)) == ([3, 3, 4], 0.0099)
    for text, message in (("format: 2", "upgrade"), ("a: [", "not valid YAML"), ("", "no known format")):
        (tmp_path / "best.yaml").write_text(text)
        with pytest.raises(harness.HarnessError, match=message):
            load_config(tmp_path)
