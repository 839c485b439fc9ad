"""Dream (DreamLM/Dream): Qwen2 with full attention, which predicts position i at output i - 1."""

from transformers import Qwen2Config, Qwen2ForCausalLM

from harness.models import qwen
from harness.models.family import Config, Family


def _translate(config: Config) -> Qwen2Config:
    config.implements(partial_rotary_factor=(1, None))
    return Qwen2Config(**qwen.shared_keys(config), **config.take("intermediate_size"))


FAMILY = Family(
    Qwen2ForCausalLM, _translate, qwen.DEFAULTS | {"bos_token_id": 151_643}, mask_id=lambda _: 151_666, shift=1
)
