"""The best sizes for the run's own planner."""

import copy
from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from harness.common.errors import HarnessError
from harness.core.component import option
from harness.core.registry import register
from harness.core.schedule import Schedule
from harness.results.quantity import Quantity
from harness.results.step_costs import StepCosts
from harness.schedules.curves import UniformSchedule
from harness.theory.pair_costs import best_sizes
from harness.theory.sizes import rescale_sizes


@register("fitted")
class PlannerSchedule(Schedule):
    """The sizes with the least error under the run's own planner, measured on sequences that are not scored."""

    sizes: list[int] | None = option(None, "sizes fitted earlier, as in best.yaml; other lengths keep their fractions")

    def __post_init__(self) -> None:
        if self.sizes is not None and (not self.sizes or min(self.sizes) < 1):
            raise HarnessError(f"schedule.sizes must be positive integers, not {self.sizes}.")
        self._costs: StepCosts | None = None
        self._other: Schedule | None = None
        self._saving: Quantity | None = None

    def measured(self, costs: StepCosts, saving: Quantity | None = None, uniform: bool = False) -> "PlannerSchedule":
        fitted = self.following(UniformSchedule() if uniform else None, saving)
        fitted._costs = costs
        return fitted

    def following(self, other: Schedule | None, saving: Quantity | None) -> "PlannerSchedule":
        fitted = copy.copy(self)
        fitted._other, fitted._saving = other, saving
        return fitted

    def sets_steps(self) -> bool:
        return self.sizes is not None

    def fitted_on(self) -> frozenset[int]:
        return self._costs.fitted_on if self._costs else frozenset()

    def step_sizes(self, length: int, steps: int) -> list[int]:
        if self.sizes is not None:
            return rescale_sizes(self.sizes, length)
        if self._other is not None:
            return self._other.step_sizes(length, steps)
        if self._costs is None:
            raise HarnessError("schedule=fitted has no sizes until a run has measured its planner.")
        return self._costs.sizes([length], steps)

    def block_sizes(self, blocks: list[int], steps: int) -> list[int] | None:
        if self.sizes is not None:
            return _within_blocks(self.sizes, blocks)
        return self._costs.sizes(blocks, steps) if self._costs and not self._other and steps >= len(blocks) else None

    def details(self) -> dict[str, Any]:
        found: dict[str, Any] = {} if self._saving is None else {"saving": self._saving.to_dict()}
        if costs := self._costs:
            found |= {"sequences": costs.sequences, "levels": len(costs.grid.cuts) - 1, "calls": costs.calls}
            found["uniform"] = self._other is not None
        return {"fitted_schedule": found} if found else {}


def _within_blocks(sizes: list[int], blocks: list[int]) -> list[int]:
    """The sizes that end wherever a block does, and whose cut points are otherwise nearest to those of `sizes`."""
    if len(sizes) < len(blocks):
        raise HarnessError(f"schedule.sizes has {len(sizes)} steps, fewer than a sequence's {len(blocks)} blocks.")
    stretched = rescale_sizes(sizes, sum(blocks))
    # Counted in steps of the stretched sizes, each new step should be one long.
    clock = np.interp(np.arange(sum(blocks) + 1), [0, *accumulate(stretched)], np.arange(len(stretched) + 1))
    spans = (clock[start : stop + 1] for start, stop in pairwise([0, *accumulate(blocks)]))
    lengths = (span - span[:, None] for span in spans)
    return best_sizes([np.where(each > 0, each**2, np.inf) for each in lengths], len(stretched))
