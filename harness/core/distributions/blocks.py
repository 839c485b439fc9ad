"""Reductions of logits [M, V] over a large vocabulary. They run on the logits' device, and never sort or wait for it.

The vocabulary is cut into blocks. One pass finds each block's largest logit and its weight; the likeliest tokens and
draws are then found by choosing blocks first, and reading only those again.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from harness.core.transfer import to_device, widened, widest

BLOCK = 128
_CHUNK_ENTRIES = 2**17  # Small enough for a reduction's temporaries to stay in a CPU's cache.
_THREE_DIGITS, _TWO_DIGITS = ((20, 11), (10, 10), (0, 10)), ((16, 15), (0, 16))
"""The (shift, bits) of digits that make up a non-negative float32. Two pay for rows as long as a histogram."""


def by_chunk(logits: Tensor, reduce: Callable[[slice], Tensor]) -> Tensor:
    """`reduce` of a few rows at a time, joined."""
    return torch.cat([reduce(rows) for rows in chunks(logits)])


def chunks(logits: Tensor) -> list[slice]:
    count, width = logits.shape
    size = max(1, (_CHUNK_ENTRIES if logits.is_cpu else 128 * _CHUNK_ENTRIES) // width)
    return [slice(start, start + size) for start in range(0, max(count, 1), size)]


def at_least_single(values: Tensor) -> Tensor:
    return values if values.dtype.itemsize >= 4 else values.float()


def by_block(values: Tensor, reduce: Callable[[Tensor, int], Tensor], size: int = BLOCK) -> Tensor:
    """[M, V] -> [M, blocks]. The last block may be short."""
    whole = values.shape[1] // size
    reduced = reduce(values[:, : whole * size].unflatten(1, (whole, size)), 2)
    if whole * size == values.shape[1]:
        return reduced
    return torch.cat([reduced, reduce(values[:, whole * size :], 1)[:, None]], 1)


class Blocks:
    """The one pass over `logits`."""

    def __init__(self, logits: Tensor) -> None:
        self.logits = logits
        self.peaks = at_least_single(by_block(logits, torch.amax))
        """[M, blocks]."""
        self.peak, first = self.peaks.max(1, keepdim=True)
        ids, values = self._read(torch.arange(len(logits), device=logits.device), first)
        self.best = ids.gather(1, values.argmax(1, keepdim=True))
        """[M, 1] the lowest id that has the largest logit."""

        # Summing the rest apart from the best token keeps confidences near 1 distinct in float32.
        def others(rows: slice) -> Tensor:
            return by_block(self.shifted(rows).exp_().scatter_(1, self.best[rows], 0.0), torch.sum)

        self.weights = by_chunk(logits, others)
        """[M, blocks] the sums of exp(logit - peak), without the best token."""

    def shifted(self, rows: slice | Tensor) -> Tensor:
        """A new tensor of these rows' logits, less their peaks."""
        return self.logits[rows] - self.peak[rows]

    def draw(self, rows: Tensor, uniform: Tensor) -> Tensor:
        """[R, 2] a token by the inverse distribution function, and its logit less the peak.

        Both the block and the token within it are chosen in float64, so every token keeps its relative precision.
        """
        weights = widened(self.weights[rows])
        home = weights.device
        weights.scatter_add_(1, (self.best[rows] // BLOCK).to(home), torch.ones_like(weights[:, :1]))
        ends = pad(weights.cumsum(1), (1, 0))
        point = to_device(uniform, home)[:, None] * ends[:, -1:]
        block = (ends[:, 1:-1] < point).sum(1, keepdim=True)
        start, end = ends.gather(1, block), ends.gather(1, block + 1)
        ids, values = self._read(rows, block.to(rows.device))
        shifted = widened(values) - widened(self.peak[rows])
        within = shifted.exp().cumsum(1)
        place = (within[:, :-1] < (point - start) / (end - start) * within[:, -1:]).sum(1, keepdim=True)
        return torch.cat([ids.to(home).gather(1, place).double(), shifted.gather(1, place)], 1)

    def top(self, rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """[R, count] the ids of the largest logits, rising, and those logits. Ties go to the lowest id."""
        peaks = self.peaks[rows]
        ids, values = self._read(rows, _largest(peaks, min(count, peaks.shape[1])))
        places = _largest(values, count)
        return ids.gather(1, places), values.gather(1, places)

    def _read(self, rows: Tensor, blocks: Tensor) -> tuple[Tensor, Tensor]:
        """The ids and logits of `blocks` [R, J], as [R, J * BLOCK]. Beyond the last id, logits are -inf."""
        width = self.logits.shape[1]
        ids = (blocks[:, :, None] * BLOCK + torch.arange(BLOCK, device=blocks.device)).flatten(1)
        inside = ids.clamp(max=width - 1)
        return inside, at_least_single(self.logits[rows[:, None], inside]).masked_fill_(ids >= width, -math.inf)


def _largest(values: Tensor, count: int) -> Tensor:
    """[R, count] the places of the largest values, rising. Unlike topk, it gives ties to the lowest place."""
    width = values.shape[1]
    cut = values.topk(count, sorted=False).values.amin(1, keepdim=True)
    earliness = torch.arange(width, 0, -1, device=values.device, dtype=torch.int32)
    priority = ((values == cut) * earliness).masked_fill_(values > cut, width + 1)
    return priority.topk(count, sorted=False).indices.sort(1).values


def keep_top_k(shifted: Tensor, count: int) -> Tensor:
    """Rule out, in place, all but the `count` largest logits."""
    dropped = torch.ones_like(shifted, dtype=torch.bool).scatter_(1, _largest(shifted, count), False)
    return shifted.masked_fill_(dropped, -math.inf)


def keep_top_p(shifted: Tensor, mass: float) -> Tensor:
    """Rule out, in place, all but the fewest likeliest tokens with that share of the weight. The peak must be 0.

    Non-negative floats are ordered as their bits are. So the last kept logit is found digit by digit, each from a
    histogram of the weights.
    """
    keys = shifted.abs().float().view(torch.int32).long()
    weights, bins = shifted.exp().to(widest(shifted.device)), torch.empty_like(keys)
    needed = mass * weights.sum(1, keepdim=True)
    cut = torch.zeros_like(keys[:, :1])
    for shift, bits in _TWO_DIGITS if keys.shape[1] > 2**15 else _THREE_DIGITS:
        # The first and last bins take the keys below and above those that share the digits found so far.
        torch.bitwise_right_shift(keys, shift, out=bins).sub_((cut << bits) - 1).clamp_(0, 2**bits + 1)
        totals = weights.new_zeros(len(keys), 2**bits + 2).scatter_add_(1, bins, weights).cumsum_(1)
        needed = torch.minimum(needed, totals[:, -2:-1])  # Sums in another order may round below it.
        digit = (torch.searchsorted(totals, needed) - 1).clamp_(0, 2**bits - 1)
        cut = (cut << bits) + digit
    each = (-cut.int().view(torch.float32)).exp().to(weights.dtype)
    before = totals.gather(1, digit)
    wanted = ((needed - before) / each).ceil().clamp(1, keys.shape[1]).int()
    dropped = keys > cut
    # Only a CPU can ask for free whether there are ties at the cut.
    if not keys.is_cpu or ((totals.gather(1, digit + 1) - before) / each > wanted + 0.5).any():
        tied = keys == cut
        dropped |= tied.logical_and_(tied.cumsum(1, dtype=torch.int32) > wanted)
    return shifted.masked_fill_(dropped, -math.inf)
