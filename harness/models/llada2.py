"""LLaDA2 (inclusionAI): GLM-4's mixture of experts, with one fused projection and block-causal attention."""

from typing import Any

from torch import Tensor, nn
from transformers import Glm4MoeConfig, Glm4MoeForCausalLM
from transformers.models.glm4_moe.modeling_glm4_moe import Glm4MoeRMSNorm, apply_rotary_pos_emb

from harness.models import qwen
from harness.models.attention import attend
from harness.models.family import Config, Family

_DEFAULTS = {
    "max_position_embeddings": 16_384,
    "rms_norm_eps": 1e-5,
    "rope_theta": 10_000.0,
    "partial_rotary_factor": 0.5,
    "tie_word_embeddings": False,
    "use_qkv_bias": False,
    "use_qk_norm": True,
    "use_bias": True,
    "num_experts": 16,
    "num_shared_experts": 0,
    "num_experts_per_tok": 2,
    "n_group": 8,
    "topk_group": 4,
    "routed_scaling_factor": 2.5,
    "first_k_dense_replace": 0,
}
_NAMES = (
    ("model.word_embeddings.", "model.embed_tokens."),
    (".attention.", ".self_attn."),
    (".gate.expert_bias", ".gate.e_score_correction_bias"),
)


class LLaDA2(Glm4MoeForCausalLM):
    def __init__(self, config: Any) -> None:
        super().__init__(config)
        for index, layer in enumerate(self.model.layers):
            layer.self_attn = _FusedAttention(config, index)


class _FusedAttention(nn.Module):
    """The projection stays in one piece, so that adapters and quantised weights fit it."""

    def __init__(self, config: Any, index: int) -> None:
        super().__init__()
        self.layer_idx, size = index, config.head_dim
        self.heads = [config.num_attention_heads, config.num_key_value_heads, config.num_key_value_heads]
        self.query_key_value = nn.Linear(config.hidden_size, sum(self.heads) * size, bias=config.use_qkv_bias)
        self.query_layernorm, self.key_layernorm = (
            Glm4MoeRMSNorm(size, config.rms_norm_eps) if config.use_qk_norm else nn.Identity() for _ in range(2)
        )
        self.dense = nn.Linear(self.heads[0] * size, config.hidden_size, bias=config.use_bias)

    def forward(
        self, hidden_states: Tensor, position_embeddings: tuple[Tensor, Tensor], **passed_on: Any
    ) -> tuple[Tensor, None]:
        heads = self.query_key_value(hidden_states).unflatten(-1, (sum(self.heads), -1)).transpose(1, 2)
        query, key, value = heads.split(self.heads, 1)
        query, key = apply_rotary_pos_emb(self.query_layernorm(query), self.key_layernorm(key), *position_embeddings)
        attended, _ = attend(self, query, key, value, **passed_on)
        return self.dense(attended.flatten(2)), None


def _translate(config: Config) -> Glm4MoeConfig:
    config.implements(
        score_function=("sigmoid",),
        norm_topk_prob=(True,),
        moe_router_enable_expert_bias=(True,),
        norm_head=(False, None),
    )
    if not config.get("num_shared_experts"):
        raise config.refusal("num_shared_experts", "1 or more")
    keys = qwen.shared_keys(config)
    keys["rope_parameters"].setdefault("partial_rotary_factor", config["partial_rotary_factor"])
    keys |= {
        "head_dim": config.get("head_dim") or config["hidden_size"] // config["num_attention_heads"],
        "intermediate_size": config["intermediate_size" if config["first_k_dense_replace"] else "hidden_size"],
        "n_routed_experts": config["num_experts"],
        "n_shared_experts": config["num_shared_experts"],
        "norm_topk_prob": config["num_experts_per_tok"] > 1,
        "routed_scaling_factor": float(config["routed_scaling_factor"]),
    }
    return Glm4MoeConfig(
        **keys,
        **config.take("use_qkv_bias", "use_qk_norm", "use_bias", "first_k_dense_replace"),
        **config.take("moe_intermediate_size", "num_experts_per_tok", "n_group", "topk_group"),
    )


# The block is its sampler's: config.json does not give one.
FAMILY = Family(LLaDA2, _translate, _DEFAULTS, _NAMES, mask_id=lambda _: 156_895, attention_block=lambda _: 32)
