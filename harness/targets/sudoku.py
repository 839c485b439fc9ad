"""4x4 Sudoku, with clues that differ from sample to sample."""

import math
from dataclasses import replace
from functools import cache
from itertools import permutations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import HarnessError, Unavailable
from harness.core.component import option
from harness.core.registry import register
from harness.core.state import Sequences
from harness.core.target import Pool, Request, Space
from harness.sampling.noise import Noise
from harness.targets.exact import ExactTarget

_SIDE, _CELLS = 4, 16


@register("sudoku")
class SudokuTarget(ExactTarget):
    """4x4 Sudoku: one of the 288 solved grids, uniformly, with `clues` random cells given.

    The clues' places are independent of the grid, so each puzzle's solutions are equally likely.
    """

    clues: int = option(4, "given cells; with few, a puzzle has several solutions", at_least=0, below=_CELLS)

    def space(self) -> Space:
        return Space(_CELLS, _SIDE)

    def render(self, tokens: list[Any]) -> str:
        return "".join(str(token + 1) for token in tokens)

    def varies_given(self) -> bool:
        return self.clues > 0

    def sequences(self, request: Request) -> Pool:
        pool = super().sequences(request)
        if (left := int(pool.lengths.max(initial=0)) - self.clues) < 1 and len(pool):
            raise HarnessError(f"target.clues={self.clues} and the given.* positions leave nothing to generate.")

        def batch(start: int, stop: int) -> Sequences:
            grids = pool.batch(start, stop)
            keys = Noise(request.seed, grids.ids, ("clues", "fit" if request.fitting else "score")).uniform(_CELLS)
            clues = keys.masked_fill(~grids.generate, 2.0).argsort(1)[:, : self.clues]
            return replace(grids, generate=grids.generate.scatter(1, clues, False))

        return replace(pool, batch=batch, lengths=np.broadcast_to(left, len(pool)))

    def draw(self, noise: Noise) -> Tensor:
        return _grids()[(noise.uniform(1)[:, 0] * len(_grids())).long()]

    def log_marginal(self, tokens: Tensor, known: Tensor) -> Tensor:
        return _solutions(tokens, known).sum(1).double().log() - math.log(len(_grids()))

    def conditional_weights(self, tokens: Tensor, known: Tensor, where: Tensor) -> Tensor:
        return (_solutions(tokens, known) @ _one_hot_grids()).unflatten(1, (_CELLS, _SIDE))[where].double()

    def support_size(self) -> int:
        return len(_grids())

    def support(self, index: Tensor) -> Tensor:
        return _grids()[index]

    def profile(self) -> np.ndarray:
        if self.clues:
            raise Unavailable("no exact profile is known conditionally on clues")
        return super().profile()

    def work(self) -> int:
        return super().work() + len(_grids())


@cache
def _grids() -> Tensor:
    """[288, 16], row by row."""
    grids: list[tuple[int, ...]] = [()]
    for _ in range(_SIDE):
        grids = [grid + row for grid in grids for row in permutations(range(_SIDE)) if _has_no_clash(grid + row)]
    return torch.tensor(grids)


def _has_no_clash(cells: tuple[int, ...]) -> bool:
    columns = {(place % _SIDE, digit) for place, digit in enumerate(cells)}
    boxes = {(place // 8, place % _SIDE // 2, digit) for place, digit in enumerate(cells)}
    return len(columns) == len(boxes) == len(cells)


@cache
def _one_hot_grids() -> Tensor:
    return torch.nn.functional.one_hot(_grids(), _SIDE).flatten(1).float()


def _solutions(tokens: Tensor, known: Tensor) -> Tensor:
    """[B, 288] 1 for each grid that agrees with the known cells. Counts this small are exact in float32."""
    cells = (tokens[..., None] == torch.arange(_SIDE)) & known[..., None]
    return (cells.flatten(1).float() @ _one_hot_grids().T == known.sum(1, keepdim=True)).float()
