import itertools
import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch

import harness
from harness.estimators.exact.pushforward import PushForward
from harness.run import Run
from harness.sampling.ranked_draws import _draw_set
from tests import brute
from tests.sampling.rigs import TABLE, replay, sampler_of
from tests.support import table

SEQUENCES = torch.tensor(list(np.ndindex(TABLE.shape)))
SYMMETRIC = np.einsum("a,b,c,d->abcd", *[[0.5, 0.25, 0.25]] * 4) + 0.05 * np.eye(9).reshape([3] * 4)


def keeps_best_draws(weights, sizes, power=1.0, score=lambda position, token, chance: chance):
    """Every joint draw, ranked and cut."""

    def transition(step, state):
        laws = {i: brute.conditional(weights, state, i) for i, token in enumerate(state) if token is None}
        for draw in itertools.product(range(3), repeat=len(laws)):
            drawn = dict(zip(laws, draw, strict=True))
            kept = brute.best({i: score(i, drawn[i], laws[i][drawn[i]]) for i in laws}, sizes[step])
            chance = math.prod(laws[i][drawn[i]] ** power / (laws[i] ** power).sum() for i in laws)
            yield brute.put(state, kept, [drawn[i] for i in kept]), chance

    return brute.chain_law(weights, transition, len(sizes))


def assert_unbiased(sampler, law, copies=150):
    estimates = replay(sampler, SEQUENCES.repeat(copies, 1)).log_probs.sum(1).exp().reshape(copies, -1).numpy()
    # An unbiased estimate is off by 0.8 standard errors on average.
    assert np.abs(estimates.mean(0) - law.ravel()).sum() < 1.5 * estimates.std(0).sum() / copies**0.5 + 1e-12
    assert estimates.sum(1).mean() == pytest.approx(1, abs=4 * estimates.sum(1).std() / copies**0.5 + 1e-9)


@pytest.mark.parametrize("weights", [TABLE, SYMMETRIC / SYMMETRIC.sum()], ids=["no ties", "ties"])
@pytest.mark.parametrize(("sizes", "temperature"), [([2, 2], 1.0), ([1, 2, 1], 0.5), ([3, 1], 2.0)])
def test_replays_average_to_the_law_of_every_joint_draw(weights, sizes, temperature):
    schedule = {"name": "explicit", "sizes": sizes}
    sampler = sampler_of(table(weights), "sampled_confidence", schedule=schedule, temperature=temperature)
    assert_unbiased(sampler, keeps_best_draws(weights, sizes, 1 / temperature))


def test_a_rule_of_ones_own_gets_the_likelihood_too():
    Path("counts.json").write_text(json.dumps([70, 20, 10]))
    planner = {"name": "pc_sampler", "frequencies": "counts.json", "decay": 0.3, "cap": 0.5}

    def score(position, token, chance):
        return math.exp(-0.3 * position) * min(0.5, -chance * math.log([0.7, 0.2, 0.1][token]))

    assert_unbiased(sampler_of(table(TABLE), planner, 2), keeps_best_draws(TABLE, [2, 2], score=score))


@pytest.mark.parametrize(
    ("options", "tokens"),
    [
        ({"block_length": 3}, {}),
        ({"score_noise": 1.0}, {}),
        ({}, {"top_k": 2}),
        ({}, {"top_p": 0.8, "temperature": 0.6, "shape_scores": True}),
    ],
)
def test_blocks_noise_and_token_rules_agree_with_the_pushed_forward_law(options, tokens):
    planner = {"name": "sampled_confidence"} | options
    forward = PushForward(
        Run.of({"target": table(TABLE), "planner": planner, "steps": 3, "tokens": tokens}).problem()[0]
    )
    law = np.exp(forward.law()[forward.lattice.encode(SEQUENCES, SEQUENCES >= 0)])
    assert_unbiased(sampler_of(table(TABLE), planner, **tokens), law, 300)


def test_with_a_prompt_the_estimates_sum_to_one_over_the_answers():
    generate = torch.tensor([False, True, True, True]).expand(27 * 300, -1)
    trace = replay(sampler_of(table(TABLE), "sampled_confidence", 2), SEQUENCES[:27].repeat(300, 1), generate)
    assert float(trace.log_probs.sum(1).exp().sum()) / 300 == pytest.approx(1, abs=0.02)


def test_a_sum_far_below_the_smallest_float_is_still_right():
    generator = torch.Generator().manual_seed(0)
    log_q = -300 - 200 * torch.rand(1, 7, generator=generator, dtype=torch.float64)
    log_below = -torch.rand(1, 7, 7, generator=generator, dtype=torch.float64)
    terms = [
        log_q[0, list(kept)].sum() + sum(log_below[0, kept[-1], j] for j in range(7) if j not in kept)
        for kept in itertools.combinations(range(7), 4)
    ]
    _, log_total = _draw_set(log_q, log_below, torch.tensor([4]), torch.full((1, 8), 0.5, dtype=torch.float64))
    assert float(log_total) == pytest.approx(float(torch.stack(terms).logsumexp(0)), abs=1e-9)


def test_a_subclass_that_changes_the_rule_has_no_likelihood():
    class Smoothed(type(harness.make("planner", "sampled_confidence"))):
        def score(self, step):
            return super().score(step).cumsum(1)

    assert not sampler_of(table(TABLE), Smoothed).has_likelihood
    assert not sampler_of({"name": "gaussian", "length": 4}, "sampled_confidence").has_likelihood
