"""A model that `train` wrote, and its file format."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.common.files import check_format, existing_file, write_atomically
from harness.common.progress import notify
from harness.core.component import option
from harness.core.distributions import Categorical
from harness.core.registry import register
from harness.core.state import State
from harness.models.denoiser import NetworkDenoiser
from harness.models.network import Network
from harness.models.rows import Convention
from harness.models.small_transformer import Architecture, Transformer

FORMAT = 1
CHECKPOINT_FILE = "model.safetensors"
_HEADER = "mdm-harness"


@dataclass(frozen=True)
class Checkpoint:
    """One safetensors file: `model.*` weights, `extra` tensors for resuming, and a JSON header."""

    model: Transformer
    header: dict[str, Any]
    extra: dict[str, Tensor]

    def save(self, path: Path) -> None:
        tensors = {f"model.{name}": weights for name, weights in self.model.state_dict().items()} | self.extra
        header = self.header | {"format": FORMAT, "architecture": asdict(self.model.shape)}
        stored = {name: tensor.detach().cpu().contiguous() for name, tensor in tensors.items()}
        write_atomically(path, safetensors.torch.save(stored, {_HEADER: json.dumps(header)}))

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        try:
            with safetensors.safe_open(path, "pt") as file:
                header = json.loads((file.metadata() or {}).get(_HEADER, "{}"))
            check_format(header.get("format"), FORMAT, path, "checkpoint")
            tensors = safetensors.torch.load_file(path)
            with torch.random.fork_rng([]):
                model = Transformer(Architecture(**header["architecture"]))
            model.load_state_dict({name[6:]: tensors.pop(name) for name in list(tensors) if name.startswith("model.")})
        except (
            safetensors.SafetensorError,
            json.JSONDecodeError,
            RuntimeError,
            KeyError,
            TypeError,
        ) as error:
            raise HarnessError(f"{path} is not a whole checkpoint from `mdm-harness train`: {error}") from None
        return cls(model, header, tensors)


@register("checkpoint")
class CheckpointDenoiser(NetworkDenoiser):
    """A network from `mdm-harness train`. On the target that it learnt, e_learn is its true learning error."""

    path: str = option(help="the .safetensors file, or its folder")

    def __post_init__(self) -> None:
        if Path(self.path).expanduser().is_dir():
            self.path = str(Path(self.path) / CHECKPOINT_FILE)
        self._file = existing_file(self.path, "denoiser.path")

    def connect(self) -> Network:
        checkpoint = Checkpoint.load(self._file)
        model, header = checkpoint.model.eval().to(self.device), checkpoint.header
        self._longest, vocab_size = model.shape.max_length, model.shape.vocab_size
        self._training_records = frozenset(checkpoint.extra.get("training_records", torch.empty(0)).tolist())
        names, known = self.target.token_names(), header.get("tokens")
        if self.target.id_count() != vocab_size or (names and known and names != known):
            remedy = (
                f"Set target.vocab={self._file.with_name('vocab.json')}"
                if names and known
                else "Use the target that it was trained on"
            )
            raise HarnessError(
                f"{self.path} was trained on {header['target']}, whose {vocab_size} tokens are not this target's "
                f"{self.target.id_count() or 'real values'}. {remedy}."
            )
        if header["target_identity"] != self.target.identity():
            overlap = " Only records identical to training ones are held out." if self._training_records else ""
            notify(f"The checkpoint was trained on {header['target']}, which differs from this target.{overlap}")
        if header["updates"] < header["settings"]["updates"]:
            notify(
                f"Training of this checkpoint stopped after {header['updates']} of "
                f"{header['settings']['updates']} updates."
            )
        if header.get("sampler"):
            notify(f"The checkpoint was trained only for the contexts of {header['sampler']}.")
        convention = Convention(vocab_size, torch.ones(vocab_size, dtype=torch.bool), pad_id=0)
        network = Network.around(
            model, lambda this: model(this.ids, this.present, this.padded), convention, self.device
        )
        network.trunk, network.attends = model.norm, True
        return network

    def call(self, state: State, where: Tensor, wants: Sequence[str]) -> tuple[Categorical, dict[str, Tensor]]:
        if (length := int(state.present.sum(1).max())) > self._longest:
            raise HarnessError(
                f"{self.path} takes at most {self._longest} positions, and a sequence has {length}. Set target.length."
            )
        return super().call(state, where, wants)

    def trained_on(self, record_digest: int) -> bool:
        return record_digest in self._training_records
