"""Weighted partial states, and merging those that the sampler cannot tell apart."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

_UNMERGED = 2**21


@dataclass(frozen=True)
class Paths:
    codes: Tensor
    """Lattice codes. Digits above the lattice's own name what the planner carries."""
    log_q: Tensor
    r: Tensor

    def take(
        self, index: Tensor | slice, log_sampler: Tensor | float = 0.0, log_planner: Tensor | None = None
    ) -> "Paths":
        """Some paths, extended by an event of the tokens and one of the planner."""
        log_q, r = self.log_q[index] + log_sampler, self.r[index]
        if log_planner is None:
            return Paths(self.codes[index], log_q, r)
        return Paths(self.codes[index], log_q + log_planner, r * log_planner.exp())

    def moved(self, by: Tensor) -> "Paths":
        return replace(self, codes=self.codes + by)


class Frontier:
    """Sums the paths that reach each code: in an array of `size` entries, or by sorting if `size` is None."""

    def __init__(self, size: int | None, keeps_r: bool) -> None:
        self.size, self.keeps_r = size, keeps_r
        self.log_q, self.r = np.full(size or 0, -math.inf), np.zeros(size or 0)
        self.waiting: list[Paths] = []

    def add(self, paths: Paths) -> None:
        if self.size is None:
            self.waiting.append(paths)
            if sum(len(part.codes) for part in self.waiting[1:]) > _UNMERGED:
                self.waiting = [self.merged()]
            return
        np.logaddexp.at(self.log_q, paths.codes.numpy(), paths.log_q.numpy())
        if self.keeps_r:
            # The floor keeps a state that only a very unlikely choice leads to.
            np.add.at(self.r, paths.codes.numpy(), paths.r.clamp(min=1e-300).numpy())

    def merged(self) -> Paths:
        if self.size is None:
            codes, log_q, r = (
                torch.cat(column) for column in zip(*(vars(part).values() for part in self.waiting), strict=True)
            )
            distinct, which = codes.unique(return_inverse=True)
            dense = Frontier(len(distinct), self.keeps_r)
            dense.add(Paths(which, log_q, r))
            found = dense.merged()
            return replace(found, codes=distinct[found.codes])
        reached = torch.from_numpy(np.flatnonzero((self.r > 0) if self.keeps_r else (self.log_q > -math.inf)))
        return Paths(reached, torch.from_numpy(self.log_q)[reached], torch.from_numpy(self.r)[reached])
