"""The config keys that the families descended from Qwen share."""

from typing import Any

from harness.models.family import Config

DEFAULTS = {
    "hidden_act": "silu",
    "max_position_embeddings": 32_768,
    "num_key_value_heads": 32,
    "rms_norm_eps": 1e-6,
    "rope_theta": 10_000.0,
    "tie_word_embeddings": False,
}


def shared_keys(config: Config) -> dict[str, Any]:
    config.implements(use_sliding_window=(False, None), hidden_act=("silu",))
    if set(config.get("layer_types") or ()) - {"full_attention"}:
        raise config.refusal("layer_types", '"full_attention"')
    sizes = config.take("vocab_size", "hidden_size", "num_hidden_layers", "num_attention_heads")
    return {
        **sizes,
        **config.take("max_position_embeddings", "rms_norm_eps", "tie_word_embeddings"),
        "num_key_value_heads": config.get("num_key_value_heads") or config["num_attention_heads"],
        "rope_parameters": config.rotary(),
    }
