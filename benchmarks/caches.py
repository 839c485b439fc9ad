"""Sampling with a key-value cache, beside the same number of bare passes over whole rows."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import save_file

import harness
from benchmarks.measure import Row, best_of
from harness.models.family import Config, family_named
from harness.models.loading import library

_VOCABULARY, _WIDTH, _LAYERS, _HEADS, _FEED = 32_000, 256, 4, 4, 1024
_PROMPT, _GENERATED, _BLOCK, _STEPS = 256, 128, 16, 64
_CONFIGS: dict[str, dict[str, Any]] = {
    "sdar": {
        "hidden_size": _WIDTH,
        "num_hidden_layers": _LAYERS,
        "num_attention_heads": _HEADS,
        "num_key_value_heads": _HEADS,
        "head_dim": _WIDTH // _HEADS,
        "intermediate_size": _FEED,
        "block_size": _BLOCK,
    },
    "llada": {
        "d_model": _WIDTH,
        "n_layers": _LAYERS,
        "n_heads": _HEADS,
        "mlp_hidden_size": _FEED,
        "embedding_size": _VOCABULARY,
        "block_type": "llama",
        "activation_type": "silu",
        "layer_norm_type": "rms",
        "rope": True,
        "weight_tying": False,
    },
}


def exact_cache() -> Iterator[Row]:
    yield _row("Block-causal, exact cache", "sdar", "auto", 0.2)


def dual_cache() -> Iterator[Row]:
    yield _row("LLaDA, `dual` cache", "llada", "dual", 0.3)


def _row(work: str, family: str, kv_cache: str, limit: float) -> Row:
    with tempfile.TemporaryDirectory() as folder:
        model, options = _write(family, Path(folder))
        cached, plain = (harness.make("target", family, **options, kv_cache=each) for each in (kv_cache, "none"))
        ids = torch.randint(_VOCABULARY, (1, _PROMPT + _GENERATED))
        everywhere = torch.ones(1, 1, ids.shape[1], ids.shape[1], dtype=torch.bool)

        @torch.no_grad()
        def bare() -> None:
            for _ in range(_STEPS):
                model(input_ids=ids, attention_mask=everywhere, use_cache=False)

        def generate(target: harness.Target) -> list[int]:
            planner = {"name": "sampled_confidence", "block_length": _BLOCK}
            (sample,) = harness.sample(target, planner=planner, steps=_STEPS, tokens={"temperature": 0}, samples=1)
            return list(sample["tokens"])

        same = generate(cached) == generate(plain)
        ours, baseline = best_of(2, lambda: generate(cached), bare)
    exact = kv_cache == "auto"
    return Row(
        f"{work}: prompt {_PROMPT}, {_GENERATED} generated greedily in blocks of {_BLOCK}, K={_STEPS}",
        f"{ours:.2f} s, {ours / baseline:.2f}x" + (f", {'the same' if same else 'OTHER'} tokens" if exact else ""),
        f"{baseline:.2f} s, bare passes",
        f"{limit}x" + (", the same tokens as with none" if exact else ""),
        ours <= limit * baseline and (same or not exact),
    )


def _write(name: str, folder: Path) -> tuple[Any, dict[str, Any]]:
    """A checkpoint with random weights and one prompt: transformers' model of it, and the target's options."""
    library()
    torch.manual_seed(0)
    family = family_named(name)
    config = _CONFIGS[name] | {"model_type": name, "vocab_size": _VOCABULARY, "mask_token_id": _VOCABULARY - 1}
    model = family.model_class(family.translate(Config(name, {**family.defaults, **config}))).eval()
    save_file({family.theirs(key): tensor for key, tensor in model.state_dict().items()}, folder / "model.safetensors")
    (folder / "config.json").write_text(json.dumps(config))
    (folder / "tokens.txt").write_text("\n".join([*(f"t{index}" for index in range(_VOCABULARY - 1)), "<mask>"]))
    prompt = " ".join(f"t{index}" for index in torch.randint(_VOCABULARY - 1, (_PROMPT,)).tolist())
    (folder / "prompts.jsonl").write_text(json.dumps({"prompt": prompt}))
    files = {"model": folder, "vocab": folder / "tokens.txt", "data": folder / "prompts.jsonl"}
    return model, files | {"prompt_column": "prompt", "gen_length": _GENERATED, "dtype": "float32"}
