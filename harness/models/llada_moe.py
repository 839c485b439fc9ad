"""LLaDA-MoE (inclusionAI): Qwen3-MoE with full attention, and routing weights that are not renormalised."""

from transformers import Qwen3MoeConfig, Qwen3MoeForCausalLM

from harness.models import qwen
from harness.models.family import Config, Family

_DEFAULTS = {
    "max_position_embeddings": 4096,
    "rms_norm_eps": 1e-5,
    "tie_word_embeddings": False,
    "attention_bias": False,
    "qk_layernorm": None,
    "shared_expert_intermediate_size": -1,
}


def _translate(config: Config) -> Qwen3MoeConfig:
    config.implements(
        qk_layernorm=(True,),
        partial_rotary_factor=(1,),
        clip_qkv=(None,),
        shared_expert_intermediate_size=(None,),
        moe_router_score_function=("softmax", None),
        moe_router_enable_expert_bias=(False, None),
        norm_topk_prob=(False, None),
        routed_scaling_factor=(1, None),
    )
    routed = config["moe_layer_freq"]
    if not isinstance(routed, list) or len(routed) < config["num_hidden_layers"]:
        raise config.refusal("moe_layer_freq", "a list with a 0 or 1 for each layer")
    dense = [layer for layer, flag in enumerate(routed) if not flag]
    return Qwen3MoeConfig(
        **qwen.shared_keys(config),
        **config.take("num_experts", "num_experts_per_tok", "attention_bias"),
        intermediate_size=config["dense_intermediate_size" if dense else "expert_intermediate_size"],
        moe_intermediate_size=config["expert_intermediate_size"],
        mlp_only_layers=dense,
        norm_topk_prob=False,
    )


FAMILY = Family(Qwen3MoeForCausalLM, _translate, _DEFAULTS, mask_id=lambda _: 156_895)
