"""The options that say which checkpoint to load, and how to call it."""

from typing import Any, Literal

from harness.core.component import Options, option


class ModelOptions(Options):
    model: str = option(help="a checkpoint folder or hub id, or those of a PEFT adapter")
    revision: str | None = option(None, "the hub revision")
    adapter: str | None = option(None, "a PEFT adapter to apply: a folder or hub id", added=True)
    family: Literal["auto", "none", "llada", "dream", "qwen3_mdlm", "sdar", "mdlm", "bd3lm", "llada_moe", "llada2"] = (
        option("auto", "read from config.json; with none, auto_class loads even a known family", added=True)
    )
    dtype: Literal["float32", "float64", "bfloat16", "float16"] = "float32"
    device_map: str | dict[str, int | str] | None = option(None, "transformers' device_map, such as auto", added=True)
    quantization: Literal["4bit", "8bit"] | dict[str, Any] | None = option(
        None, "4bit or 8bit by bitsandbytes, or any quantization_config of transformers", added=True
    )
    attention_block: int | None = option(
        None, "the blocks of block-causal attention; by default the checkpoint's", at_least=1, added=True
    )
    guidance: float = option(0.0, "LLaDA's cfg_scale; above 0, each prediction takes two calls", at_least=0, added=True)
    kv_cache: Literal["auto", "none", "prefix", "dual"] = option(
        "auto", "auto caches only where that is exact; prefix and dual are Fast-dLLM's approximations", added=True
    )
    tokenizer: str | None = option(None, "a folder or hub id, if not the model's")
    mask_id: int | None = option(None, "by default the checkpoint's", at_least=0)
    allowed: list[int | str] | str | None = option(
        None, "the only tokens to predict: a list, or a string of letters; by default all but special ones"
    )
    also_allowed: list[int | str] = option([], "further special tokens that may be predicted")
    eos: list[int | str] | None = option(
        None, "the tokens that end an answer, the first of which pads it; by default the checkpoint's", added=True
    )
    predict_eos: bool | None = option(
        None,
        "whether those may be predicted; by default for the known families, and with gen_length or chat",
        added=True,
    )
    prefix: list[int | str] | None = option(
        None, "tokens before each sequence; by default the tokenizer's, such as [CLS], and none with chat"
    )
    suffix: list[int | str] | None = option(None, "tokens after each sequence")
    shift: int | None = option(None, "position i is read from output i - shift; by default the family's", at_least=0)
    max_length: int | None = option(
        None, "the most positions, prefix and suffix included; by default from the model's config", at_least=1
    )
    auto_class: str = option("AutoModelForMaskedLM", "the transformers class that loads a model of no known family")
    trust_remote_code: bool = option(False, "allow such a model's own code to run")
    attention: Literal["2d", "4d", "none"] = option("2d", "its attention mask's form; with none, rows are never padded")
    time_argument: str | None = option(None, "the name of its time argument")
    time: Literal["zero", "masked_share"] = option("zero", "what that argument is given")
    causal: bool = option(False, "accept a model that sees only earlier positions", added=True)
