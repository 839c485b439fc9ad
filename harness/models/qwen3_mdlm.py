"""Qwen3 converted to masked diffusion (ZHZisZZ/dllm): Qwen3 with full attention."""

from transformers import Qwen3Config, Qwen3ForCausalLM

from harness.models import qwen
from harness.models.family import Config, Family


def _translate(config: Config) -> Qwen3Config:
    config.implements(partial_rotary_factor=(1, None))
    return Qwen3Config(**qwen.shared_keys(config), **config.take("intermediate_size", "head_dim", "attention_bias"))


FAMILY = Family(
    Qwen3ForCausalLM,
    _translate,
    qwen.DEFAULTS | {"head_dim": 128, "attention_bias": False},
    chat_options={"enable_thinking": False},
)
