"""LLaDA (ML-GSAI/LLaDA): Llama with full attention, under other names."""

from typing import Any

import torch
from torch import Tensor
from transformers import LlamaConfig, LlamaForCausalLM

from harness.models.family import Config, Family

_DEFAULTS = {
    "activation_type": "swiglu",
    "block_type": "sequential",
    "layer_norm_type": "default",
    "rope": False,
    "rope_full_precision": True,
    "rope_theta": 10_000.0,
    "rms_norm_eps": 1e-5,
    "mlp_ratio": 4,
    "max_sequence_length": 1024,
    "embedding_size": 50_304,
    "weight_tying": True,
}
_NAMES = (
    ("model.transformer.wte.", "model.embed_tokens."),
    ("model.transformer.ln_f.", "model.norm."),
    ("model.transformer.ff_out.", "lm_head."),
    ("model.transformer.blocks.", "model.layers."),
    (".attn_norm.", ".input_layernorm."),
    (".q_proj.", ".self_attn.q_proj."),
    (".k_proj.", ".self_attn.k_proj."),
    (".v_proj.", ".self_attn.v_proj."),
    (".attn_out.", ".self_attn.o_proj."),
    (".ff_norm.", ".post_attention_layernorm."),
    (".ff_proj.", ".mlp.gate_proj."),
    (".up_proj.", ".mlp.up_proj."),
    (".ff_out.", ".mlp.down_proj."),
)


class LLaDA(LlamaForCausalLM):
    def __init__(self, config: Any) -> None:
        super().__init__(config)
        if config.rope_full_precision:
            self.model.rotary_emb.register_forward_pre_hook(_in_full_precision)


def _in_full_precision(_: torch.nn.Module, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """The rotation takes the type of its first input, and reads nothing else from it."""
    return (inputs[0].new_empty(0, dtype=torch.promote_types(inputs[0].dtype, torch.float32)), *inputs[1:])


def _translate(config: Config) -> LlamaConfig:
    off = (False, None)
    config.implements(
        block_type=("llama",),
        activation_type=("silu",),
        layer_norm_type=("rms",),
        layer_norm_with_affine=(True,),
        block_group_size=(1,),
        rope=(True,),
        rope_scaling=(None,),
        clip_qkv=(None,),
        alibi=off,
        attention_layer_norm=off,
        bias_for_layer_norm=off,
        include_bias=off,
        include_qkv_bias=off,
        input_emb_norm=off,
        scale_logits=off,
    )
    width, heads = config["d_model"], config["n_heads"]
    translated: dict[str, Any] = {
        "vocab_size": config.get("embedding_size") or config["vocab_size"],
        "hidden_size": width,
        "intermediate_size": config.get("mlp_hidden_size") or config["mlp_ratio"] * width,
        "num_hidden_layers": config["n_layers"],
        "num_attention_heads": heads,
        "num_key_value_heads": config.get("n_kv_heads") or (1 if config.get("multi_query_attention") else heads),
        "max_position_embeddings": config["max_sequence_length"],
        "rope_parameters": config.rotary(),
        "tie_word_embeddings": config["weight_tying"],
    }
    return LlamaConfig(**translated, **config.take("rms_norm_eps", "rope_full_precision"))


FAMILY = Family(LLaDA, _translate, _DEFAULTS, _NAMES, mask_id=lambda _: 126_336)
