"""What each trait lets a planner do, against brute force."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import harness
from harness.core.state import State
from harness.denoisers.exact import ExactDenoiser, mutual_information
from harness.estimators.exact.pushforward import PushForward
from harness.estimators.exact.support import replay_support
from harness.run import Run
from harness.sampling import loop
from tests import brute
from tests.sampling.rigs import TABLE, replay, sample, sampler_of
from tests.support import assert_follows, table


def test_mutual_information_is_that_of_the_table():
    tokens = (None, 2, None, None)
    state = State.of(torch.tensor([[0, 2, 0, 0]]), torch.tensor([[token is None for token in tokens]]))
    found = mutual_information(harness.make("target", "table", weights=TABLE.tolist()), state)[0]
    for i, j in itertools.permutations(range(4), 2):
        joint = np.array(
            [[brute.marginal(TABLE, brute.put(tokens, [i, j], [a, b])) for b in range(3)] for a in range(3)]
        )
        joint /= joint.sum()
        expected = brute.entropy(joint.sum(0)) + brute.entropy(joint.sum(1)) - brute.entropy(joint)
        assert float(found[i, j]) == pytest.approx(expected, abs=1e-12)
    assert not found.diagonal().any()


def test_leave_one_out_gives_each_token_its_conditional():
    seen = []

    class Checks(harness.Planner):
        probes = True

        def select(self, step):
            seen.append(step.leave_one_out(~step.masked).log_prob(step.tokens).exp()[0].tolist())
            return step.top(-step.offsets.double(), 3)

    trace = replay(sampler_of(table(TABLE), Checks), [[1, 0, 2, 1]])
    state = (1, 0, 2, None)
    assert seen[1][:3] == pytest.approx(
        [brute.conditional(TABLE, brute.put(state, [i], [None]), i)[state[i]] for i in range(3)]
    )
    assert (int(trace.calls), int(trace.rounds)) == (2 + 3, 2 + 1)


@pytest.mark.parametrize("wanted", ["attention", "hidden"])
def test_a_denoiser_without_internals_says_so_before_any_work(wanted):
    class Plain(harness.Denoiser):
        def predict(self, state, where):
            raise AssertionError("no call may be made")

    planner = type("Looks", (harness.Planner,), {"sees": (wanted,)})
    with pytest.raises(harness.HarnessError, match=f"reads {wanted}.*denoiser=Plain does not give"):
        harness.evaluate(denoiser=Plain, planner=planner)


class Momentum(harness.ScorePlanner):
    remembers = True

    def score(self, step):
        step.memory["total"] = step.prediction.confidence + 0.5 * step.memory.get("total", 0)
        return step.memory["total"]


class MomentumOnSelf(harness.ScorePlanner):
    def score(self, step):
        self.total = step.prediction.confidence + 5 * (self.total if step.index else 0)
        return self.total


@pytest.mark.parametrize("schedule", ["uniform", "binomial"])
def test_state_on_self_is_named_with_its_remedy(schedule):
    with pytest.raises(harness.HarnessError, match=r"self\.total.*remembers = True.*step\.memory\[\"total\"\]"):
        harness.evaluate(table(TABLE), planner=MomentumOnSelf, steps=4, schedule=schedule)


def test_a_log_or_a_cache_on_self_is_let_be():
    class Logs(harness.ScorePlanner):
        def __post_init__(self):
            self.log = []

        def score(self, step):
            self.log.append(step.prediction.confidence)
            self.latest = self.log[-1]
            return self.latest

    planner = Logs()
    found = sample(sampler_of(table(TABLE), planner), 50)
    assert torch.equal(found.tokens, sample(sampler_of(table(TABLE), "confidence"), 50).tokens)
    assert len(planner.log) == 3


def problem_of(planner, **config):
    return Run.of({"target": table(TABLE), "planner": planner, "steps": 3} | config).problem()[0]


@pytest.mark.parametrize(
    "planner",
    [Momentum, {"name": "klass", "tau": 0.3, "epsilon": 0.5}, {"name": "credit", "tau": 0.7}, "punt", "dawn"],
    ids=["momentum", "klass", "credit", "punt", "dawn"],
)
def test_partial_states_with_what_they_carry_sum_to_the_replayed_values(planner):
    pushed, replayed = PushForward(problem_of(planner)).run(), replay_support(problem_of(planner))
    assert pushed.totals == pytest.approx(replayed.totals, abs=1e-10)
    for name in ("e_fact", "e_learn"):
        assert pushed.by_step[name].sum() == pytest.approx(replayed.by_step[name].sum(), abs=1e-10)


@pytest.mark.parametrize(
    ("planner", "config"),
    [
        (Momentum(score_noise=0.3), {}),
        ({"name": "klass", "tau": 0.3, "epsilon": 0.5}, {"schedule": "binomial"}),
        ({"name": "wino", "tau": 0.36, "keep": 0.5}, {}),
        ({"name": "wino", "tau": 0.3, "block_length": 3}, {"given": {"positions": [1]}}),
        ({"name": "editing", "tau": 0.3, "edit": 0.6}, {}),
        ({"name": "editing", "tau": 0.3, "edit": 0.5, "block_length": 2, "post_steps": 2}, {}),
        ("speculative", {}),
        ({"name": "learned", "weights": [0, 1, -1, 0, 0]}, {}),
    ],
)
def test_samples_follow_the_enumerated_law_and_cost_what_it_says(planner, config):
    problem = problem_of(planner, **config)
    forward, count = PushForward(problem), 3000
    sequences = torch.tensor(list(np.ndindex(TABLE.shape)))
    law = np.exp(forward.law()[forward.lattice.encode(sequences, sequences >= 0)]).reshape(TABLE.shape)
    assert law.sum() == pytest.approx(1)
    batch = problem.target.sequences(replace(problem.request, count=count)).batch(0, count)
    trace = loop.sample(problem.sampler, batch, problem.noise(batch))
    if planner == "speculative":
        assert law[tuple(trace.tokens[0])] == pytest.approx(1)
    else:
        assert_follows(trace.tokens.tolist(), law)
    if problem.sampler.outside_algorithm:
        for name in ("calls", "rounds"):
            values = trace.costs()[name]
            assert sum(forward.terms[name]) == pytest.approx(
                values.mean(), abs=4 * values.std() / math.sqrt(count) + 1e-9
            )


def test_overwriting_matches_brute_force():
    def transition(step, state):
        if step == 0:
            laws = [brute.conditional(TABLE, state, i) for i in range(4)]
            return [
                (x, math.prod(law[token] for law, token in zip(laws, x, strict=True))) for x in np.ndindex(TABLE.shape)
            ]
        laws = [brute.conditional(TABLE, brute.put(state, [i], [None]), i) for i in range(4)]
        return [
            (tuple(int(law.argmax()) if law.max() > 0.6 else old for law, old in zip(laws, state, strict=True)), 1.0)
        ]

    result = harness.evaluate(table(TABLE), planner={"name": "editing", "tau": 0.0, "edit": 0.6, "post_steps": 1})
    assert result["tv"].value == pytest.approx(brute.distances(TABLE, brute.chain_law(TABLE, transition, 2))["tv"])
    assert "overwrites tokens" in result.unavailable["e_fact"]


def test_what_a_rule_keeps_decides_whether_it_is_algorithm_1():
    config = {"target": table(TABLE), "steps": 2, "samples": 60}
    fresh, kept = (harness.evaluate(planner=name, **config) for name in ("lookahead_fresh", "lookahead"))
    assert (fresh["e_learn"].value, fresh.bounds["decomposition"].applies) == (0, True)
    assert "chooses its own tokens" in kept.unavailable["nll"]
    assert "no exact law" in kept.unavailable["kl"]


def test_a_reshaped_law_shows_as_learning_error():
    assert harness.evaluate(table(TABLE), planner="credit")["e_learn"].value > 0.01
    plain = harness.evaluate(table(TABLE), planner={"name": "credit", "weight": 0.0, "tau": 0.5})
    assert plain["kl"].value == pytest.approx(
        harness.evaluate(table(TABLE), planner={"name": "threshold", "tau": 0.5})["kl"].value
    )


def test_shaped_scores_rank_by_the_law_that_is_drawn_from():
    config = {"target": table(TABLE), "planner": "entropy", "steps": 4}
    shaped, plain = (
        harness.evaluate(tokens={"temperature": 0.1, "shape_scores": on}, **config) for on in (True, False)
    )
    expected = brute.evaluate(TABLE, brute.by_score(lambda _, law: -brute.entropy(law), [1] * 4), temperature=0.1)
    assert shaped["kl"].value == pytest.approx(expected["kl"])
    assert abs(shaped["kl"].value - plain["kl"].value) > 1e-3


class BlockCausal(ExactDenoiser):
    def attention_blocks(self):
        return 4, 1


def test_blocks_lie_on_the_grid_of_the_attention_which_counts_prompt_and_frame():
    sampler = sampler_of({"name": "markov", "length": 12}, "random", 12, denoiser=BlockCausal)
    generate = torch.arange(12) >= torch.tensor([[2], [3], [5]])
    order = replay(sampler, torch.zeros(3, 12, dtype=torch.long), generate).order
    for row, start in zip(order, (2, 3, 5), strict=True):
        assert ((torch.arange(start, 12)[row[start:].argsort()] + 1) // 4).tolist() == [
            (i + 1) // 4 for i in range(start, 12)
        ]
    assert not sampler.planner.is_uniform_order()
    with pytest.raises(harness.HarnessError, match="multiple or a divisor of 4"):
        sampler_of("markov", {"name": "random", "block_length": 6}, denoiser=BlockCausal)
