"""The schedule contract: how many positions each step reveals."""

from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np

from harness.core.component import Component
from harness.results.profile import Profile


class Schedule(Component):
    """Fixed sizes: implement `step_sizes`. For random sizes, subclass `RandomSchedule`."""

    group = "schedule"
    skips_steps: ClassVar[bool] = False
    """True if it leaves out steps that would be empty. It then gives fewer sizes, and `steps` may exceed `length`."""

    def step_sizes(self, length: int, steps: int) -> list[int]:
        """Positive sizes (s_k) that sum to `length`; `steps` of them, and 1 <= steps <= length."""
        raise NotImplementedError

    def block_sizes(self, blocks: list[int], steps: int) -> list[int] | None:
        """The sizes of a whole row, if the schedule shares the steps among blocks itself."""
        return None

    def details(self) -> dict[str, Any]:
        """What a result should record of how the sizes were found."""
        return {}

    def sets_steps(self) -> bool:
        """True if the schedule's own options decide the number of steps, so that `steps` plays no part."""
        return False

    def fit(self, profile: Callable[[], Profile]) -> "Schedule":
        """The schedule to run with. Call `profile()` only if needed: estimating it can be costly."""
        return self

    def fitted_on(self) -> frozenset[int]:
        """Digests of file records behind stored sizes. Those records are not scored."""
        return frozenset()

    def curve(self) -> Callable[[np.ndarray], np.ndarray] | None:
        """alpha, if the sizes follow a_k = ceil(N alpha(k/K)), as the scaling limits assume."""
        return None

    def geometric_rate(self) -> float | None:
        """p, if sizes are Geom(p) cut at what remains, as Proposition 9 assumes."""
        return None


class RandomSchedule(Schedule):
    """Sizes drawn step by step, independently of the sequence. Implement `size_law`."""

    memoryless: ClassVar[bool] = False
    """True if the law ignores the step's index and never gives size 0. Otherwise step K must finish."""

    def size_law(self, remaining: int, step: int, steps: int) -> np.ndarray:
        """The probabilities that step number `step`, from 0, reveals 0, 1, ..., `remaining` positions."""
        raise NotImplementedError

    def sets_steps(self) -> bool:
        return self.memoryless

    def context_weights(self, length: int, steps: int) -> np.ndarray:
        """w[i]: the expected number of positions that are revealed while exactly i are known."""
        weights = np.zeros(length)
        for known, law in self._visits(length, steps):
            weights[known] += law @ np.arange(len(law))
        return weights

    def mean_steps(self, length: int, steps: int) -> float:
        """E[K], counting non-empty steps."""
        return float(sum(law[1:].sum() for _, law in self._visits(length, steps)))

    def _visits(self, length: int, steps: int) -> Iterator[tuple[int, np.ndarray]]:
        """For each step and count of known positions: the joint probability of that count and each size."""
        reached = np.eye(1, length + 1)[0]
        for step in range(length if self.memoryless else steps):
            following = np.zeros(length + 1)
            for known in np.flatnonzero(reached[:length]).tolist():
                law = reached[known] * self.size_law(length - known, step, steps)
                following[known:] += law
                yield known, law
            reached = following
