"""SDAR (JetAstra/SDAR): Qwen3 with block-causal attention."""

from dataclasses import replace

from harness.models import qwen3_mdlm

FAMILY = replace(
    qwen3_mdlm.FAMILY,
    mask_id=lambda _: 151_669,
    attention_block=lambda config: config.get("block_size") or 4,
    chat_options={},
)
