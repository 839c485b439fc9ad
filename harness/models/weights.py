"""Loading weights once, straight to their device and type, and refusing any that do not fit the model."""

import importlib.util
import json
import logging
import re
import tempfile
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from typing import Any

import safetensors
import torch

from harness.common.errors import HarnessError, missing_extra
from harness.models import attention
from harness.models.family import Config, Family
from harness.models.loading import Origin, library, one_line

_SHORTHANDS = {
    "4bit": {"quant_method": "bitsandbytes", "load_in_4bit": True, "bnb_4bit_quant_type": "nf4"},
    "8bit": {"quant_method": "bitsandbytes", "load_in_8bit": True},
}
_FUSED_EXPERTS = {"experts.gate_up_proj": ("gate_proj", "up_proj"), "experts.down_proj": ("down_proj",)}


@dataclass(frozen=True)
class Placement:
    """Where the weights go, and in what form."""

    dtype: str
    device: str
    device_map: str | dict[str, int | str] | None = None
    quantization: str | dict[str, Any] | None = None

    def arguments(self) -> dict[str, Any]:
        """For `from_pretrained`."""
        # It would say in every layer of every pass that it casts to float16.
        logging.getLogger("bitsandbytes.autograd._functions").setLevel(logging.ERROR)
        arguments: dict[str, Any] = {"dtype": getattr(torch, self.dtype), "weights_only": True}
        if self.device_map or self.quantization or self.device != "cpu":
            if importlib.util.find_spec("accelerate") is None:
                raise missing_extra("accelerate, which places weights on devices,", "models")
            arguments["device_map"] = self.device_map or {"": self.device}
        if self.quantization:
            arguments["quantization_config"] = self._quantization_config()
        return arguments

    def _quantization_config(self) -> Any:
        values = _SHORTHANDS[self.quantization] if isinstance(self.quantization, str) else self.quantization or {}
        if values.get("load_in_4bit"):
            values = {"bnb_4bit_compute_dtype": self.dtype} | values
        try:
            return library().quantizers.AutoQuantizationConfig.from_dict(dict(values))
        except (ValueError, TypeError, ImportError) as error:
            raise HarnessError(f"target.quantization={json.dumps(self.quantization)}: {one_line(error)}") from None


def load_family(origin: Origin, family: Family, config: Config, placement: Placement) -> Any:
    """The checkpoint as `family.model_class`. None of its own code runs."""
    library().AttentionInterface.register(attention.IMPLEMENTATION, attention.attend)
    translated = translate(family, config)
    if quantized := config.get("quantization_config"):
        translated.quantization_config = _with_our_names(quantized, family)
    elif stored := _stored_names(origin):
        # Before any shard is read. And transformers stacks experts by count, so it cannot name one that is amiss.
        expected, tied = _expected_names(family, translated)
        names = {family.ours(name) for name in stored}
        _refuse_unfit(origin, family, expected - names - tied, names - expected)
    arguments = placement.arguments()
    offloaded = tempfile.TemporaryDirectory() if placement.device_map else None
    model, report = Origin(origin.name, origin.revision, trust_remote_code=False).load(
        family.model_class,
        config=translated,
        key_mapping={re.escape(theirs): ours for theirs, ours in family.names},
        offload_folder=offloaded and offloaded.name,
        ignore_mismatched_sizes=True,
        output_loading_info=True,
        use_kernels=False,
        **arguments,
    )
    model.offloaded = offloaded  # The folder lasts as long as the model.
    _refuse_unfit(origin, family, report["missing_keys"], report["unexpected_keys"])
    for name, found, wanted in sorted(report["mismatched_keys"]):
        raise HarnessError(
            f"{origin.name} stores {family.theirs(name)} with shape {list(found)}, "
            f"but its config.json implies {list(wanted)}."
        )
    embedding, head = model.get_input_embeddings().weight, model.get_output_embeddings().weight
    shared = getattr(translated, "tie_word_embeddings", False)
    if shared and head is not embedding and not head.is_meta and not torch.equal(head.cpu(), embedding.cpu()):
        _refuse_unfit(origin, family, (), ["lm_head.weight"])
    model.config._attn_implementation = attention.IMPLEMENTATION
    return model.eval()


def avoid_unfit_kernels(model: Any) -> None:
    """bitsandbytes' 4-bit kernel for AVX-512 raises unless a layer is made of whole tiles. Others do without it."""
    for layer in model.modules():
        if getattr(layer, "support_avx512bf16_for_cpu", False):
            block = layer.weight.quant_state.blocksize if layer.weight.quant_state else 64
            layer.support_avx512bf16_for_cpu = layer.in_features % block == 0 and layer.out_features % 32 == 0


def translate(family: Family, config: Config) -> Any:
    try:
        return family.translate(config)
    except HarnessError:
        raise
    except Exception as error:  # transformers checks each value's type and range, and raises types of its own.
        raise HarnessError(f"The config.json of {config.checkpoint} is not valid: {one_line(error)}") from None


def some(names: Iterable[str], rename: Callable[[str], str] = str) -> str:
    """The first few, for a message."""
    listed = sorted(map(rename, names))
    return ", ".join(listed[:3]) + (f" and {len(listed) - 3} more" if len(listed) > 3 else "")


def _refuse_unfit(origin: Origin, family: Family, missing: Collection[str], left_over: Collection[str]) -> None:
    left_over = [name for name in left_over if not name.endswith(family.unused)]
    faults = []
    if missing:
        faults.append(f"has no weights for {some(missing, family.theirs)}")
    if left_over:
        faults.append(f"holds {some(left_over, family.theirs)}, which its config.json has no place for")
    if faults:
        raise HarnessError(f"{origin.name} {', and '.join(faults)}. Its predictions would not be the trained model's.")


def _stored_names(origin: Origin) -> Collection[str]:
    """Empty if the weights are not safetensors."""
    if index := origin.json("model.safetensors.index.json"):
        return index.get("weight_map", ())
    if (file := origin.file("model.safetensors")) is None:
        return ()
    try:
        with safetensors.safe_open(file, "pt") as tensors:
            return tensors.keys()
    except safetensors.SafetensorError as error:
        raise HarnessError(f"{file} is not a whole safetensors file: {error}. Fetch it again.") from None


def _expected_names(family: Family, translated: Any) -> tuple[set[str], set[str]]:
    """The model's tensors, with each expert's apart as checkpoints store them; and those that are tied to another."""
    with torch.device("meta"):
        skeleton = family.model_class(translated)
    names = set()
    for name, tensor in skeleton.state_dict().items():
        if parts := _FUSED_EXPERTS.get(".".join(name.split(".")[-2:])):
            stem = name.rpartition(".")[0]
            names |= {f"{stem}.{expert}.{part}.weight" for expert in range(len(tensor)) for part in parts}
        else:
            names.add(name)
    return names, set(skeleton.all_tied_weights_keys)


def _with_our_names(quantization: dict[str, Any], family: Family) -> dict[str, Any]:
    """A stored quantisation config lists the modules that it left alone."""
    return {
        key: [family.ours(f".{name}.").strip(".") for name in value]
        if isinstance(value, list) and all(isinstance(name, str) for name in value)
        else value
        for key, value in quantization.items()
    }
