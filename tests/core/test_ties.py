"""Predictions that differ only by a network's rounding are ties."""

import pytest
import torch

import harness
from harness.core.distributions import Categorical
from tests.models.tiny_families import write

OWNERS = torch.tensor([0, 0, 0, 0, 1, 1])


def noisy_copies(width, dtype, noise):
    """Positions 0, 2, 3, 4 and 5 predict the same. Position 1 is as confident, but of other tokens."""
    generator = torch.Generator().manual_seed(0)
    logits = 4 * torch.randn(width, generator=generator).repeat(6, 1)
    logits[1] = logits[1].flip(0)
    return (logits * (1 + noise * torch.randn(6, width, generator=generator))).to(dtype)


@pytest.mark.parametrize("width", [28, 5000])
@pytest.mark.parametrize(("dtype", "noise"), [(torch.float32, 3e-7), (torch.bfloat16, 1e-3), (torch.float16, 1e-4)])
def test_twins_follow_the_precision_and_stay_within_a_sequence(width, dtype, noise):
    logits = noisy_copies(width, dtype, noise)
    assert len(Categorical(logits).confidence().unique()) > 2
    for law in (Categorical(logits), Categorical(logits.float(), precision=dtype)):
        assert law.twins(OWNERS).tolist() == [0, 1, 0, 0, 4, 4]
    assert Categorical(logits.double()).twins(OWNERS) is None


@pytest.mark.parametrize("width", [28, 5000])
def test_what_is_rounding_in_bfloat16_is_a_difference_in_float32(width):
    assert Categorical(noisy_copies(width, torch.float32, 1e-3)).twins(OWNERS) is None


def test_close_confidences_in_bfloat16_keep_their_order():
    logits = (3 * torch.randn(128, 5000, generator=torch.Generator().manual_seed(0))).bfloat16()
    law = Categorical(logits)
    assert law.confidence().sort().values.diff().median() < 0.002
    assert law.twins(torch.zeros(128, dtype=torch.long)) is None


@pytest.mark.parametrize("planner", ["confidence", "margin", "entropy", "sampled_confidence"])
def test_an_indifferent_rotary_model_starts_at_the_left_in_every_dtype(planner):
    """With no frame, it predicts the same at every position of a fully masked row, but for rounding."""
    target = write("llada") | {"length": 24}
    for dtype in ("float64", "float32", "bfloat16"):
        (found,) = harness.sample(
            target | {"dtype": dtype}, planner=planner, steps=6, samples=1, tokens={"temperature": 0}
        )
        assert found["order"][:4] == [0] * 4, dtype


@pytest.mark.parametrize("width", [100, 1100])
def test_predictions_over_a_few_neighbouring_ids_are_told_apart(width):
    logits = torch.full((5, width), -torch.inf)
    logits[:, :3] = torch.tensor([[44, 34, 0], [44, 27, 0], [34, 44, 0], [44, 0, 34], [44, 34, 0]])
    assert Categorical(logits).twins(torch.zeros(5, dtype=torch.long)).tolist() == [0, 1, 2, 3, 0]


def test_equally_sure_predictions_of_different_tokens_are_no_twins():
    logits = 10.0 * torch.nn.functional.one_hot(torch.tensor([5, 37, 69]), 5000)
    assert Categorical(logits).twins(torch.zeros(3, dtype=torch.long)) is None
