"""Sizes for any order, from the cost of revealing two of its ranks in one step.

Number the positions by when a planner reveals them. `pairs[i, j]` is how many more nats rank j costs while rank i is
still masked. A schedule's excess over one token a step is then the sum over the pairs that share a step. In random
order, pairs[i, j] is the profile's increment at i, and that sum is Lemma 6.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np

_NEIGHBOURHOOD = 2.0
"""The standard deviation, in cells, of a local average."""


@dataclass(frozen=True)
class Grid:
    """A row's ranks, cut into blocks and, more finely, into cells."""

    blocks: tuple[int, ...]
    cuts: tuple[int, ...]
    """From 0 to the length, with the end of every block."""

    @classmethod
    def of(cls, blocks: Sequence[int], cells: int | None = None) -> "Grid":
        """About that many cells, smallest at the ends of a block, where costs bend most; by default one a rank."""
        cuts, length = [0], sum(blocks)
        for block in blocks:
            count = min(block, max(min(3, cells or 3), (cells or length) * block // length))
            cuts += (cuts[-1] + spread_levels(block + 1, count + 1)[1:]).tolist()
        return cls(tuple(blocks), tuple(cuts))

    @property
    def block_of(self) -> np.ndarray:
        """Each cell's block."""
        return np.searchsorted(np.cumsum(self.blocks), self.cuts[1:])

    def weights(self, source: "Grid") -> np.ndarray:
        """[our cells, its cells]: the share of each in each, with blocks matched by their place in the row."""
        weights = np.zeros((len(self.cuts) - 1, len(source.cuts) - 1))
        middles = (np.cumsum(self.blocks) - np.array(self.blocks) / 2) / self.cuts[-1]
        for block, match in enumerate(np.searchsorted(np.cumsum(source.blocks) / source.cuts[-1], middles)):
            (ours, at), (theirs, to) = self._fractions(block), source._fractions(match)
            overlap = np.minimum(at[1:, None], to[1:]) - np.maximum(at[:-1, None], to[:-1])
            weights[np.ix_(ours, theirs)] = overlap.clip(min=0) / np.diff(at)[:, None]
        return weights

    def _fractions(self, block: int) -> tuple[np.ndarray, np.ndarray]:
        """A block's cells, and their edges from 0 to 1."""
        cells = np.flatnonzero(self.block_of == block)
        edges = np.array(self.cuts[cells[0] : cells[-1] + 2])
        return cells, (edges - edges[0]) / self.blocks[block]


def spread_levels(length: int, count: int) -> np.ndarray:
    """`count` distinct levels from 0 to `length` - 1, closest together at both ends."""
    spare = (1 - np.cos(np.linspace(0, np.pi, count))) / 2 * (length - count)
    return np.arange(count) + np.round(spare).astype(int)


def pair_costs(totals: np.ndarray, grid: Grid) -> np.ndarray:
    """[R, cells, cells], symmetric: the mean cost of a pair of ranks from two cells.

    `totals[r, i, j]` is the cost of one step from the start of cell i to the end of cell j, within a block.
    """
    sizes, cells = np.diff(grid.cuts), np.arange(len(grid.cuts) - 1)
    later = (cells[:, None] < cells) & (grid.block_of[:, None] == grid.block_of)
    own = np.diff(np.triu(totals), axis=2, prepend=0)
    pairs = np.where(later, own - np.roll(own, -1, axis=1), 0.0) / np.outer(sizes, sizes)
    # Pairs within a cell are never seen apart. They take the cost of those across its two edges.
    across, seen = np.pad(pairs.diagonal(1, 1, 2), [(0, 0), (1, 1)]), np.pad(later.diagonal(1), 1).astype(int)
    pairs += pairs.transpose(0, 2, 1)
    pairs[:, cells, cells] = (across[:, 1:] + across[:, :-1]) / (seen[1:] + seen[:-1]).clip(min=1)
    return pairs


def pooled_pairs(folds: np.ndarray, grid: Grid) -> np.ndarray:
    """The mean of [folds, cells, cells] pair costs, each moved towards its neighbours as far as noise explains the gap.

    The best sizes seek out entries that are low by chance. Where the folds agree nothing moves, so real edges stay.
    """
    if len(folds) < 2:
        return folds[0]
    cells, same_block = np.arange(folds.shape[1]), grid.block_of[:, None] == grid.block_of
    near = np.exp(-(((cells[:, None] - cells) / _NEIGHBOURHOOD) ** 2) / 2) * same_block

    def average(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        weights = weights / weights.sum(1, keepdims=True)
        return weights @ values @ weights.T

    gaps = folds - average(folds, near * np.diff(grid.cuts))
    noise, spread = average(gaps.var(0, ddof=1) / len(folds), near), average(gaps.mean(0) ** 2, near)
    by_chance = np.divide(noise, spread, out=np.ones_like(noise), where=spread > noise)
    return folds.mean(0) - by_chance * gaps.mean(0)


def step_errors(pairs: np.ndarray, grid: Grid, blocks: Sequence[int]) -> list[np.ndarray]:
    """For each of `blocks`, [n + 1, n + 1]: the excess of one step from a to b revealed; infinite unless a < b."""
    weights, tables = Grid.of(blocks).weights(grid), []
    pairs = pairs - np.diag(pairs.diagonal().clip(max=0))
    for start, stop in pairwise([0, *accumulate(blocks)]):
        ranks = np.triu(weights[start:stop] @ pairs @ weights[start:stop].T, 1)
        errors = np.pad(ranks[::-1].cumsum(0)[::-1].cumsum(1), [(0, 1), (1, 0)])
        errors[np.tril_indices(len(errors))] = np.inf
        tables.append(errors)
    return tables


def best_sizes(tables: list[np.ndarray], steps: int) -> list[int]:
    """The `steps` sizes with the least summed error, each within a block, by dynamic programming."""
    starts = [0, *accumulate(len(table) - 1 for table in tables)]
    least, origins = np.full(starts[-1] + 1, np.inf), np.zeros((steps, starts[-1] + 1), dtype=int)
    least[0] = 0.0
    for step in range(steps):
        following = np.full_like(least, np.inf)
        for table, (start, stop) in zip(tables, pairwise(starts), strict=True):
            reached = least[start:stop] + table[:-1, 1:].T
            origins[step, start + 1 : stop + 1] = start + reached.argmin(1)
            following[start + 1 : stop + 1] = reached.min(1)
        least = following
    cuts = [starts[-1]]
    for row in origins[::-1]:
        cuts.append(int(row[cuts[-1]]))
    return np.diff(cuts[::-1]).tolist()


def excess(tables: list[np.ndarray], sizes: Sequence[int]) -> float:
    """The summed error of `sizes`, which end wherever a block does."""
    total, block, done = 0.0, 0, 0
    for size in sizes:
        total += tables[block][done, done + size]
        block, done = (block + 1, 0) if done + size == len(tables[block]) - 1 else (block, done + size)
    return float(total)
