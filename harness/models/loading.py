"""Loading a transformers checkpoint, and calling it by its own convention."""

import importlib.util
import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import HarnessError, missing_extra, suggest
from harness.data import UnknownToken
from harness.models.network import Forward


def library() -> Any:
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    try:
        import transformers
    except ImportError:
        raise missing_extra("transformers, which target=pretrained needs,", "models") from None
    transformers.utils.logging.set_verbosity_error()
    transformers.utils.logging.disable_progress_bar()
    return transformers


def locate(name: str) -> str:
    """`package:NAME/PATH` is a path inside an installed package, which is not imported."""
    if not name.startswith("package:"):
        return os.path.expanduser(name)
    package, _, inside = name.removeprefix("package:").partition("/")
    spec = importlib.util.find_spec(package)
    path = Path(spec.origin).parent / inside if spec and spec.origin else None
    if path is None or not path.exists():
        if package == "antiberty":
            raise missing_extra("antiberty 0.1.3, the release that ships the weights,", "antiberty")
        raise HarnessError(f"{name} was not found. Install the package: pip install {package}")
    return str(path)


@dataclass(frozen=True)
class Origin:
    """Where a checkpoint is: a folder or a hub id."""

    name: str
    revision: str | None
    trust_remote_code: bool
    contents: str = ""
    """Keeps a cached model from outliving a change to its files."""

    def fetch(self, auto_class: str, **arguments: Any) -> Any:
        transformers = library()
        loader: Any = getattr(transformers, auto_class, None)
        if not hasattr(loader, "from_pretrained"):
            names = [name for name in dir(transformers) if name.startswith("AutoModel")]
            raise HarnessError(
                f"Unknown target.auto_class '{auto_class}'. {suggest(auto_class, names).split('Choices')[0]}"
            )
        try:
            return loader.from_pretrained(
                self.name, revision=self.revision, trust_remote_code=self.trust_remote_code, **arguments
            )
        except Exception as error:  # transformers and the hub raise many types, all about the user's checkpoint.
            cause = " ".join(str(error).split())
            if "trust_remote_code" in cause:
                raise HarnessError(
                    f"{self.name} ships its own code. Read it, then allow it with target.trust_remote_code=true."
                ) from None
            if "weights_only" in cause or type(error).__name__ == "UnpicklingError":
                raise HarnessError(
                    f"{self.name} holds a pickle with more than tensors in it, which is never run. "
                    f"Convert it to safetensors."
                ) from None
            hint = " If it has no tokenizer, set target.vocab." if auto_class == "AutoTokenizer" else ""
            raise HarnessError(f"Could not load {self.name} with {auto_class}: {cause[:400]}{hint}") from None


@lru_cache(maxsize=1)  # A sweep in one process loads its model once.
def load_model(origin: Origin, auto_class: str, dtype: str, device: str) -> Any:
    model, report = origin.fetch(auto_class, dtype=getattr(torch, dtype), weights_only=True, output_loading_info=True)
    if missing := sorted(report["missing_keys"]):
        raise HarnessError(
            f"{origin.name} has no weights for {', '.join(missing[:3])}{', ...' if len(missing) > 3 else ''} "
            f"under {auto_class}, "
            f"so its predictions would be random. Check target.auto_class."
        )
    return model.eval().to(device)


def caller(model: Any, attention: str, time_argument: str | None, time: str, mask_id: int, frame: int) -> Forward:
    """`frame` is how many prefix and suffix tokens each row has."""

    def forward(ids: Tensor, present: Tensor) -> Any:
        arguments: dict[str, Any] = {"input_ids": ids, "return_dict": True}
        if attention == "2d":
            arguments["attention_mask"] = present.long()
        elif attention == "4d":
            # Padded queries attend to the real keys too: a row with no key at all would give NaN.
            arguments["attention_mask"] = present[:, None, None, :].expand(-1, 1, ids.shape[1], -1)
            arguments["position_ids"] = torch.arange(ids.shape[1], device=ids.device).expand_as(ids)
        if time_argument:
            share = ((ids == mask_id) & present).sum(1) / (present.sum(1) - frame)
            arguments[time_argument] = share if time == "masked_share" else torch.zeros_like(share)
        try:
            return model(**arguments)
        except (TypeError, IndexError) as error:
            raise HarnessError(
                f"The model refused the call with {', '.join(arguments)}: {error}. Check target.attention, "
                f"target.time_argument, target.mask_id and the vocabulary."
            ) from None

    return forward


class TokenizerEncoder:
    """A transformers tokenizer that refuses text which it can only turn into unknown or special tokens."""

    def __init__(self, tokenizer: Any, allowed: Tensor) -> None:
        self.tokenizer, self.allowed = tokenizer, allowed.numpy()
        letters = "".join(tokenizer.convert_ids_to_tokens(np.flatnonzero(self.allowed).tolist()))
        self._fold = str.upper if letters == letters.upper() else str.lower if letters == letters.lower() else str

    def encode(self, text: str) -> list[int]:
        ids = self._ids(self._fold(text))
        if not (accepted := self.accepts(np.array(ids, dtype=np.int64))).all():
            raise UnknownToken(self._culprit(text, ids[int(accepted.argmin())]))
        return ids

    def decode(self, ids: Sequence[int]) -> str:
        return str(self.tokenizer.decode(list(ids)))

    def accepts(self, ids: np.ndarray) -> np.ndarray:
        return (ids >= 0) & (ids < len(self.allowed)) & self.allowed.take(ids, mode="clip")

    def _ids(self, text: str) -> list[int]:
        return list(self.tokenizer.encode(text, add_special_tokens=False))

    def _culprit(self, text: str, refused: int) -> str:
        if refused == self.tokenizer.unk_token_id:
            for piece in (*dict.fromkeys(text), *text.split()):
                if refused in self._ids(self._fold(piece)):
                    return piece
        return str(self.tokenizer.convert_ids_to_tokens(refused))
