import json
from pathlib import Path

import pytest
import torch

import harness

pytest.importorskip("transformers")
from tests.models import tiny_families as tiny
from tests.models.tiny_families import FAMILIES, ORDINARY, logits_of

RAGGED = {
    "prompts": [[3], [14, 15, 6, 22, 9, 1], [7, 7, 2]],
    "answers": [[5, 1, 8, 20, 2], [4, 4], [9, 0, 27, 3, 3, 6, 1]],
}
GENERATIONS = [(family, each) for family, reference in FAMILIES.items() for each in reference.get("generations", ())]
DREAM_RULES = {"entropy": "entropy", "topk_margin": "margin", "maskgit_plus": "sampled_confidence"}


@pytest.mark.parametrize("family", FAMILIES)
def test_logits_and_nll_are_those_of_the_projects_own_code(family):
    reference, target = FAMILIES[family], tiny.write(family)
    torch.testing.assert_close(
        logits_of(target, reference["ids"]), torch.tensor(reference["logits"]), atol=1e-4, rtol=0
    )
    Path("data.txt").write_text(tiny.text_of(reference["sequence"]))
    for name in (family, "pretrained"):
        scored = target | {"name": name, "data": "data.txt", "allowed": ORDINARY}
        result = harness.evaluate(scored, planner="left_to_right", steps=6, examples=0)
        assert result["nll"].value == pytest.approx(reference["nll"], abs=2e-4)


@pytest.mark.parametrize(("family", "generation"), GENERATIONS)
def test_generations_are_those_of_the_projects_own_loop(family, generation):
    options = {"guidance": generation.get("cfg_scale", 0), "kv_cache": generation.get("kv_cache", "auto")}
    target = tiny.with_prompts(tiny.write(family), [generation["prompt"]], gen_length=16, **options)
    if family == "llada":
        planner, tokens = {"name": "sampled_confidence", "block_length": generation["block_length"]}, {}
    else:
        planner, tokens = DREAM_RULES[generation["alg"]], {"top_k": generation["top_k"], "shape_scores": True}
    (sample,) = harness.sample(
        target,
        planner=planner,
        schedule=family,
        steps=generation["steps"],
        tokens=tokens | {"temperature": 0},
        samples=1,
    )
    assert sample["tokens"][-16:] == generation["tokens"]
    assert sample["calls"] == generation["steps"] * (2 if options["guidance"] else 1)


@pytest.mark.parametrize("family", FAMILIES)
def test_padding_changes_nothing(family, monkeypatch):
    target = tiny.with_prompts(tiny.write(family), **RAGGED)
    alone = tiny.by_record(target, steps=4, batch_size=1)
    monkeypatch.setattr("harness.models.network.CPU_PADDING", 1.0)
    assert tiny.by_record(target, steps=4) == pytest.approx(alone, rel=1e-5)


@pytest.mark.parametrize("family", FAMILIES)
def test_bfloat16_stays_near_float32(family):
    reference = FAMILIES[family]
    logits = logits_of(tiny.write(family) | {"dtype": "bfloat16"}, reference["ids"])
    assert logits.dtype == torch.bfloat16
    assert (logits - torch.tensor(reference["logits"])).abs().median() < 0.05


@pytest.mark.parametrize("family", ["llada", "dream", "sdar"])
def test_code_in_the_folder_never_runs(family):
    target = tiny.write(family)
    settings = json.loads(Path("model/tokenizer_config.json").read_text())
    settings |= {"tokenizer_class": "Own", "auto_map": {"AutoTokenizer": ["tokenization.Own", None]}}
    Path("model/tokenizer_config.json").write_text(json.dumps(settings))
    modules = ["tokenization", *(name.partition(".")[0] for name in FAMILIES[family]["config"]["auto_map"].values())]
    for module in modules:
        Path(f"model/{module}.py").write_text("raise SystemExit('the code ran')")
    result = harness.evaluate(tiny.with_prompts(target, **RAGGED, trust_remote_code=True), steps=4)
    assert any("target.family=none" in notice for notice in result.notices)


def test_guidance_follows_its_formula_and_costs_a_second_call():
    prompt, answer, scale = [28, 3, 14], [5, 1, 8], 1.5
    target = tiny.write("llada")
    conditional, unconditional = (logits_of(target, [*start, 31, 31, 31])[3:, :28] for start in (prompt, [31] * 3))
    expected = -(unconditional + (scale + 1) * (conditional - unconditional)).log_softmax(1)[range(3), answer].sum()
    result = harness.evaluate(tiny.with_prompts(target, [prompt], [answer], guidance=scale), planner="entropy", steps=1)
    assert result["nll"].value == pytest.approx(float(expected), rel=1e-5)
    assert [result[name].value for name in ("calls", "rounds", "tokens_processed")] == [2, 1, 12]
    with pytest.raises(harness.HarnessError, match=r"target\.guidance.*has none"):
        harness.sample(target | {"length": 4, "guidance": scale})


@pytest.mark.parametrize(
    ("family", "change"),
    [
        ("llada", {"alibi": True}),
        ("llada", {"block_type": "sequential"}),
        ("llada", {"scale_logits": True}),
        ("llada", {"input_emb_norm": True}),
        ("dream", {"use_sliding_window": True}),
        ("dream", {"rope_scaling": {"type": "dynamic", "factor": 2.0}}),
        ("qwen3_mdlm", {"hidden_act": "gelu"}),
        ("sdar", {"layer_types": ["sliding_attention", "full_attention"]}),
        ("mdlm", {"time_conditioning": True}),
        ("bd3lm", {"causal": True}),
        ("llada_moe", {"clip_qkv": 8}),
        ("llada_moe", {"moe_router_score_function": "sigmoid"}),
        ("llada2", {"norm_head": True}),
        ("llada2", {"score_function": "softmax"}),
    ],
)
def test_a_config_value_that_is_not_implemented_is_refused_by_name(family, change):
    with pytest.raises(harness.HarnessError, match=f"has {next(iter(change))}="):
        logits_of(tiny.write(family, **change), [1, 2])


def test_a_preset_refuses_a_checkpoint_of_another_family():
    with pytest.raises(harness.HarnessError, match="Use target=llada_moe"):
        logits_of(tiny.write("llada_moe") | {"name": "llada"}, [1, 2])
