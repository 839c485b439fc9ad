import pytest

import harness
from harness.estimators import match_steps
from tests.support import keywords


class Bumpy(harness.Planner):
    """Slowest in the middle of its knob's range, and fast at both ends."""

    reads = "nothing"
    knob = ("x", 0.0, 1.0)
    x: float = 0.0

    def select(self, step):
        return step.top(-step.offsets.double(), 1 + round(11 * abs(self.x - 0.7) / 0.7))


@pytest.mark.parametrize("seed", range(4))
def test_the_choice_holds_on_the_scored_sequences(seed, monkeypatch):
    monkeypatch.setattr(match_steps, "_CHEAP", match_steps._COSTLY)
    config = keywords(f"target=mixture target.length=24 planner=threshold steps=6 samples=200 seed={seed}")
    result = harness.evaluate(match_steps=True, **config)
    assert 5 < result["calls"].value <= 6
    chosen = {"option": "tau", "value": result.config["planner"]["tau"], "calls": result["calls"].value}
    assert result.details["match_steps"] == chosen


def test_calls_need_not_be_monotone_in_the_knob():
    result = harness.evaluate({"name": "markov", "length": 12}, planner=Bumpy(), steps=6, match_steps=True)
    assert result["calls"].value == 6


def test_a_planner_with_several_calls_a_step_gets_fewer_steps():
    config = keywords("target=markov target.length=16 planner=lookahead samples=20 estimator=monte_carlo")
    result = harness.evaluate(steps=12, match_steps=True, **config)
    steps = result.details["match_steps"]["value"]
    assert result["calls"].value <= 12 < harness.evaluate(steps=steps + 1, **config)["calls"].value
    assert (result["steps"].value, result.config["steps"]) == (steps, 12)
