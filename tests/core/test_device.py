"""Whole runs on a stand-in accelerator: how often they wait for it, and what they take from it."""

import pytest
import torch

import harness
from harness.run import Run
from harness.sampling import loop
from tests.core.accelerator import DEVICE, Accelerator

WIDTH, ROWS, LENGTH, STEPS = 20_000, 2, 8, 3
TABLE = 3 * torch.randn(16, WIDTH + 1, generator=torch.Generator().manual_seed(0))


def run(device, action, **config):
    table = TABLE.bfloat16().to(device)

    def model(ids):
        return table[(ids.sum(1, keepdim=True) + torch.arange(ids.shape[1], device=ids.device)) % 16]

    target = harness.Records(torch.arange(ROWS * LENGTH).view(ROWS, LENGTH), WIDTH)
    denoiser = harness.wrap(model, mask_id=WIDTH, special_ids=[100, 7000], passes=1)
    made = Run.of({"target": target, "denoiser": denoiser, "steps": STEPS, "samples": ROWS, **config})
    made.settings.device = str(device)
    problem = made.problem()[0]
    batch = problem.pool.batch(0, ROWS)
    return action(problem.sampler, batch, problem.noise(batch))


@pytest.mark.parametrize(
    ("planner", "tokens", "action", "waits"),
    [
        ("sampled_confidence", {"temperature": 0}, loop.sample, 1),
        ("sampled_confidence", {}, loop.sample, 1),
        ("sampled_confidence", {"temperature": 0.7}, loop.sample, 2),
        ("sampled_confidence", {"top_p": 0.95}, loop.sample, 2),
        ("sampled_confidence", {"top_p": 0.95, "top_k": 50}, loop.sample, 2),
        ("entropy", {"temperature": 0.2, "top_p": 0.95, "top_k": 50, "shape_scores": True}, loop.sample, 1),
        ("threshold", {"temperature": 0}, loop.sample, 1),
        ("margin", {}, loop.sample, 2),
        ("random", {}, loop.sample, 1),
        ("confidence", {}, loop.replay, 2),
        ("sampled_confidence", {}, loop.replay, 4),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)),
)
def test_a_call_waits_once_or_twice_and_takes_only_summaries(planner, tokens, action, waits):
    expected = run("cpu", action, planner=planner, tokens=tokens)
    with Accelerator() as device:
        found = run(DEVICE, action, planner=planner, tokens=tokens)
    assert torch.equal(found.tokens, expected.tokens)
    torch.testing.assert_close(found.log_probs, expected.log_probs)
    calls = int(found.calls.max())
    assert calls <= len(device.waits) <= waits * calls, device.waits
    assert max(entries for _, entries in device.waits) < ROWS * LENGTH * 200
    assert device.widest_sort <= 50
