from types import SimpleNamespace

import pytest
import torch

import harness
from harness.models import pretrained
from harness.models.devices import free_memory
from harness.run import Run
from harness.sampling import loop
from tests.core.accelerator import DEVICE, Accelerator

pytest.importorskip("transformers")
from tests.models import tiny_families as tiny


@pytest.mark.parametrize("family", ["llada", "sdar"])
def test_a_pass_that_runs_out_of_memory_is_halved(family):
    target = tiny.with_prompts(tiny.write(family), [[i, i + 1] for i in range(8)], [[i] * 6 for i in range(8)])
    expected, batches, room = tiny.by_record(target, steps=4), [], 3

    def run_out(_, inputs):
        batches.append(len(inputs[0]))
        if len(inputs[0]) > room:
            raise torch.OutOfMemoryError("CUDA out of memory")

    # In the last layer, when the first has already written to the cache.
    with tiny.denoiser_of(target).network.trunk.layers[-1].register_forward_pre_hook(run_out):
        assert tiny.by_record(target, steps=4) == pytest.approx(expected, rel=1e-5)
        assert batches[:4] == [8, 4, 2, 2]
        room = 0
        with pytest.raises(harness.HarnessError, match="ran out of memory on one sequence"):
            tiny.by_record(target, steps=4)


def test_the_batch_follows_the_fullest_device(monkeypatch):
    free = {0: 9 * 10**6, 1: 10**5}
    backend = SimpleNamespace(
        mem_get_info=lambda device: (free[device.index], 10**9),
        memory_reserved=lambda _: 500_000,
        memory_allocated=lambda _: 100_000,
    )
    with monkeypatch.context() as patched:
        patched.setattr(torch, "cuda", backend)
        room = free_memory([torch.device("cuda:0"), torch.device("cuda:1")])
    assert room == 400_000
    assert free_memory([torch.device("cpu")]) is None
    target = tiny.with_prompts(tiny.write("llada"), [[i % 28, i // 28] for i in range(200)], [[5] * 6] * 200)
    denoiser, batches = tiny.denoiser_of(target), []
    monkeypatch.setattr("harness.models.denoiser.free_memory", lambda _: room)
    with denoiser.network.trunk.norm.register_forward_pre_hook(lambda _, inputs: batches.append(len(inputs[0]))):
        tiny.by_record(target, steps=1, samples=200)
    assert room / 2 < max(batches) * denoiser.memory(8) <= room


@pytest.mark.parametrize(
    ("family", "options"),
    [("llada", {"kv_cache": "dual", "guidance": 1.0}), ("dream", {"kv_cache": "prefix"}), ("sdar", {}), ("bd3lm", {})],
)
def test_a_family_waits_for_its_device_once_a_call(family, options, monkeypatch):
    target = tiny.with_prompts(tiny.write(family), [[1, 2, 3], [4, 5]], [[6] * 7, [7] * 6], **options)

    def replayed(device):
        run = Run.of({"target": target, "planner": {"name": "confidence", "block_length": 4}, "steps": 6})
        run.settings.device = str(device)
        problem = run.problem()[0]
        batch = problem.pool.batch(0, 2)
        return loop.replay(problem.sampler, batch, problem.noise(batch))

    expected, (_, model) = replayed("cpu"), pretrained._loaded.pop()
    monkeypatch.setattr(pretrained.Pretrained, "_model", lambda *_: model)
    with Accelerator() as device:
        for module in model.modules():
            for tensors in (module._parameters, module._buffers):
                tensors |= {name: each.detach().to(DEVICE) for name, each in tensors.items() if each is not None}
        found = replayed(DEVICE)
    torch.testing.assert_close(found.log_probs, expected.log_probs, atol=1e-4, rtol=0)
    assert len(device.waits) == 6, device.waits
