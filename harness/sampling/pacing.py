"""A schedule put to work: with a step budget, on rows of any length, block by block."""

from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.core.distributions import inverse_cdf
from harness.core.schedule import RandomSchedule, Schedule


class Pacing:
    """With semi-autoregressive blocks, each block gets a share of the steps and runs the schedule itself."""

    def __init__(self, schedule: Schedule, steps: int, block_length: int | None = None) -> None:
        self.schedule, self.steps, self.block_length = schedule, steps, block_length
        self.random = isinstance(schedule, RandomSchedule)
        self._sizes: dict[int, list[int]] = {}

    def horizon(self, length: int) -> int:
        """The most steps that a row can take."""
        if not isinstance(self.schedule, RandomSchedule):
            return len(self.fixed_sizes(length))
        return length if self.schedule.memoryless else sum(steps for _, steps in self._blocks(length))

    def fixed_sizes(self, length: int) -> list[int]:
        if length not in self._sizes:
            if self.schedule.sets_steps():
                sizes = self._checked_sizes(length, min(self.steps, length))
                self._check_blocks(sizes, length)
            else:
                sizes = [size for block in self._blocks(length) for size in self._checked_sizes(*block)]
            self._sizes[length] = sizes
        return self._sizes[length]

    def law(self, length: int, step: int, revealed: int) -> np.ndarray:
        """The probabilities of sizes 0, 1, ... for a row with `revealed` of its `length` positions done."""
        schedule, remaining = self.schedule, length - revealed
        if not isinstance(schedule, RandomSchedule):
            sizes = self.fixed_sizes(length)
            size = min(sizes[min(step, len(sizes) - 1)], remaining)
            return np.eye(1, size + 1, size)[0]
        if schedule.memoryless:
            block = self.block_length or length
            return self._checked_law(schedule, min(remaining, block - revealed % block), 0, self.steps)
        end = 0
        for block, steps in self._blocks(length):
            end += block
            if step < steps:
                return self._checked_law(schedule, end - revealed, step, steps)
            step -= steps
        return np.eye(1, remaining + 1, remaining)[0]

    def draw(self, lengths: Tensor, step: int, revealed: Tensor, uniform: Tensor) -> Tensor:
        """[B] the sizes of this step."""
        sizes = torch.empty_like(lengths)
        base = int(lengths.max()) + 1
        cases = lengths * base + revealed
        for case in cases.unique().tolist():
            rows = cases == case
            law = torch.from_numpy(self.law(case // base, step, case % base))
            sizes[rows] = inverse_cdf(law.expand(int(rows.sum()), -1), uniform[rows]) if self.random else len(law) - 1
        return sizes

    def _blocks(self, length: int) -> list[tuple[int, int]]:
        """(length, steps) of each block. Each gets one step, and the rest in proportion to its room for more."""
        block = min(self.block_length or length, length)
        lengths = [min(block, length - start) for start in range(0, length, block)]
        steps = self.steps if self.random else min(self.steps, length)
        if steps < len(lengths):
            raise HarnessError(
                f"planner.block_length={block} cuts {length} positions into {len(lengths)} blocks, "
                f"more than steps={self.steps}. Raise one of the two."
            )
        room = [size - 1 for size in lengths] if length > len(lengths) else lengths
        ends = [-(-(steps - len(lengths)) * total // sum(room)) for total in accumulate(room)]
        return [(size, 1 + end - start) for size, start, end in zip(lengths, [0, *ends], ends, strict=False)]

    def _checked_sizes(self, length: int, steps: int) -> list[int]:
        sizes = list(self.schedule.step_sizes(length, steps))
        if sum(sizes) != length or any(size < 1 or size != int(size) for size in sizes):
            raise HarnessError(
                f"schedule={self.schedule.name} gives sizes {sizes}, which sum to {sum(sizes)}. They must be "
                f"positive integers that sum to the number of positions to generate, {length}."
            )
        if len(sizes) != steps and not self.schedule.sets_steps():
            raise HarnessError(f"schedule={self.schedule.name} gives {len(sizes)} sizes for steps={steps}.")
        return [int(size) for size in sizes]

    def _checked_law(self, schedule: RandomSchedule, remaining: int, step: int, steps: int) -> np.ndarray:
        law = np.asarray(schedule.size_law(remaining, step, steps), dtype=np.float64)
        if law.shape != (remaining + 1,) or not (law >= 0).all() or abs(law.sum() - 1) > 1e-9:
            raise HarnessError(f"schedule={schedule.name}: size_law must give probabilities of 0..{remaining}.")
        return law

    def _check_blocks(self, sizes: list[int], length: int) -> None:
        block = self.block_length or length
        if missed := set(range(block, length, block)) - set(accumulate(sizes)):
            raise HarnessError(
                f"The sizes {sizes} cross the end of a block at position {min(missed)}. "
                f"With planner.block_length={block}, a step must end wherever a block does."
            )
