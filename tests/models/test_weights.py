import json
import re
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import save_file

import harness

pytest.importorskip("transformers")
from tests.models import tiny_families as tiny
from tests.models.tiny_families import FAMILIES, logits_of

IDS = FAMILIES["llada"]["ids"]


def assert_reference(target, family, tolerance=1e-4):
    torch.testing.assert_close(logits_of(target, IDS), torch.tensor(FAMILIES[family]["logits"]), atol=tolerance, rtol=0)


@pytest.mark.parametrize(
    ("family", "name"),
    [
        ("llada", "model.transformer.blocks.1.ff_out.weight"),
        ("llada", "model.transformer.ff_out.weight"),
        ("dream", "model.layers.0.self_attn.k_proj.bias"),
        ("mdlm", "backbone.rotary_emb.inv_freq"),
        ("llada_moe", "model.layers.1.mlp.experts.2.up_proj.weight"),
        ("llada2", "model.layers.1.mlp.gate.expert_bias"),
    ],
)
def test_a_missing_or_left_over_weight_is_refused_by_its_stored_name(family, name):
    weights = tiny.weights_of(family)
    extra = name.replace(".2.", ".4.") if "experts" in name else name.replace("weight", "gain") + "s"
    with pytest.raises(harness.HarnessError, match=f"holds {re.escape(extra)}"):
        logits_of(tiny.write(family, "more", weights | {extra: weights[name].clone()}), IDS)
    del weights[name]
    with pytest.raises(harness.HarnessError, match=f"no weights for {re.escape(name)}"):
        logits_of(tiny.write(family, "fewer", weights), IDS)


def test_damaged_checkpoints_are_refused():
    name = "model.transformer.blocks.0.up_proj.weight"
    with pytest.raises(harness.HarnessError, match=rf"{name} with shape \[48, 32\].*\[64, 32\]"):
        logits_of(tiny.write("llada", weights=tiny.weights_of("llada", {name: [48, 32]})), IDS)
    with pytest.raises(harness.HarnessError, match=r"holds lm_head\.weight"):
        logits_of(tiny.write("qwen3_mdlm", weights=tiny.weights_of("qwen3_mdlm", {"lm_head.weight": [32, 32]})), IDS)
    target, shard = tiny.write("llada"), Path("model/model-00002-of-00002.safetensors")
    save_file({}, shard, {"format": "pt"})
    with pytest.raises(harness.HarnessError, match=r"no weights for model\.transformer"):
        logits_of(target, IDS)
    shard.unlink()
    with pytest.raises(harness.HarnessError, match=shard.name):
        logits_of(target, IDS)
    Path("model/config.json").write_text("{}", "utf-8-sig")
    with pytest.raises(harness.HarnessError, match="byte-order mark"):
        logits_of(target, IDS)
    Path("model/config.json").write_text("{")
    with pytest.raises(harness.HarnessError, match=r"config\.json is not valid JSON"):
        logits_of(target, IDS)


def test_training_state_and_a_stored_copy_of_tied_weights_are_accepted():
    state = {"sampling_eps_min": torch.tensor(0.1), "sampling_eps_max": torch.tensor(0.9)}
    assert_reference(tiny.write("bd3lm", "a", tiny.weights_of("bd3lm") | state, var_min=True), "bd3lm")
    weights = tiny.weights_of("qwen3_mdlm")
    weights["lm_head.weight"] = weights["model.embed_tokens.weight"].clone()
    assert_reference(tiny.write("qwen3_mdlm", "b", weights), "qwen3_mdlm")


def test_a_hub_id_loads_from_the_hubs_cache(monkeypatch):
    commit, repository = "a" * 40, Path("hub/models--lab--tiny").resolve()
    target = tiny.write("llada", repository / "snapshots" / commit)
    (repository / "refs").mkdir()
    (repository / "refs" / "main").write_text(commit)
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_CACHE", str(repository.parent))
    assert_reference(target | {"model": "lab/tiny"}, "llada")
    with pytest.raises(harness.HarnessError, match="could not be had from the hub"):
        logits_of(target | {"model": "lab/absent"}, IDS)


def test_a_sweep_loads_the_weights_once(monkeypatch):
    from harness.models import pretrained

    loads, load = [], pretrained.load_family
    monkeypatch.setattr(pretrained, "load_family", lambda *arguments: loads.append(1) or load(*arguments))
    target = tiny.with_prompts(tiny.write("llada", Path("once").resolve()), [[1, 2]], [[3, 4]])
    for change in ({}, {"kv_cache": "dual"}, {"guidance": 1.0}, {"reference": "model"}):
        harness.evaluate(target | change, planner="confidence", steps=2)
    assert len(loads) == 1


@pytest.mark.parametrize(
    ("family", "device_map"),
    [
        ("llada", "auto"),
        ("llada", {"model.embed_tokens": "cpu", "model.layers": "disk", "model.norm": "cpu", "lm_head": "disk"}),
        ("llada2", {"model.embed_tokens": "disk", "model.layers": "disk", "model.norm": "cpu", "lm_head": "cpu"}),
        ("bd3lm", {"backbone": "disk", "head": "cpu"}),
    ],
)
def test_device_map(family, device_map):
    pytest.importorskip("accelerate")
    assert_reference(tiny.write(family) | {"device_map": device_map}, family)


def write_wide(folder="model", weights=None, **config):
    """LLaDA at width 64, which bitsandbytes' AVX-512 kernel serves."""
    pytest.importorskip("bitsandbytes")
    shapes = {name: [2 * size for size in shape] for name, shape in FAMILIES["llada"]["tensors"].items()}
    shapes |= {f"model.transformer.{end}.weight": [32, 64] for end in ("wte", "ff_out")}
    weights = weights or tiny.weights_of("llada", shapes)
    return tiny.write("llada", folder, weights, d_model=64, mlp_hidden_size=128, **config)


@pytest.mark.parametrize(("quantization", "error"), [("8bit", 0.1), ("4bit", 0.6)])
def test_quantised_weights_give_nearby_logits(quantization, error):
    target = write_wide()
    plain = logits_of(target, IDS)
    assert 1e-3 < (logits_of(target | {"quantization": quantization}, IDS) - plain).abs().mean() < error
    with pytest.raises(harness.HarnessError, match=r"target\.quantization.*smallest"):
        logits_of(target | {"quantization": {"quant_method": "smallest"}}, IDS)


@pytest.mark.parametrize(("width", "hidden"), [(32, 96), (48, 64)])
def test_4_bit_logits_are_those_of_the_rounded_weights_at_any_width(width, hidden, monkeypatch):
    bitsandbytes = pytest.importorskip("bitsandbytes")
    # No layer here fits the AVX-512 kernel, so it must not run, whatever the CPU.
    monkeypatch.setattr(bitsandbytes.nn.modules, "has_avx512bf16", lambda: True)
    sizes, config = {32: width, 64: hidden}, {"d_model": width, "mlp_hidden_size": hidden}
    shapes = {name: [sizes[size] for size in shape] for name, shape in FAMILIES["llada"]["tensors"].items()}
    shapes |= {f"model.transformer.{end}.weight": [32, width] for end in ("wte", "ff_out")}
    weights, codec = tiny.weights_of("llada", shapes), bitsandbytes.functional
    found = logits_of(tiny.write("llada", "model", weights, **config) | {"quantization": "4bit"}, IDS)
    for name, weight in weights.items():
        if ".blocks." in name and weight.ndim == 2:
            weights[name] = codec.dequantize_4bit(*codec.quantize_4bit(weight, quant_type="nf4"))
    expected = logits_of(tiny.write("llada", "rounded", weights, **config), IDS)
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3)


def test_a_checkpoint_that_is_stored_quantised(monkeypatch):
    from harness.models import llada, pretrained

    # Weights that bitsandbytes has packed for AVX-512 do not come back whole from state_dict().
    monkeypatch.setattr(pytest.importorskip("bitsandbytes").nn.modules, "has_avx512bf16", lambda: False)
    expected = logits_of(write_wide() | {"quantization": "4bit"}, IDS)
    model = pretrained._loaded[0][1]
    weights = {llada.FAMILY.theirs(name): tensor.clone() for name, tensor in model.state_dict().items()}
    settings = model.config.quantization_config.to_dict() | {"llm_int8_skip_modules": ["model.transformer.ff_out"]}
    target = write_wide("small", weights, quantization_config=settings)
    assert torch.equal(logits_of(target, IDS), expected)
    with pytest.raises(harness.HarnessError, match="stored quantised"):
        logits_of(target | {"quantization": "8bit"}, IDS)


def write_lora(family, layers, **config):
    """An adapter of rank 2 on these layers. Returns the weights with it merged in by hand."""
    weights, stored = tiny.weights_of(family), {}
    for layer, scale in layers.items():
        outputs, inputs = weights[f"{layer}.weight"].shape
        down, up = tiny.tensor(f"{layer} A", [2, inputs]), 0.2 * tiny.tensor(f"{layer} B", [outputs, 2])
        stored |= {f"base_model.model.{layer}.lora_A.weight": down, f"base_model.model.{layer}.lora_B.weight": up}
        weights[f"{layer}.weight"] += scale * up @ down
    shutil.rmtree("lora", ignore_errors=True)
    Path("lora").mkdir()
    save_file(stored, "lora/adapter_model.safetensors")
    settings = {"peft_type": "LORA", "r": 2, "lora_alpha": 4, "base_model_name_or_path": "model"} | config
    Path("lora/adapter_config.json").write_text(json.dumps(settings))
    return weights


LLADA_LAYERS = {f"model.transformer.blocks.{i}.{name}": 2 for i in (0, 1) for name in ("q_proj", "attn_out", "ff_out")}


@pytest.mark.parametrize(
    ("family", "layers", "config"),
    [
        (
            "llada",
            LLADA_LAYERS | {"model.transformer.ff_out": 2, "model.transformer.blocks.1.attn_out": 3},
            {"target_modules": ["q_proj", "attn_out", "ff_out"], "alpha_pattern": {"blocks.1.attn_out": 6}},
        ),
        (
            "llada2",
            {"model.layers.1.attention.query_key_value": 2},
            {"target_modules": r".*1\.attention\.query_key_value"},
        ),
        ("mdlm", {f"backbone.blocks.{i}.attn_qkv": 2 for i in (0, 1)}, {"target_modules": ["attn_qkv"]}),
    ],
)
def test_an_adapter_equals_its_weights_merged_by_hand(family, layers, config):
    pytest.importorskip("peft")
    expected = logits_of(tiny.write(family, "merged", write_lora(family, layers, **config)), IDS)
    target = tiny.write(family)
    for change in ({"model": "lora"}, {"adapter": "lora"}):
        torch.testing.assert_close(logits_of(target | change, IDS), expected, atol=1e-4, rtol=0)
    assert_reference(target, family)


def test_adapters_that_do_not_fit_are_refused():
    pytest.importorskip("peft")
    target = tiny.write("llada_moe") | {"model": "lora"}
    write_lora("llada_moe", {"model.layers.0.mlp.experts.1.up_proj": 2}, target_modules=["up_proj"])
    with pytest.raises(harness.HarnessError, match=r"experts\.1\.up_proj.*Merge it"):
        logits_of(target, IDS)
    write_lora("llada_moe", {"model.layers.0.self_attn.q_proj": 2}, target_modules=["q_proj"])
    with pytest.raises(harness.HarnessError, match=r"no weights for model\.layers\.1\.self_attn\.q_proj\.lora_A"):
        logits_of(target, IDS)
    write_lora("llada_moe", {}, base_model_name_or_path="/gone/away")
    with pytest.raises(harness.HarnessError, match=r"target\.adapter=lora"):
        logits_of(target, IDS)
