"""BD3-LM (kuleshov-group/bd3lms): MDLM's network with block-causal attention."""

from dataclasses import replace

from harness.models import mdlm

FAMILY = replace(
    mdlm.FAMILY,
    defaults={**mdlm.FAMILY.defaults, "block_size": 1, "cross_attn": True},
    # The range of noise levels that training had settled on.
    unused=("sampling_eps_min", "sampling_eps_max"),
    attention_block=lambda config: config["block_size"] if config["cross_attn"] else None,
)
