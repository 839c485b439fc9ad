import pytest
import torch

import harness
from harness.core.registry import REGISTRY
from harness.core.state import State
from tests.sampling.rigs import TABLE, replay, sample, sampler_of
from tests.support import table

harness.load_plugins()
HMM = {"name": "hmm", "length": 7}
CHAIN = {"name": "markov", "length": 6}


@pytest.mark.parametrize("name", [entry.name for entry in REGISTRY.entries("planner")])
def test_a_counting_model_confirms_the_calls_of_every_shipped_planner(name):
    sampler = sampler_of({"name": "hmm", "length": 6, "vocab_size": 3}, name)
    states = sampler.denoiser.states
    assert sampler.setup_calls == sum(map(len, states))
    states.clear()
    trace = sample(sampler, 12)
    assert int(trace.calls.sum()) == sum(map(len, states))
    assert torch.equal(trace.tokens_processed, 6 * trace.calls)
    # Alone, a row's every visit to the model is a round of its own.
    states.clear()
    alone = sample(sampler, 1)
    assert (int(alone.calls), int(alone.rounds)) == (sum(map(len, states)), len(states))
    assert (alone.calls[0], alone.rounds[0]) == (trace.calls[0], trace.rounds[0])


class Stashing(harness.ScorePlanner):
    """Lookahead as it had to be written without probes: through the denoiser that `prepare` gets."""

    extra: int = 3
    only_some: bool = False

    def prepare(self, sampler):
        self.denoiser = sampler.denoiser
        return self

    def score(self, step):
        state = State.of(step.tokens, step.masked)
        if self.only_some:
            state = state.rows((step.tokens[:, 0] != 1).nonzero()[:, 0])
        for _ in range(self.extra if len(state.tokens) else 0):
            self.denoiser.predict(state, state.masked)
        return -step.offsets + 0 * step.prediction.confidence


@pytest.mark.parametrize("estimator", ["exact", "monte_carlo"])
@pytest.mark.parametrize("noise", [0.0, 1.0])
def test_calls_through_the_denoiser_of_prepare_are_counted(estimator, noise):
    result = harness.evaluate(CHAIN, planner=Stashing(score_noise=noise), steps=2, estimator=estimator, samples=20)
    assert [result[name].value for name in ("calls", "rounds", "tokens_processed", "steps")] == [8, 8, 48, 2]
    assert result["seconds"].value > 0


def test_calls_of_unknown_rows_have_the_right_mean_and_are_not_called_exact():
    calls = harness.evaluate(CHAIN, planner=Stashing(extra=1, only_some=True), steps=2, estimator="exact")["calls"]
    assert (calls.kind, calls.value) == ("estimate", pytest.approx(3.5, abs=0.05))


class TwoPasses(harness.Denoiser):
    route: str = "denoiser"

    def load(self):
        self.inner = self.target.own_denoiser().bind(self.target)

    def predict(self, state, where):
        if self.route == "declared":
            harness.report_work(calls=2, rounds=1)
            return harness.Categorical(torch.zeros(int(where.sum()), 2))
        if self.route == "stacked":
            twice = torch.arange(len(where)).repeat(2)
            return self.inner.predict(state.rows(twice), where[twice]).select(torch.arange(int(where.sum())))
        ask = self.inner.predict if self.route == "denoiser" else self.target.conditionals
        return [ask(state, where) for _ in range(2)][1]


@pytest.mark.parametrize(("route", "rounds"), [("denoiser", 6), ("target", 6), ("stacked", 3), ("declared", 3)])
@pytest.mark.parametrize("planner", ["random", "confidence"])
def test_a_two_pass_wrapper_takes_two_calls_a_step(route, rounds, planner):
    result = harness.evaluate(CHAIN, denoiser=TwoPasses(route=route), planner=planner, steps=3)
    assert [result[name].value for name in ("calls", "rounds", "tokens_processed")] == [6, rounds, 36]


def test_what_prepare_evaluates_is_reported_apart():
    result = harness.evaluate({"name": "markov", "length": 3}, planner="oracle", steps=2)
    assert (result["setup_calls"].value, result["calls"].value) == (3**3 - 2**3, 2)


class ProbesItsChoice(harness.Planner):
    probes = True

    def select(self, step):
        chosen = step.top(-step.offsets.double(), 1)
        step.probe(chosen, step.prediction.argmax)
        step.probe_many([chosen, chosen, torch.zeros_like(chosen)], step.prediction.argmax)
        return chosen


def test_a_probe_that_becomes_the_next_state_is_not_computed_again():
    assert sample(sampler_of(HMM, ProbesItsChoice, temperature=0), 5).calls.tolist() == [7] * 5
    sampler = sampler_of(table(TABLE), ProbesItsChoice)
    greedy = sample(sampler_of(table(TABLE), "left_to_right", 4, temperature=0), 1).tokens[0]
    other = greedy.clone()
    other[2] = (other[2] + 1) % 3
    assert replay(sampler, torch.stack([greedy, other])).calls.tolist() == [4, 5]


def test_under_teacher_forcing_a_probe_sees_no_hidden_token():
    class Nosy(harness.Planner):
        probes = True

        def select(self, step):
            chosen = step.top(-step.offsets.double(), 2)
            step.probe(step.masked & ~chosen, torch.zeros_like(step.tokens), hide=~step.masked)
            return chosen

    sampler = sampler_of(table(TABLE), Nosy)
    replay(sampler, [[1, 2, 1, 2]])
    seen = [state.tolist() for state in torch.cat(sampler.denoiser.states)]
    assert seen == [[-1, -1, -1, -1], [-1, -1, 0, 0], [1, 2, -1, -1], [-1, -1, -1, -1]]


def test_a_row_whose_answer_has_ended_costs_no_more_calls():
    sampler = sampler_of(CHAIN, "left_to_right", 6)
    whole, cut = sample(sampler, 30), sample(sampler, 30, ended=lambda state: (state.tokens == 1).any(1))
    first_one = torch.cat([whole.tokens[:, :5], torch.ones(30, 1)], 1).argmax(1)
    assert torch.equal(cut.calls, first_one + 1)
    assert torch.equal(cut.tokens, whole.tokens.where(torch.arange(6) <= first_one[:, None], -1))
