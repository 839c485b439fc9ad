"""MDLM (kuleshov-group/mdlm): a rotary diffusion transformer, modulated by a time that is always zero."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional
from transformers import PreTrainedConfig, PreTrainedModel
from transformers.models.llama.modeling_llama import apply_rotary_pos_emb

from harness.models.attention import Pass, attend
from harness.models.family import Config, Family

_DEFAULTS = {
    "vocab_size": 50_258,
    "model_length": 1024,
    "hidden_dim": 768,
    "cond_dim": 129,
    "n_blocks": 12,
    "n_heads": 12,
}
_NAMES = (
    ("backbone.vocab_embed.embedding", "backbone.embed.weight"),
    ("backbone.sigma_map.mlp.", "backbone.time."),
    ("backbone.rotary_emb.inv_freq", "backbone.rotary.frequencies"),
    ("backbone.output_layer.linear.", "head."),
    ("backbone.output_layer.norm_final.", "backbone.norm."),
    ("backbone.output_layer.adaLN_modulation.", "backbone.modulation."),
)
_TIME_FEATURES = 256


class DiTConfig(PreTrainedConfig):
    model_type = "mdm_harness_dit"


class DiT(PreTrainedModel):
    config_class = DiTConfig
    base_model_prefix = "backbone"
    _no_split_modules: ClassVar = ["_Block"]  # type: ignore[misc]
    _keep_in_fp32_modules_strict: ClassVar = ["frequencies"]  # type: ignore[misc]

    def __init__(self, config: DiTConfig) -> None:
        super().__init__(config)
        self.backbone = _Backbone(config)
        self.head = nn.Linear(config.hidden_dim, config.vocab_size)
        self.post_init()

    def get_input_embeddings(self) -> nn.Module:
        return self.backbone.embed

    def get_output_embeddings(self) -> nn.Module:
        return self.head

    def forward(self, input_ids: Tensor, position_ids: Tensor, this_pass: Pass, **_: Any) -> Tensor:
        return self.head(self.backbone(input_ids, position_ids, this_pass))


class _Backbone(nn.Module):
    def __init__(self, config: DiTConfig) -> None:
        super().__init__()
        width, time_width = config.hidden_dim, config.cond_dim
        self.embed = nn.Embedding(config.vocab_size, width)
        self.time = nn.Sequential(nn.Linear(_TIME_FEATURES, time_width), nn.SiLU(), nn.Linear(time_width, time_width))
        self.rotary = _Rotary(width // config.n_heads)
        self.blocks = nn.ModuleList(_Block(config, index) for index in range(config.n_blocks))
        self.norm = nn.LayerNorm(width, bias=False)
        self.modulation = nn.Linear(time_width, 2 * width)

    def forward(self, ids: Tensor, positions: Tensor, this_pass: Pass) -> Tensor:
        hidden = self.embed(ids)
        # The time's features are cosines, then sines, of zero.
        zero = hidden.new_zeros(1, _TIME_FEATURES // 2)
        time = functional.silu(self.time(torch.cat([zero + 1, zero], 1)))
        cos, sin = (part.to(hidden.dtype) for part in self.rotary(positions))
        for block in self.blocks:
            hidden = block(hidden, time, cos, sin, this_pass)
        shift, scale = self.modulation(time).chunk(2, -1)
        return self.norm(hidden) * (1 + scale) + shift


class _Rotary(nn.Module):
    """Its frequencies are stored in the checkpoint."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.frequencies = nn.Buffer(torch.empty(size // 2))

    def forward(self, positions: Tensor) -> tuple[Tensor, Tensor]:
        angles = (positions[..., None] * self.frequencies).repeat(1, 1, 2)
        return angles.cos(), angles.sin()


class _Block(nn.Module):
    def __init__(self, config: DiTConfig, index: int) -> None:
        super().__init__()
        width, self.heads, self.layer_idx = config.hidden_dim, config.n_heads, index
        self.norm1, self.norm2 = nn.LayerNorm(width, bias=False), nn.LayerNorm(width, bias=False)
        self.attn_qkv = nn.Linear(width, 3 * width, bias=False)
        self.attn_out = nn.Linear(width, width, bias=False)
        self.mlp = nn.Sequential(nn.Linear(width, 4 * width), nn.GELU("tanh"), nn.Linear(4 * width, width))
        self.adaLN_modulation = nn.Linear(config.cond_dim, 6 * width)

    def forward(self, hidden: Tensor, time: Tensor, cos: Tensor, sin: Tensor, this_pass: Pass) -> Tensor:
        shift, scale, gate, mlp_shift, mlp_scale, mlp_gate = self.adaLN_modulation(time).chunk(6, -1)
        projected = self.attn_qkv(self.norm1(hidden) * (1 + scale) + shift)
        query, key, value = projected.unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        query, key = apply_rotary_pos_emb(query, key, cos, sin)
        attended, _ = attend(self, query, key, value, this_pass=this_pass)
        hidden = hidden + gate * self.attn_out(attended.flatten(2))
        return hidden + mlp_gate * self.mlp(self.norm2(hidden) * (1 + mlp_scale) + mlp_shift)


def _translate(config: Config) -> DiTConfig:
    config.implements(time_conditioning=(False,), adaln=(True,), causal=(False,))
    return DiTConfig(**config.take(*_DEFAULTS) | {"num_hidden_layers": config["n_blocks"]})


FAMILY = Family(
    DiT,
    _translate,
    _DEFAULTS,
    _NAMES,
    unused=(),
    mask_id=lambda config: config["vocab_size"] - 1,
    tokenizer_class="GPT2Tokenizer",
    tokenizer="gpt2",
)
