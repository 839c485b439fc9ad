"""Large vocabularies: against a plain sort in numpy, and on a stand-in accelerator."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import harness
from harness.core.distributions import Categorical, TokenRule
from tests.core.accelerator import DEVICE, Accelerator

WIDTH = 5003
RULES = [
    {},
    {"temperature": 0},
    {"temperature": 0.7},
    {"top_k": 50},
    {"top_k": 3000},
    {"top_p": 0.95},
    {"top_p": 0.3, "temperature": 1.5},
    {"top_p": 0.95, "top_k": 50, "temperature": 0.2},
    {"top_p": 0.6, "top_k": 50, "temperature": 0.8, "top_p_first": True},
    {"top_p": 0.6, "top_k": 1500, "top_p_first": True},
]


def some_logits(dtype, rows=12, seed=0):
    """Flat and peaked rows; one with all tied, and one with fewer tokens than top_k, at the very end."""
    logits = torch.randn(rows, WIDTH, generator=torch.Generator().manual_seed(seed))
    logits *= torch.linspace(0.1, 6, rows)[:, None]
    logits[0], logits[1, :-3], logits[:, 5] = 1.5, -math.inf, -math.inf
    return logits.to(dtype)


def by_sorting(logits, temperature=1.0, top_k=None, top_p=None, top_p_first=False):
    laws = []
    for row in logits.double().numpy():
        order = np.argsort(-row, kind="stable")[: 1 if temperature == 0 else top_k]
        kept = special.softmax(row[order] / (temperature or 1))
        shares = special.softmax(row / temperature)[order] if top_p_first else kept
        count = len(order) if top_p is None else np.searchsorted(shares.cumsum(), top_p - 1e-12) + 1
        laws.append(np.zeros(len(row)))
        laws[-1][order[:count]] = kept[:count] / kept[:count].sum()
    return np.array(laws)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("rule", RULES, ids=str)
def test_shaped_laws_match_a_sort(rule, dtype):
    """bfloat16 logits have many exact ties at the cut, which go to the lowest id."""
    logits = some_logits(dtype)
    plain, expected = Categorical(logits), by_sorting(logits, **rule)
    law, top = plain.under(TokenRule(**rule)), np.sort(expected)
    np.testing.assert_array_equal(law.logits > -math.inf, expected > 0)
    np.testing.assert_allclose(law.log_probs().exp(), expected, rtol=1e-4, atol=1e-30)
    found = [law.confidence(), law.margin(), law.entropy(), law.kl(plain), law.argmax()]
    wanted = [top[:, -1], top[:, -1] - top[:, -2], stats.entropy(expected, axis=1)]
    wanted += [stats.entropy(expected, by_sorting(logits), axis=1), expected.argmax(1)]
    np.testing.assert_allclose(np.stack(found), wanted, atol=2e-5)

    uniform, rows = torch.rand(12, dtype=torch.float64, generator=torch.Generator().manual_seed(1)), np.arange(12)
    drawn = law.draw(uniform)
    reached = expected.cumsum(1)[rows, drawn]
    assert (reached - expected[rows, drawn] - 1e-6 < uniform.numpy()).all()
    assert (uniform.numpy() < reached + 1e-6).all()
    index = torch.tensor([7, 1, 7, 3])
    for tokens in (drawn, law.argmax(), drawn.roll(1)):
        np.testing.assert_allclose(law.log_prob(tokens).exp(), expected[rows, tokens], rtol=1e-4, atol=1e-30)
        for source in (plain, Categorical(logits)):
            part = source.select(index).under(TokenRule(**rule)).log_prob(tokens[index]).exp()
            np.testing.assert_allclose(part, expected[index, tokens[index]], rtol=1e-4, atol=1e-30)


def test_top_p_on_a_vocabulary_of_real_size():
    logits = 3 * torch.randn(2, 126_464, generator=torch.Generator().manual_seed(0))
    for rounded in (logits, logits.bfloat16()):
        kept = Categorical(rounded).under(TokenRule(top_p=0.95)).logits > -math.inf
        np.testing.assert_array_equal(kept, by_sorting(rounded, top_p=0.95) > 0)


def test_the_ends_of_the_unit_interval_draw_possible_tokens():
    law = Categorical(some_logits(torch.float32))
    for edge in (2.0**-53, 1 - 2.0**-53):
        assert law.log_prob(law.draw(torch.full((12,), edge, dtype=torch.float64))).isfinite().all()


def test_joining_and_boosting_keep_the_removed_mass():
    logits, removed = some_logits(torch.bfloat16), torch.linspace(0, 9, 12)
    law = Categorical(logits, removed)
    joined = Categorical.joined([law.select(torch.arange(5)), law.select(torch.arange(5, 12))])
    boosted = joined.boosted(torch.full((12, 1), WIDTH - 1), torch.full((12, 1), 7.0, dtype=torch.float64))
    expected = torch.cat([logits.double(), removed[:, None]], 1)
    expected[:, WIDTH - 1] += 7
    np.testing.assert_allclose(boosted.removed_mass(), expected.softmax(1)[:, -1], rtol=1e-5)
    assert boosted.precision == torch.bfloat16


@pytest.mark.parametrize("rule", RULES, ids=str)
@pytest.mark.parametrize("fault", [math.nan, math.inf])
def test_bad_logits_on_a_device_are_named_before_anything_is_drawn(rule, fault):
    logits = some_logits(torch.float32)
    logits[3, 17] = fault
    with Accelerator(), pytest.raises(harness.HarnessError, match="The model returned"):
        Categorical(logits.to(DEVICE)).under(TokenRule(**rule)).draw(torch.full((12,), 0.5, dtype=torch.float64))


def test_kl_stays_on_the_device():
    first, second = some_logits(torch.float32), some_logits(torch.float32, seed=1)
    with Accelerator() as device:
        there = Categorical(second.to(DEVICE))
        found = [Categorical(mine).kl(there) for mine in (first.to(DEVICE), first, first.double())]
    for each in found:
        np.testing.assert_allclose(each, stats.entropy(by_sorting(first), by_sorting(second), axis=1), atol=1e-5)
    assert len(device.waits) == 3
    assert max(entries for _, entries in device.waits) < 12 * 200
