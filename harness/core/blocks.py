"""Semi-autoregressive blocks: where each row's generated positions are cut."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor


@dataclass(frozen=True)
class Blocks:
    """Tensors are [B, N]. Only their entries at generated positions mean anything."""

    generate: Tensor
    length: int | None
    """None makes one block of each row."""
    frame: int | None = None
    """If set, blocks lie on a block-causal model's grid, which starts this many tokens before the prompt."""

    @cached_property
    def numbers(self) -> Tensor:
        """Each position's block, from 0."""
        if self.frame is None:
            return self._places // self._length
        cells = (torch.arange(self.generate.shape[1]) + self.frame) // self._length
        latest = cells.where(self.generate, -1).cummax(1).values
        starts = latest.diff(prepend=torch.full_like(latest[:, :1], -1)) > 0
        return (starts.cumsum(1) - 1).clamp(min=0)

    @cached_property
    def offsets(self) -> Tensor:
        """Each position's number within its block, from 0."""
        if self.frame is None:
            return self._places % self._length
        return self._places - (self.sizes.cumsum(1) - self.sizes).gather(1, self.numbers)

    @cached_property
    def spans(self) -> Tensor:
        """The length of each position's block."""
        return self.sizes.gather(1, self.numbers)

    @cached_property
    def sizes(self) -> Tensor:
        """The length of block 0, 1, ..., followed by zeros."""
        return torch.zeros_like(self.numbers).scatter_add_(1, self.numbers, self.generate.long())

    def cuts(self) -> list[tuple[int, ...]]:
        """The lengths of each row's blocks."""
        return [tuple(filter(None, row)) for row in self.sizes[:, : int(self.numbers.max()) + 1].tolist()]

    def first_open(self, masked: Tensor) -> Tensor:
        """[B] the leftmost block with a masked position; N if there is none."""
        return self.numbers.masked_fill(~masked, masked.shape[1]).amin(1)

    def members(self, block: Tensor) -> Tensor:
        """The generated positions of each row's `block` [B]."""
        return self.generate & (self.numbers == block[:, None])

    @cached_property
    def _places(self) -> Tensor:
        return (self.generate.cumsum(1) - 1).clamp(min=0)

    @property
    def _length(self) -> int:
        return self.length or self.generate.shape[1]
