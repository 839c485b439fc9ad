from dataclasses import replace

import pytest
import torch

import harness
from harness.core.state import Place, RunMark, State

pytest.importorskip("transformers")
from tests.models import tiny_families as tiny
from tests.models.tiny_families import FAMILIES

PROMPTS = [[3, 9], [14, 15, 6, 22, 9, 1], [7, 7, 2]]
ANSWERS = [[5, 1, 8, 20, 2, 2, 11, 4, 9, 9], [4, 4, 17, 0, 21, 3, 8], [9, 0, 27, 3, 3, 6, 1, 12, 13, 5, 5, 20]]
IN_BLOCKS = {"name": "confidence", "block_length": 4}


def samples(target, **config):
    return sorted(harness.sample(target, samples=3, **config), key=lambda sample: sample["id"])


@pytest.mark.parametrize("family", ["sdar", "bd3lm", "llada2"])
@pytest.mark.parametrize("options", [{}, {"guidance": 0.5, "prefix": [28]}])
def test_the_block_causal_cache_is_exact_and_the_default(family, options, monkeypatch):
    monkeypatch.setattr("harness.models.network.CPU_PADDING", 0.5)
    target = tiny.with_prompts(tiny.write(family), PROMPTS, ANSWERS, **options)
    cached, plain = (harness.evaluate(target | each, planner="entropy", steps=7) for each in ({}, {"kv_cache": "none"}))
    assert cached.per_sample["nll"] == pytest.approx(plain.per_sample["nll"], rel=1e-5)
    assert cached["tokens_processed"].value < 0.7 * plain["tokens_processed"].value


@pytest.mark.parametrize("planner", ["random", "remdm", "p2", "wino", "editing", "lookahead", "speculative", "dawn"])
def test_the_exact_cache_is_right_with_remasking_probes_and_attention(planner):
    target = tiny.with_prompts(tiny.write("sdar"), PROMPTS, gen_length=10)
    cached, plain = (samples(target | each, planner=planner, steps=8) for each in ({}, {"kv_cache": "none"}))
    assert [each["tokens"] for each in cached] == [each["tokens"] for each in plain]


# From Fast-dLLM's own model and caches, teacher-forced in the same way.
@pytest.mark.parametrize(
    ("kv_cache", "nll", "tokens"), [("none", 44.0273, 90), ("prefix", 43.2987, 69), ("dual", 44.7224, 57)]
)
def test_approximate_caches_in_teacher_forced_scoring(kv_cache, nll, tokens):
    target = tiny.with_prompts(tiny.write("llada"), [[28, 3, 14]], [FAMILIES["llada"]["sequence"]], kv_cache=kv_cache)
    run, model = [], tiny.denoiser_of(target).network.trunk
    with model.embed_tokens.register_forward_hook(lambda _, inputs, __: run.append(inputs[0].numel())):
        result = harness.evaluate(target, planner={"name": "left_to_right", "block_length": 4}, steps=6, examples=0)
    assert result["nll"].value == pytest.approx(nll, abs=2e-4)
    assert result["tokens_processed"].value == sum(run) == tokens


@pytest.mark.parametrize("family", ["llada", "dream", "mdlm"])
@pytest.mark.parametrize("kv_cache", ["prefix", "dual"])
def test_an_approximate_cache_does_not_depend_on_the_batch(family, kv_cache, monkeypatch):
    target = tiny.with_prompts(tiny.write(family), PROMPTS, ANSWERS, kv_cache=kv_cache, guidance=0.5)
    alone = tiny.by_record(target, planner=IN_BLOCKS, steps=6, batch_size=1)
    monkeypatch.setattr("harness.models.network.CPU_PADDING", 1.0)
    assert tiny.by_record(target, planner=IN_BLOCKS, steps=6) == pytest.approx(alone, rel=1e-5)


@pytest.mark.parametrize("family", ["llada", "dream"])
@pytest.mark.parametrize("kv_cache", ["prefix", "dual"])
def test_an_approximate_cache_is_stale_only_for_changes_within_the_open_block(family, kv_cache):
    target = tiny.write(family)
    cached, plain, run = tiny.denoiser_of(target | {"kv_cache": kv_cache}), tiny.denoiser_of(target), RunMark(1)
    block = torch.isin(torch.arange(8), torch.tensor([3, 4, 5]))[None]

    def gap(ids):
        state = State.of(torch.tensor([ids]), torch.tensor([ids]) == 31)
        where, placed = state.masked & block, replace(state, place=Place(run, torch.tensor([0]), block))
        return float((cached.predict(placed, where).entropy() - plain.predict(state, where).entropy()).abs().max())

    assert gap([1, 2, 3, 31, 31, 31, 31, 31]) < 1e-5
    assert gap([1, 2, 3, 31, 31, 31, 31, 31]) < 1e-5
    assert gap([1, 2, 3, 31, 9, 31, 31, 31]) > 1e-3
    assert gap([1, 31, 3, 31, 9, 31, 31, 31]) < 1e-5


@pytest.mark.parametrize("planner", ["lookahead", "speculative", "wino", "dawn"])
def test_an_approximate_cache_refuses_what_it_does_not_cover(planner):
    target = tiny.with_prompts(tiny.write("llada"), PROMPTS, gen_length=8, kv_cache="dual")
    with pytest.raises(harness.HarnessError, match=r"target\.kv_cache=none"):
        samples(target, planner=planner)


def test_runs_that_differ_in_their_cache_share_a_target():
    target = tiny.with_prompts(tiny.write("llada"), PROMPTS, gen_length=8, reference="model")
    plain, dual = (harness.evaluate(target | each, planner=IN_BLOCKS, steps=8) for each in ({}, {"kv_cache": "dual"}))
    assert plain.identity["target"] == dual.identity["target"]
    assert plain.labels["target"] == dual.labels["target"]
    assert plain.identity["run"] != dual.identity["run"]
    # pi, the model's own law, is the same in both: the two differences are then one.
    lost = dual["nll"].value - plain["nll"].value
    assert abs(lost) > 1e-3
    assert dual["kl_joint"].value - plain["kl_joint"].value == pytest.approx(lost, abs=1e-5)
