"""Sequences as a network takes them: masks filled in, and a frame around each."""

from dataclasses import dataclass, fields, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from harness.common.errors import HarnessError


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
    block: int | None = None
    """The length of the blocks, counted from the first token of the prefix, if attention is block-causal."""
    prefix_is_prompt: bool = False
    """Whether guidance masks the prefix along with the prompt."""

    def frame(self, ids: Tensor, present: Tensor, where: Tensor) -> "Rows":
        """[B, N] ids, their padding, and the positions to predict."""
        before, after = len(self.prefix), len(self.suffix)
        if self.shift > before and where[:, : self.shift - before].any():
            raise HarnessError(
                "A model with a logit shift reads its first position from a prefix token. Give it one, such as BOS."
            )
        ends = present.sum(1) + before
        framed = functional.pad(ids.masked_fill(~present, self.pad_id or 0), (before, after), value=self.pad_id or 0)
        if before:
            framed[:, :before] = torch.tensor(self.prefix)
        if after:
            framed.scatter_(1, ends[:, None] + torch.arange(after), torch.tensor(self.suffix).expand(len(ids), -1))
        wanted = functional.pad(where, (before - self.shift, after + self.shift))
        lengths = ends + after
        return Rows(framed, wanted, lengths, torch.zeros_like(lengths), lengths, torch.arange(len(ids)))


@dataclass(frozen=True)
class Rows:
    """Framed rows on the CPU. The tokens from `start` to `stop` are run, and they attend to the first `lengths`."""

    ids: Tensor
    """[B, L]."""
    wanted: Tensor
    """[B, L] the outputs to read."""
    lengths: Tensor
    start: Tensor
    stop: Tensor
    slots: Tensor
    """[B] each row's place in a cache."""

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, index: Tensor) -> "Rows":
        return Rows(*(getattr(self, field.name)[index] for field in fields(self)))

    def followed_by(self, other: "Rows") -> "Rows":
        return Rows(*(torch.cat([getattr(rows, field.name) for rows in (self, other)]) for field in fields(self)))

    def without_later_blocks(self, block: int) -> "Rows":
        """Under block-causal attention, no output depends on the blocks after it."""
        lengths = self.lengths.minimum(-(-span(self.wanted)[1] // block) * block)
        return replace(self, lengths=lengths, stop=lengths)

    def distinct(self) -> tuple["Rows", Tensor]:
        """One row of each kind, which wants what any of its copies does; and each row's kind."""
        kinds: dict[bytes, int] = {}
        keys = torch.cat([self.ids, self.lengths[:, None]], 1).numpy()
        copies = np.array([kinds.setdefault(key.tobytes(), len(kinds)) for key in keys])
        kind = torch.from_numpy(copies)
        if len(kinds) == len(self):
            return self, kind
        wanted = torch.zeros(len(kinds), self.ids.shape[1], dtype=torch.long).index_add_(0, kind, self.wanted.long())
        return replace(self.take(torch.from_numpy(np.unique(copies, return_index=True)[1])), wanted=wanted > 0), kind


def span(mask: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's first True entry, and one past its last: (L, 0) if it has none."""
    index = torch.arange(mask.shape[1])
    return index.where(mask, len(index)).amin(1), (index + 1).where(mask, 0).amax(1)
