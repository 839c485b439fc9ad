import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

import harness
from harness.conformance.kit import CHECKS, run_checks
from harness.core.registry import REGISTRY

harness.load_plugins()
SHIPPED = [entry.name for entry in REGISTRY.entries("planner")]


@pytest.mark.parametrize("name", SHIPPED)
def test_every_shipped_planner_conforms(name):
    variants = [{}] if name in ("oracle", "p2", "remdm") else [{"block_length": 4}]
    variants += [{"score_noise": 0.5}] * (name in ("confidence", "halton", "sampled_confidence"))
    for options in variants:
        outcomes = run_checks(harness.make("planner", name, **options))
        others = {outcome.name: (outcome.status, outcome.detail) for outcome in outcomes if outcome.status != "passed"}
        no_law = {"law": ("skipped", "it has no law(), so it is evaluated by Monte Carlo only")}
        assert others == (no_law if name.startswith("lookahead") else {})


def first(step):
    return step.top(-step.offsets.double(), 1)


class Faulty(harness.Planner):
    def select(self, step):
        return self.rule(step)


def faulty(rule, **traits):
    return type("Culprit", (Faulty,), {"rule": staticmethod(rule), **traits})()


def scribble(step):
    chosen = first(step)
    step.tokens.numpy()[step.masked.numpy()] = 0
    return chosen


def peek(step):
    return step.top(step._inputs.predict().confidence, 1)


class MovingScores(harness.ScorePlanner):
    fixed_scores = True

    def score(self, step):
        return step.prediction.confidence


class WrongLaw(harness.Planner):
    random = True

    def select(self, step):
        return first(step) | (step.candidates & (step.uniform() < 0.5))

    def law(self, step):
        return harness.Choices.independent(torch.where(first(step), 1.0, 0.4 * step.candidates))


class KeepsOnSelf(harness.ScorePlanner):
    def score(self, step):
        now = step.prediction.confidence
        change = now - self.before if step.index else now
        self.before = now
        return change


class Threaded(harness.Planner):
    """A thread does not inherit the meter."""

    def prepare(self, sampler):
        self.denoiser = sampler.denoiser
        return self

    def select(self, step):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(self.denoiser.predict, step._inputs.state, step.masked).result()
        return first(step)


class RelativeDraws(harness.DrawPlanner):
    def score_draws(self, step, draws):
        return -(draws.log_prob - draws.at(step.prediction.log_prob(step.drawn).roll(1, 1))).abs()


class NeedsExactness(harness.ScorePlanner):
    def prepare(self, sampler):
        self.temperature = sampler.denoiser.inner.exact and 1.0
        return self

    def score(self, step):
        return step.prediction.confidence * (1 / self.temperature)


GLOBAL = {}


def keeps_globally(step):
    GLOBAL["total"] = step.prediction.confidence + (GLOBAL["total"] if step.index else 0)
    return step.top(GLOBAL["total"], 1)


PRIVATE = np.random.default_rng(0)
FAULTS = [
    ("legal", faulty(lambda step: first(step) | ~step.masked)),
    ("legal", faulty(lambda step: step.masked[0])),
    ("legal", faulty(lambda step: step.masked.float())),
    ("legal", faulty(first, takes="sizes")),
    ("legal", faulty(lambda step: step.top(step.masked / 0 * 0, 1))),
    ("finishes", faulty(lambda step: torch.zeros_like(step.masked))),
    ("finishes", faulty(lambda step: step.candidates & (step.prediction.confidence > 0.34))),
    ("finishes", faulty(first, takes="steps")),
    ("unchanged", faulty(lambda step: step.masked.logical_and_(first(step)))),
    ("unchanged", faulty(scribble)),
    ("seeded", faulty(lambda step: step.top(torch.rand(step.masked.shape), 1), random=True)),
    ("seeded", faulty(lambda step: step.top(step.offsets * (random.random() - 0.5), 1))),
    ("seeded", faulty(lambda step: step.top(torch.tensor(PRIVATE.random(step.masked.shape)), 1), random=True)),
    ("independent", faulty(lambda step: step.top(step.prediction.confidence.mean(0).expand(step.masked.shape), 1))),
    ("independent", faulty(lambda step: step.top(step.uniform()[:1].expand(step.masked.shape), 1), random=True)),
    ("prompts", faulty(lambda step: torch.arange(step.masked.shape[1]).expand_as(step.masked) == step.index)),
    (
        "single",
        faulty(lambda step: step.top(step.prediction.entropy - step.prediction.entropy[:, 1:].amax(1, True), 1)),
    ),
    ("traits", faulty(lambda step: step.top(step.uniform(), 1))),
    ("traits", faulty(lambda step: step.top(torch.tensor(PRIVATE.random(step.masked.shape)), 1))),
    ("traits", faulty(lambda step: step.top(step.prediction.entropy, 1), reads="nothing")),
    ("traits", faulty(peek, reads="nothing")),
    ("traits", faulty(lambda step: step.top(step.drawn.double(), 1))),
    ("traits", faulty(first, random=True)),
    ("traits", MovingScores()),
    ("law", WrongLaw()),
    ("memory", KeepsOnSelf()),
    ("memory", faulty(keeps_globally)),
    ("memory", faulty(lambda step: step.memory.update(seen=torch.zeros(1)) or first(step), remembers=True)),
    ("counted", Threaded()),
    ("draws", RelativeDraws()),
    ("network", NeedsExactness()),
    ("replay", faulty(lambda step: step.top(torch.tensor(PRIVATE.random(step.masked.shape)), 1), random=True)),
    ("traits", faulty(lambda step: step.top(step.probe(first(step), step.prediction.argmax).entropy, 1))),
    ("traits", faulty(lambda step: step.top(step.attention.sum(1), 1))),
    ("traits", faulty(lambda step: step.top(step.hidden.sum(2), 1), sees=("attention",))),
    ("traits", faulty(lambda step: step.memory.clear() or first(step))),
    ("traits", faulty(lambda step: harness.Move(first(step), step.prediction.argmax))),
    ("traits", faulty(lambda step: harness.Move(first(step), remask=step.revisable))),
    ("traits", faulty(lambda step: harness.Move(first(step), law=step.prediction))),
    ("legal", faulty(lambda step: harness.Move(step.generate if step.index else first(step)))),
    ("legal", faulty(lambda step: harness.Move(first(step), step.offsets + 3), chooses_tokens=True)),
    ("legal", faulty(lambda step: step.top(step.probe(first(step), step.tokens).entropy, 1), probes=True)),
    ("finishes", faulty(lambda step: harness.Move(first(step), remask=step.revisable), remasks=True)),
    ("finishes", faulty(lambda step: harness.Move(step.generate), overwrites=True)),
]


@pytest.mark.parametrize(("check", "planner"), FAULTS, ids=[check for check, _ in FAULTS])
def test_each_check_can_fail(check, planner):
    with pytest.raises(AssertionError, match=f"(?m)^{check}: "):
        harness.check_planner(planner)


def test_every_check_has_a_faulty_planner():
    assert {check for check, _ in FAULTS} == set(CHECKS)


@pytest.mark.parametrize("estimator", ["exact", "monte_carlo"])
@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda step: torch.zeros_like(step.masked), "stalled"),
        (lambda step: step.masked[:, :1], "must return a boolean mask of shape"),
    ],
)
def test_the_loop_stops_a_faulty_planner_by_name(rule, message, estimator):
    with pytest.raises(harness.HarnessError, match=f"planner=Culprit {message}"):
        harness.evaluate({"name": "markov", "length": 4}, planner=faulty(rule), estimator=estimator)


def test_a_random_planner_without_a_law_falls_back_to_sampling():
    planner, target = faulty(lambda step: step.top(step.uniform(), 2), random=True), {"name": "markov", "length": 4}
    result = harness.evaluate(target, planner=planner)
    assert result["kl"].kind == "upper_bound"
    assert "no exact law" in result.unavailable["tv"]
    with pytest.raises(harness.HarnessError, match="no exact law"):
        harness.evaluate(target, planner=planner, estimator="exact")


def test_a_planner_never_sees_a_hidden_token():
    seen = []

    def note(step):
        seen.extend(step.tokens[step.masked].tolist())
        return first(step)

    harness.evaluate({"name": "markov", "length": 4}, planner=faulty(note))
    assert set(seen) == {-1}


def test_a_threshold_that_nothing_clears_still_finishes():
    result = harness.evaluate({"name": "parity", "length": 6}, planner={"name": "threshold", "tau": 1.0})
    assert (result["calls"].value, result["kl"].value) == (6, 0)


def test_history_stays_with_its_row_when_steps_are_empty():
    class Steadiest(harness.ScorePlanner):
        history = 1

        def score(self, step):
            return -step.prediction.kl(step.history[0]) if step.history else step.prediction.confidence

    config = {"target": "mixture", "planner": Steadiest, "schedule": "binomial", "steps": 40, "samples": 12}
    assert harness.sample(**config) == harness.sample(batch_size=1, **config)
