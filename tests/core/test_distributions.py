import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import harness
from harness.core.distributions import Categorical, TokenRule
from harness.core.ties import rank
from harness.sampling.noise import Noise
from tests.support import REFERENCE_TABLE, assert_follows, table


@pytest.mark.parametrize(("width", "tolerance"), [(7, 1e-12), (70_000, 1e-5)])
def test_summaries_match_scipy(width, tolerance):
    logits = 4 * torch.randn(2, 20, width, generator=torch.Generator().manual_seed(0))
    logits[:, :, 1] = -math.inf
    first, second = special.softmax(logits.double().numpy(), -1)
    law, top = Categorical(logits[0]), np.sort(first)
    found = [
        law.confidence(),
        law.margin(),
        law.entropy(),
        law.kl(Categorical(logits[1])),
        law.log_prob(torch.full((20,), 3)),
    ]
    expected = [
        top[:, -1],
        top[:, -1] - top[:, -2],
        stats.entropy(first, axis=1),
        stats.entropy(first, second, axis=1),
        np.log(first[:, 3]),
    ]
    np.testing.assert_allclose(np.stack(found), expected, atol=tolerance)


def test_confidences_near_one_stay_distinct_in_float32():
    logits = torch.full((2, 5000), -40.0)
    logits[:, 0], logits[:, 1] = 0.0, torch.tensor([-20.0, -21.0])
    assert (1 - Categorical(logits).confidence()).tolist() == pytest.approx([math.exp(-20), math.exp(-21)], rel=1e-3)


def test_draws_reach_the_far_tail():
    """Float32 noise would never draw any of these tokens, which hold 5e-10 between them."""
    logits = torch.full((1, 50_001), math.log(1e-14))
    logits[0, 0] = 0.0
    uniform = torch.tensor([1 - 6e-10, 1 - 2.5e-10, 1 - 2.0**-53], dtype=torch.float64)
    head, middle, last = Categorical(logits.expand(3, -1)).draw(uniform).tolist()
    assert (head, last) == (0, 50_000)
    assert middle == pytest.approx(25_000, rel=0.01)


def test_a_token_of_probability_zero_is_never_drawn():
    law = Categorical(torch.tensor([[-math.inf, 0.0, -math.inf, 0.0, -math.inf]]).expand(3, -1))
    assert law.draw(torch.tensor([2.0**-53, 0.5, 1 - 2.0**-53], dtype=torch.float64)).tolist() == [1, 1, 3]


@pytest.mark.parametrize(
    ("rule", "weights"),
    [
        ({"temperature": 0.5}, [0.01, 0.16, 0.04, 0.09]),
        ({"temperature": 0}, [0, 1, 0, 0]),
        ({"top_k": 3}, [0, 4, 2, 3]),
        ({"top_p": 0.7}, [0, 4, 0, 3]),
        ({"top_p": 0.71}, [0, 4, 2, 3]),
        ({"top_k": 2, "top_p": 0.5}, [0, 1, 0, 0]),
        ({"top_k": 2, "top_p": 0.5, "top_p_first": True}, [0, 4, 0, 3]),
        ({"temperature": 0.5, "top_k": 3, "top_p": 0.55}, [0, 1, 0, 0]),
    ],
)
def test_token_rules(rule, weights):
    law = Categorical(torch.tensor([[0.1, 0.4, 0.2, 0.3]], dtype=torch.float64).log()).under(TokenRule(**rule))
    np.testing.assert_allclose(law.log_probs().exp()[0], np.array(weights) / sum(weights), atol=1e-12)


def test_the_loop_scores_the_law_that_it_samples_from():
    config = {"tokens": {"temperature": 0.5}, "steps": 1}
    marginal = np.array([0.2, 0.3, 0.5])
    sharpened = marginal**2 / (marginal**2).sum()
    target = table(np.outer(marginal, marginal))
    assert_follows(
        [each["tokens"] for each in harness.sample(target, samples=4000, **config)], np.outer(sharpened, sharpened)
    )
    assert harness.evaluate(target, **config)["kl"].value == pytest.approx(2 * stats.entropy(marginal, sharpened))


def test_token_temperature_does_not_leak_into_scores():
    """At temperature 0 every drawn token is certain, so leaked scores would tie and give reading order."""
    for planner in ("confidence", "sampled_confidence"):
        target = table(np.einsum("i,j,k->ijk", [0.6, 0.4], [0.9, 0.1], [0.7, 0.3]))
        assert harness.sample(target, planner=planner, steps=3, tokens={"temperature": 0})[0]["order"] == [2, 0, 1]
    cold = harness.evaluate(REFERENCE_TABLE, planner="confidence", steps=2, tokens={"temperature": 0.01})
    assert cold["e_fact"].value == pytest.approx(0.2542394603)


def test_ties_go_to_the_lowest_position_and_rounding_is_a_tie():
    scores = torch.tensor([[0.3, 0.1 + 0.2, 0.3 + 1e-9, -math.inf, 5.0, 0.3]], dtype=torch.float64)
    among = torch.tensor([[True, True, True, True, False, True]])
    assert rank(scores, among).tolist() == [[1, 2, 0, 4, 5, 3]]


def test_rows_and_streams_never_share_noise():
    noise = Noise(0, np.arange(300))
    numbers = torch.stack([each.uniform(50) for each in (noise, noise.stream("other"), Noise(1, noise.ids))])
    assert len(numbers.unique()) == numbers.numel()
    assert stats.kstest(numbers.flatten(), "uniform").pvalue > 1e-3
    for axis in range(3):
        neighbours = numbers.narrow(axis, 0, numbers.shape[axis] - 1), numbers.narrow(axis, 1, numbers.shape[axis] - 1)
        assert abs(np.corrcoef(*(part.flatten() for part in neighbours))[0, 1]) < 0.02


def test_global_generators_are_left_alone():
    torch.manual_seed(1)
    before = torch.get_rng_state()
    first = harness.sample(samples=3)
    assert torch.equal(torch.get_rng_state(), before)
    torch.manual_seed(2)
    with torch.inference_mode():
        assert harness.sample(samples=3) == first
