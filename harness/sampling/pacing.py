"""A schedule put to work: with a step budget, on rows of any length, block by block."""

from collections.abc import Iterable
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.core.distributions import inverse_cdf
from harness.core.schedule import RandomSchedule, Schedule

Shape = int | tuple[int, ...]
"""How many positions a row generates; or the lengths of its blocks, if they are not cut from its start."""


def length_of(shape: Shape) -> int:
    return shape if isinstance(shape, int) else sum(shape)


class Pacing:
    """With semi-autoregressive blocks, each block gets a share of the steps and runs the schedule itself."""

    def __init__(self, schedule: Schedule, steps: int, block_length: int | None = None) -> None:
        self.schedule, self.steps, self.block_length = schedule, steps, block_length
        self.random = isinstance(schedule, RandomSchedule)
        self._sizes: dict[Shape, list[int]] = {}

    def horizon(self, shape: Shape) -> int:
        """The most steps that a row can take."""
        if not isinstance(self.schedule, RandomSchedule):
            return len(self.fixed_sizes(shape))
        return length_of(shape) if self.schedule.memoryless else sum(steps for _, steps in self._blocks(shape))

    def fixed_sizes(self, shape: Shape) -> list[int]:
        if shape not in self._sizes:
            self._sizes[shape] = self._find_sizes(shape)
        return self._sizes[shape]

    def law(self, shape: Shape, step: int, revealed: int) -> np.ndarray:
        """The probabilities of sizes 0, 1, ... for a row with `revealed` of its positions done."""
        schedule, remaining = self.schedule, length_of(shape) - revealed
        if not isinstance(schedule, RandomSchedule):
            sizes = self.fixed_sizes(shape)
            size = min(sizes[min(step, len(sizes) - 1)], remaining)
            return np.eye(1, size + 1, size)[0]
        if schedule.memoryless:
            end = next((end for end in accumulate(self._cut(shape)) if end > revealed), revealed)
            return self._checked_law(schedule, end - revealed, 0, self.steps)
        end = 0
        for block, steps in self._blocks(shape):
            end += block
            if step < steps:
                return self._checked_law(schedule, end - revealed, step, steps)
            step -= steps
        return np.eye(1, remaining + 1, remaining)[0]

    def draw(self, shapes: list[Shape], which: Tensor, step: int, revealed: Tensor, uniform: Tensor) -> Tensor:
        """[B] the sizes of this step, for rows whose shapes are `shapes[which]`."""
        sizes = torch.empty_like(which)
        cases = revealed * len(shapes) + which
        for case in cases.unique().tolist():
            rows = cases == case
            law = torch.from_numpy(self.law(shapes[case % len(shapes)], step, case // len(shapes)))
            sizes[rows] = inverse_cdf(law.expand(int(rows.sum()), -1), uniform[rows]) if self.random else len(law) - 1
        return sizes

    def _find_sizes(self, shape: Shape) -> list[int]:
        length, schedule = length_of(shape), self.schedule
        steps, cut = min(self.steps, length), self._cut(shape)
        whole = schedule.block_sizes(cut, steps) if len(cut) > 1 else None
        if whole is None and schedule.sets_steps():
            whole = schedule.step_sizes(length, steps)
        if whole is None:
            blocks = self._blocks(shape)
            return [size for block in blocks for size in self._checked_sizes(schedule.step_sizes(*block), *block)]
        sizes = self._checked_sizes(whole, length, steps)
        self._check_blocks(sizes, shape)
        return sizes

    def _cut(self, shape: Shape) -> list[int]:
        if not isinstance(shape, int):
            return list(shape)
        block = min(self.block_length or shape, shape)
        return [min(block, shape - start) for start in range(0, shape, block)]

    def _blocks(self, shape: Shape) -> list[tuple[int, int]]:
        """(length, steps) of each block. Each gets one step, and the rest in proportion to its room for more."""
        lengths, length = self._cut(shape), length_of(shape)
        steps = self.steps if self.random or self.schedule.skips_steps else min(self.steps, length)
        if steps < len(lengths):
            raise HarnessError(
                f"planner.block_length={self.block_length} cuts {length} positions into {len(lengths)} blocks, "
                f"more than steps={self.steps}. Raise one of the two."
            )
        room = [size - 1 for size in lengths] if length > len(lengths) else lengths
        ends = [-(-(steps - len(lengths)) * total // sum(room)) for total in accumulate(room)]
        return [(size, 1 + end - start) for size, start, end in zip(lengths, [0, *ends], ends, strict=False)]

    def _checked_sizes(self, given: Iterable[int], length: int, steps: int) -> list[int]:
        sizes = list(given)
        if sum(sizes) != length or any(size < 1 or size != int(size) for size in sizes):
            raise HarnessError(
                f"schedule={self.schedule.name} gives sizes {sizes}, which sum to {sum(sizes)}. They must be "
                f"positive integers that sum to the number of positions to generate, {length}."
            )
        if len(sizes) != steps and not (self.schedule.sets_steps() or self.schedule.skips_steps):
            raise HarnessError(f"schedule={self.schedule.name} gives {len(sizes)} sizes for steps={steps}.")
        return [int(size) for size in sizes]

    def _checked_law(self, schedule: RandomSchedule, remaining: int, step: int, steps: int) -> np.ndarray:
        law = np.asarray(schedule.size_law(remaining, step, steps), dtype=np.float64)
        if law.shape != (remaining + 1,) or not (law >= 0).all() or abs(law.sum() - 1) > 1e-9:
            raise HarnessError(f"schedule={schedule.name}: size_law must give probabilities of 0..{remaining}.")
        return law

    def _check_blocks(self, sizes: list[int], shape: Shape) -> None:
        if missed := set(accumulate(self._cut(shape))) - set(accumulate(sizes)):
            raise HarnessError(
                f"The sizes {sizes} cross the end of a block at position {min(missed)}. "
                f"With planner.block_length={self.block_length}, a step must end wherever a block does."
            )
