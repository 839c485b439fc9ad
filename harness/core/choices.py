"""The exact law of a planner's choice, which lets a random planner be evaluated without sampling."""

import math
from dataclasses import dataclass
from functools import cache
from itertools import combinations

import torch
from torch import Tensor

from harness.core.move import Move


@dataclass(frozen=True)
class Choices:
    """C possible choices. Those of one row have probabilities that sum to 1."""

    rows: Tensor
    """[C] the row that each belongs to."""
    chosen: Tensor
    """[C, N] the mask that `select` would return."""
    log_prob: Tensor
    """[C] float64."""
    move: Move | None = None
    """With C rows, if `select` returns a Move. `chosen` is then its `reveal`."""

    @classmethod
    def certain(cls, choice: Tensor | Move) -> "Choices":
        chosen, move = (choice.reveal, choice) if isinstance(choice, Move) else (choice, None)
        return cls(torch.arange(len(chosen)), chosen, torch.zeros(len(chosen), dtype=torch.float64), move)

    @classmethod
    def independent(cls, probability: Tensor) -> "Choices":
        """Each position is chosen by its own coin, with `probability` [B, N]."""
        choices = cls.certain(probability >= 1)
        rows, chosen, log_prob = choices.rows, choices.chosen, choices.log_prob
        for position in range(probability.shape[1]):
            chance = probability[rows, position].double()
            open_ = (chance > 0) & (chance < 1)
            taken = chosen[open_]
            taken[:, position] = True
            left = log_prob + torch.where(open_, (-chance).log1p(), 0.0)
            log_prob = torch.cat([left, log_prob[open_] + chance[open_].log()])
            rows, chosen = torch.cat([rows, rows[open_]]), torch.cat([chosen, taken])
        return cls(rows, chosen, log_prob)

    @classmethod
    def gumbel_top(cls, scores: Tensor, size: Tensor, among: Tensor) -> "Choices":
        """The `size` [B] highest of `scores` plus standard Gumbel noise, among the positions of `among`."""
        parts = []
        counts = among.sum(1)
        for count, wanted in torch.stack([counts, size], 1).unique(dim=0).tolist():
            rows = ((counts == count) & (size == wanted)).nonzero()[:, 0]
            positions = among[rows].nonzero()[:, 1].reshape(len(rows), count)
            log_prob = _plackett_luce(scores[rows].double().gather(1, positions), wanted)
            members = _subsets(count, wanted)[0]
            chosen = torch.zeros(len(rows), len(members), among.shape[1], dtype=torch.bool)
            chosen.scatter_(2, positions[:, None].expand(-1, len(members), -1), members.expand(len(rows), -1, -1))
            parts.append((rows.repeat_interleave(len(members)), chosen.flatten(0, 1), log_prob.flatten()))
        rows, chosen, log_prob = (torch.cat(column) for column in zip(*parts, strict=True))
        return cls(rows, chosen, log_prob)


@cache
def _subsets(count: int, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """The subsets of a size: their masks, their members, and each one's place with a member taken out."""
    subsets = list(combinations(range(count), size))
    smaller = {subset: place for place, subset in enumerate(combinations(range(count), max(size - 1, 0)))}
    members = torch.tensor(subsets, dtype=torch.long).reshape(len(subsets), size)
    without = [[smaller[subset[:i] + subset[i + 1 :]] for i in range(size)] for subset in subsets]
    masks = torch.zeros(len(subsets), count, dtype=torch.bool).scatter_(1, members, True)
    return masks, members, torch.tensor(without, dtype=torch.long)


def _plackett_luce(scores: Tensor, size: int) -> Tensor:
    """[B, m] log weights -> [B, C(m, size)]: the log probability that a subset is drawn first, without replacement."""
    rows, count = scores.shape
    if size == count or (scores == scores[:, :1]).all():
        subsets = math.comb(count, size)
        return torch.full((rows, subsets), -math.log(subsets), dtype=torch.float64)
    log_prob = torch.zeros(rows, 1, dtype=torch.float64)
    for drawn in range(size):
        left = scores[:, None, :].masked_fill(_subsets(count, drawn)[0], -math.inf)
        # Measured from the best that is left, since scores over a tiny noise scale are huge.
        best = left.amax(-1)
        total = (left - best[..., None]).logsumexp(-1)
        _, members, without = _subsets(count, drawn + 1)
        log_prob = ((scores[:, members] - best[:, without]) + (log_prob - total)[:, without]).logsumexp(-1)
    return log_prob
