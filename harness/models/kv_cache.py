"""Keys and values that are kept between the steps of one run, so that a step runs only a window of each row."""

from dataclasses import replace

import torch
from torch import Tensor

from harness.core.transfer import to_device
from harness.models.attention import Memory
from harness.models.rows import Rows, span

_UNSEEN = -1


class Store:
    """Each layer's keys and values for `slots` rows of `length` tokens, on that layer's device."""

    def __init__(self, slots: int, length: int) -> None:
        self.slots, self.length = slots, length
        self._layers: dict[int, Tensor] = {}

    def memory(self, rows: Rows, positions: Tensor, keys: int) -> Memory:
        """For one pass, which writes at `positions` [B, W] and reads the first `keys`."""
        # The padding of a short window goes to a spare place at the end.
        places = positions.masked_fill(positions >= rows.stop[:, None], self.length)
        everyone = torch.equal(rows.slots, torch.arange(self.slots))
        sent: dict[torch.device, tuple[Tensor, Tensor]] = {}

        def exchange(layer: int, key: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
            if layer not in self._layers:
                self._layers[layer] = key.new_zeros(2, self.slots, key.shape[1], self.length + 1, key.shape[3])
            if key.device not in sent:
                sent[key.device] = to_device(rows.slots, key.device), to_device(places, key.device)
            kept, (slots, at) = self._layers[layer], sent[key.device]
            kept[0][slots[:, None], :, at] = key.transpose(1, 2)
            kept[1][slots[:, None], :, at] = value.transpose(1, 2)
            both = kept[:, :, :, :keys] if everyone else kept[:, slots, :, :keys]
            return both[0], both[1]

        return exchange


class Cache:
    """Decides which tokens must be run again. It remembers the ids that it saw, so no change to a row escapes it."""

    def __init__(self, slots: int, length: int) -> None:
        self.store = Store(slots, length)
        self.seen = torch.full((slots, length), _UNSEEN)

    def narrow(self, rows: Rows, open_block: Tensor) -> Rows:
        """The rows with their windows, which the caller must now run. `open_block` is [B, L]."""
        raise NotImplementedError


class ExactCache(Cache):
    """Under block-causal attention, a block's keys and values stand until it or an earlier block changes."""

    def __init__(self, slots: int, length: int, block: int) -> None:
        super().__init__(slots, length)
        self.block = block

    def narrow(self, rows: Rows, open_block: Tensor) -> Rows:
        first, _ = span((self.seen[rows.slots] != rows.ids) | rows.wanted)
        self.seen[rows.slots] = rows.ids.masked_fill(torch.arange(rows.ids.shape[1]) >= rows.stop[:, None], _UNSEEN)
        return replace(rows, start=(first // self.block * self.block).minimum(rows.stop))


class BlockCache(Cache):
    """Fast-dLLM's approximation for full attention (Wu et al., arXiv 2505.22618).

    A block's first step is a full pass. Its other steps run from the block's start to the row's end, or, if `dual`,
    to the block's end; the other keys and values stay as that pass left them.
    """

    def __init__(self, slots: int, length: int, shift: int, dual: bool) -> None:
        super().__init__(slots, length)
        self.shift, self.dual = shift, dual
        self.blocks = torch.zeros(slots, length, dtype=torch.bool)

    def narrow(self, rows: Rows, open_block: Tensor) -> Rows:
        first, end = span(open_block)
        start, stop = (first - self.shift).clamp(min=0), end if self.dual else rows.lengths
        first_wanted, end_wanted = span(rows.wanted)
        stale = (self.blocks[rows.slots] != open_block) | ((self.seen[rows.slots] != rows.ids) & ~open_block)
        full = stale.any(1) | (first_wanted < start) | (end_wanted > stop)
        running = rows.wanted.any(1)
        self.seen[rows.slots[running]], self.blocks[rows.slots[running]] = rows.ids[running], open_block[running]
        return replace(rows, start=start.masked_fill(full, 0), stop=rows.lengths.where(full, stop))
