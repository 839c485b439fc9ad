"""What a planner's steps cost, at every size, and the stored form of that measurement."""

import io
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from harness.common.errors import HarnessError
from harness.common.files import check_format, write_atomically
from harness.results.quantity import Quantity
from harness.theory.pair_costs import Grid, best_sizes, excess, pooled_pairs, step_errors

FORMAT = 1
_PREDICTED = "predicted from the step costs, not measured; for an adaptive planner it can be far too high"


@dataclass(frozen=True)
class StepCosts:
    grid: Grid
    """That of a row of median length. Rows of other shapes are read at the same fractions of each block."""
    pairs: np.ndarray
    """[folds, cells, cells] mean pair costs, from separate sequences. One fold is a sum over all sequences."""
    sequences: int
    calls: int
    fitted_on: frozenset[int] = frozenset()
    """Digests of the file records behind it."""

    @cached_property
    def pooled(self) -> np.ndarray:
        return pooled_pairs(self.pairs, self.grid)

    def sizes(self, blocks: Sequence[int], steps: int) -> list[int]:
        return best_sizes(step_errors(self.pooled, self.grid, blocks), steps)

    def saving(self, others: list[int]) -> Quantity:
        """The nats that the best sizes save on `others`. Each fold is scored with sizes fitted on the rest."""
        blocks, savings = self.grid.blocks, []
        for fold, pairs in enumerate(self.pairs):
            rest = pooled_pairs(np.delete(self.pairs, fold, 0), self.grid) if len(self.pairs) > 1 else pairs
            sizes = best_sizes(step_errors(rest, self.grid, blocks), len(others))
            tables = step_errors(pairs, self.grid, blocks)
            savings.append(excess(tables, others) - excess(tables, sizes))
        return Quantity.mean(np.array(savings), note=_PREDICTED, reach=1e-12)

    def save(self, path: Path) -> None:
        buffer = io.BytesIO()
        np.savez(
            buffer,
            allow_pickle=False,
            format=FORMAT,
            blocks=self.grid.blocks,
            cuts=self.grid.cuts,
            pairs=self.pairs,
            sequences=self.sequences,
            calls=self.calls,
            fitted_on=np.array(sorted(self.fitted_on), dtype=np.uint64),
        )
        write_atomically(path, buffer.getvalue())

    @classmethod
    def load(cls, path: Path) -> "StepCosts":
        try:
            with np.load(path, allow_pickle=False) as stored:
                check_format(int(stored["format"]), FORMAT, path, "table of step costs")
                grid = Grid(tuple(stored["blocks"].tolist()), tuple(stored["cuts"].tolist()))
                records = frozenset(stored["fitted_on"].tolist())
                return cls(grid, stored["pairs"], int(stored["sequences"]), int(stored["calls"]), records)
        except (KeyError, ValueError, EOFError, zipfile.BadZipFile):
            raise HarnessError(f"{path} holds no whole table of step costs.") from None
