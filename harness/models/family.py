"""What a family of checkpoints declares, and how config.json tells which one a checkpoint is."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any

from harness.common.errors import HarnessError

_BY_MODEL_TYPE = {
    "llada": "llada",
    "lladamoe": "llada_moe",
    "llada2_moe": "llada2",
    "Dream": "dream",
    "a2d-qwen3": "qwen3_mdlm",
    "sdar": "sdar",
    "mdlm": "mdlm",
    "bd3lm": "bd3lm",
}
_FIXED_ROTARY_TYPES = ("default", "linear", "yarn")
"""The others follow the longest row of a batch, or have not been compared with a project's own code."""


class Config:
    """A checkpoint's config.json, with its project's defaults behind it."""

    def __init__(self, checkpoint: str, values: Mapping[str, Any]) -> None:
        self.checkpoint, self.values = checkpoint, values

    def __getitem__(self, key: str) -> Any:
        if self.values.get(key) is None:
            raise HarnessError(f"The config.json of {self.checkpoint} does not give {key}.")
        return self.values[key]

    def get(self, key: str) -> Any:
        return self.values.get(key)

    def take(self, *keys: str) -> dict[str, Any]:
        return {key: self[key] for key in keys}

    def implements(self, **accepted: tuple[Any, ...]) -> None:
        """Refuse any other value of these keys. A key that neither the file nor the defaults give passes."""
        for key, values in accepted.items():
            if key in self.values and self.values[key] not in values:
                raise self.refusal(key, " or ".join(json.dumps(value) for value in values))

    def refusal(self, key: str, implemented: str) -> HarnessError:
        return HarnessError(
            f"{self.checkpoint} has {key}={json.dumps(self.get(key))} in its config.json or by default, and only "
            f"{implemented} is implemented. To run its own code, set target.family=none and "
            f"target.trust_remote_code=true."
        )

    def rotary(self) -> dict[str, Any]:
        """transformers' `rope_parameters`, from either the old keys or the new one."""
        key = "rope_parameters" if self.get("rope_parameters") else "rope_scaling"
        given = dict(self.get(key) or {})
        kind = given.pop("type", None) or given.get("rope_type", "default")
        if kind not in _FIXED_ROTARY_TYPES:
            raise self.refusal(key, f"a type of {', '.join(_FIXED_ROTARY_TYPES)}")
        return given | {"rope_type": kind, "rope_theta": float(given.get("rope_theta") or self["rope_theta"])}


@dataclass(frozen=True)
class Family:
    """How to load a project's checkpoints without its code, and how its own sampler calls them."""

    model_class: Any
    """A transformers model whose attention layers call `attention.attend`."""
    translate: Callable[[Config], Any]
    """The config of `model_class`. It refuses values that the class would not honour."""
    defaults: Mapping[str, Any] = field(default_factory=dict)
    """What the project's code takes for keys that config.json lacks."""
    names: tuple[tuple[str, str], ...] = ()
    """Parts of the checkpoint's tensor names, each with what `model_class` calls it. They apply in order."""
    unused: tuple[str, ...] = ("rotary_emb.inv_freq",)
    """Endings of stored tensors that the project's own code does not predict with either."""
    mask_id: Callable[[Config], int] | None = None
    """For when neither config.json nor the tokenizer names the mask."""
    shift: int = 0
    """Position i is read from output i - shift, and sequences start with BOS."""
    attention_block: Callable[[Config], int | None] = lambda config: None
    """The length of the blocks, if attention is block-causal."""
    tokenizer_class: str = "Qwen2Tokenizer"
    """What reads a vocab.json and merges.txt."""
    tokenizer: str | None = None
    """The hub id of the tokenizer, if checkpoints come without one."""
    chat_options: Mapping[str, Any] = field(default_factory=dict)

    def ours(self, name: str) -> str:
        for theirs, ours in self.names:
            name = name.replace(theirs, ours)
        return name

    def theirs(self, name: str) -> str:
        for theirs, ours in reversed(self.names):
            name = name.replace(ours, theirs)
        return name


def recognise(config: Mapping[str, Any]) -> str | None:
    """The name of the family that this config.json belongs to."""
    if any(name.startswith("LLaDAMoEModel") for name in config.get("architectures") or ()):
        return "llada_moe"
    return _BY_MODEL_TYPE.get(config.get("model_type", ""))


def family_named(name: str) -> Family:
    # Imported late, since each family imports transformers.
    return import_module(f"harness.models.{name}").FAMILY
