"""The boundary to any network that maps token ids to logits."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from harness.common.errors import HarnessError
from harness.common.progress import notify
from harness.core.denoiser import Denoiser
from harness.core.distributions import Categorical
from harness.core.state import State

Forward = Callable[[Tensor, Tensor], Any]
"""(ids [B, L], attention [B, L] bool) -> logits [B, L, width], or an object with `.logits`."""

CPU_PADDING, ACCELERATOR_PADDING = 0.03, 0.25
"""The share of a row that may be padding. A CPU pays for it in full; an accelerator gains more from batching."""
_WIDE_OUTPUT = 1000
_PROBE_LENGTH = 12


@dataclass(frozen=True)
class Convention:
    """How a model wants to be called."""

    mask_id: int
    allowed: Tensor
    """[V] bool: the ids that data may hold and samples may get. Ids from V on are ruled out too."""
    prefix: tuple[int, ...] = ()
    suffix: tuple[int, ...] = ()
    shift: int = 0
    """Position i is read from output i - shift."""
    pad_id: int | None = None
    """None if the model cannot ignore padding; it then gets rows of one length at a time."""


class Network:
    def __init__(self, forward: Forward, convention: Convention, device: str, parameters: int) -> None:
        if convention.shift > len(convention.prefix):
            raise HarnessError(
                "A model with a logit shift reads its first position from a prefix token. Give it one, such as BOS."
            )
        self.forward, self.convention, self.device, self.parameters = (
            forward,
            convention,
            torch.device(device),
            parameters,
        )
        self.pads = convention.pad_id is not None
        self.head: nn.Module | None = None

    def work(self, length: int) -> int:
        return max(1000, self.parameters * length // (50 if self.device.type == "cpu" else 5000))

    def memory(self, length: int) -> int:
        width = round(math.sqrt(self.parameters / 100))
        return length * (12 * len(self.convention.allowed) + 64 * width + 64 * length)

    def verify(self, head: nn.Module | None, longest: int | None) -> None:
        """Keep padding, and applying `head` at the needed positions alone, only if they change no logit."""
        length = min(_PROBE_LENGTH, longest or _PROBE_LENGTH)
        ordinary = self.convention.allowed.nonzero()[:, 0]
        tokens = ordinary[torch.arange(2 * length).reshape(2, length) * 7919 % len(ordinary)]
        present = torch.arange(length) < torch.tensor([[length], [(length + 1) // 2]])
        masked = present & (torch.arange(length) % 3 != 1)
        ids = tokens.masked_fill(masked, self.convention.mask_id)

        def logits(rows: slice, width: int) -> Tensor:
            return self._logits(ids[rows, :width], present[rows, :width], present[rows, :width])

        alone = torch.cat([logits(slice(0, 1), length), logits(slice(1, 2), (length + 1) // 2)])
        if self.pads and not _agrees(lambda: logits(slice(None), length), alone):
            self.pads = False
            notify("Padding changes this model's predictions, so it is given sequences of one length at a time.")
        if head is not None and alone.shape[1] >= _WIDE_OUTPUT:
            self.head = head
            if not _agrees(
                lambda: self._logits(ids[:1], present[:1], masked[:1]),
                alone[:length][masked[0].to(alone.device)],
            ):
                self.head = None

    def predict(self, state: State, where: Tensor) -> Categorical:
        ids = state.tokens.masked_fill(state.masked, self.convention.mask_id)
        first, copies = _distinct_rows(ids)
        wanted = torch.zeros(len(first), where.shape[1], dtype=torch.long).index_add_(0, copies, where.long()) > 0
        ids, present = ids[first], state.present[first]
        slots, pieces, filled = torch.empty(wanted.shape, dtype=torch.long), [], 0
        for rows, width in self._groups(present.sum(1), wanted.any(1)):
            pieces.append(self._logits(ids[rows, :width], present[rows, :width], wanted[rows, :width]))
            local, positions = wanted[rows].nonzero(as_tuple=True)
            slots[rows[local], positions] = torch.arange(filled, filled + len(local))
            filled += len(local)
        logits, index = pieces[0] if len(pieces) == 1 else torch.cat(pieces), slots[copies][where]
        if not torch.equal(index, torch.arange(len(logits))):
            logits = logits[index.to(self.device)]
        return self._without_special_ids(logits.float() if logits.dtype.itemsize < 4 else logits)

    def _groups(self, lengths: Tensor, needed: Tensor) -> Iterator[tuple[Tensor, int]]:
        """Rows that share a forward pass."""
        slack = 0.0 if not self.pads else CPU_PADDING if self.device.type == "cpu" else ACCELERATOR_PADDING
        needed = needed.clone()
        while needed.any():
            width = int(lengths[needed].max())
            group = needed & (lengths >= width * (1 - slack))
            needed &= ~group
            yield group.nonzero()[:, 0], width

    @torch.no_grad()
    def _logits(self, ids: Tensor, present: Tensor, wanted: Tensor) -> Tensor:
        """[M, width] at the True entries of `wanted`."""
        convention, lengths = self.convention, present.sum(1, keepdim=True)
        before, after = len(convention.prefix), len(convention.suffix)
        framed = nn.functional.pad(ids, (before, after))
        attention = torch.arange(framed.shape[1]) < lengths + before + after
        framed.masked_fill_(~attention, convention.pad_id or 0)
        framed[:, :before] = torch.tensor(convention.prefix, dtype=torch.long)
        framed.scatter_(
            1,
            lengths + before + torch.arange(after),
            torch.tensor(convention.suffix, dtype=torch.long).expand(len(ids), -1),
        )
        rows, positions = wanted.to(self.device).nonzero(as_tuple=True)
        positions = positions + before - convention.shift
        with _only_at(self.head, rows, positions):
            output = self.forward(framed.to(self.device), attention.to(self.device))
        logits = getattr(output, "logits", output)
        shape = (1, len(rows)) if self.head is not None else tuple(framed.shape)
        if not isinstance(logits, Tensor) or logits.ndim != 3 or logits.shape[:2] != shape:
            found = list(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
            raise HarnessError(
                f"The model must return logits of shape [{shape[0]}, {shape[1]}, vocabulary], not {found}. "
                f"For a transformers model, choose a target.auto_class with a language-model head."
            )
        return logits[0] if self.head is not None else logits[rows, positions]

    def _without_special_ids(self, logits: Tensor) -> Categorical:
        allowed, width = self.convention.allowed, logits.shape[1]
        if allowed[width:].any():
            raise HarnessError(
                f"The model gives {width} logits, but the vocabulary has ids up to {int(allowed.nonzero().max())}."
            )
        ruled_out = (~nn.functional.pad(allowed, (0, width - len(allowed)))).nonzero()[:, 0].to(self.device)
        if not len(ruled_out):
            return Categorical(logits)
        removed = logits[:, ruled_out].logsumexp(1).cpu().double()
        if removed.isnan().any():
            return Categorical(logits)  # Raises, naming the NaN.
        return Categorical(logits.index_fill_(1, ruled_out, -math.inf), removed)


class NetworkDenoiser(Denoiser):
    """Subclasses build a Network in `connect`."""

    def connect(self) -> Network:
        raise NotImplementedError

    def load(self) -> None:
        self.network = self.connect()

    def predict(self, state: State, where: Tensor) -> Categorical:
        return self.network.predict(state, where)

    def work(self, length: int) -> int:
        return self.network.work(length)

    def memory(self, length: int) -> int:
        return self.network.memory(length)


def _distinct_rows(ids: Tensor) -> tuple[Tensor, Tensor]:
    """The first row of each distinct kind, in order, and each row's kind."""
    kinds: dict[bytes, int] = {}
    copies = np.array([kinds.setdefault(row.tobytes(), len(kinds)) for row in ids.numpy()])
    return torch.from_numpy(np.unique(copies, return_index=True)[1]), torch.from_numpy(copies)


@contextmanager
def _only_at(head: nn.Module | None, rows: Tensor, positions: Tensor) -> Iterator[None]:
    """Hand `head` the hidden states of these positions alone, as one sequence."""
    if head is None:
        yield
        return
    with head.register_forward_pre_hook(lambda _, inputs: (inputs[0][rows, positions][None], *inputs[1:])):
        yield


def _agrees(shortcut: Callable[[], Tensor], expected: Tensor) -> bool:
    try:
        found = shortcut()
    except Exception:  # Whatever way a model objects to the shortcut, the plain path remains.
        return False
    # Huge negative logits that stand for -inf must not widen the tolerance.
    scale = float(expected.where(expected.abs() < 1e4, 1.0).abs().max().clamp(min=1))
    tolerance = max(1e-5, 4 * torch.finfo(expected.dtype).eps) * scale
    return found.shape == expected.shape and torch.allclose(found, expected, rtol=0, atol=tolerance, equal_nan=True)
