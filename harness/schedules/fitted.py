"""Schedules fitted on an information profile."""

import copy
from collections.abc import Callable
from typing import ClassVar

import numpy as np

from harness.common.errors import HarnessError
from harness.common.progress import notify
from harness.core.component import option
from harness.core.registry import register
from harness.core.schedule import Schedule
from harness.results.profile import Profile
from harness.theory import sizes
from harness.theory.optimal import fewest_steps, optimal_sizes
from harness.theory.profile import dual_total_correlation, total_correlation


class FittedSchedule(Schedule):
    def fit(self, profile: Callable[[], Profile]) -> Schedule:
        fitted = copy.copy(self)
        fitted._adopt(profile())
        return fitted

    def _adopt(self, profile: Profile) -> None:
        self.profile = profile


@register("data_driven")
class SquareRootSchedule(FittedSchedule):
    """The paper's rule: equal shares of the summed square roots of the profile's increments."""

    def step_sizes(self, length: int, steps: int) -> list[int]:
        return sizes.square_root_sizes(self.profile.for_fitting(length), steps)


@register("optimal")
class OptimalSchedule(FittedSchedule):
    """The sizes with the least error in random order; or, given a tolerance, the fewest steps within it."""

    tolerance: float | None = option(None, "nats of e_fact to allow, in place of `steps`", at_least=0)

    def sets_steps(self) -> bool:
        return self.tolerance is not None

    def step_sizes(self, length: int, steps: int) -> list[int]:
        values = self.profile.for_fitting(length)
        return optimal_sizes(values, steps) if self.tolerance is None else fewest_steps(values, self.tolerance)


class CorrelationSchedule(FittedSchedule):
    """The schedules of Chen, Cong and Li (arXiv 2511.04647), which need one number about the target."""

    tolerance: float | None = option(
        None, "nats of e_fact to guarantee; without it, the same shape in `steps` steps", above=0
    )
    correlation: float | None = option(
        None, "an upper estimate of the correlation; by default from the profile", at_least=0
    )

    measure: ClassVar[Callable[[np.ndarray], float]]
    within_tolerance: ClassVar[Callable[[int, float, float], list[int]]]
    within_steps: ClassVar[Callable[[int, int], list[int]]]

    def __post_init__(self) -> None:
        if self.correlation is not None and self.tolerance is None:
            raise HarnessError("schedule.correlation has no effect without schedule.tolerance. Set both.")

    def sets_steps(self) -> bool:
        return self.tolerance is not None

    def fit(self, profile: Callable[[], Profile]) -> Schedule:
        return self if self.tolerance is None or self.correlation is not None else super().fit(profile)

    def step_sizes(self, length: int, steps: int) -> list[int]:
        if self.tolerance is None:
            return type(self).within_steps(length, steps)
        return type(self).within_tolerance(length, self._upper_estimate(length), self.tolerance)

    def _upper_estimate(self, length: int) -> float:
        if self.correlation is not None:
            return self.correlation
        measured = self.profile.measure(type(self).measure)
        if measured.kind != "exact":
            notify(f"schedule={self.name} rests on an estimated correlation plus two standard errors: no guarantee.")
        return max(0.0, measured.value + 2 * (measured.stderr or 0)) * length / len(self.profile.values)


@register("tc")
class TotalCorrelationSchedule(CorrelationSchedule):
    """Each step takes a fixed share of what remains: for targets of low total correlation."""

    measure = total_correlation
    within_tolerance = sizes.tc_sizes
    within_steps = sizes.tc_sizes_for_steps


@register("dtc")
class DualTotalCorrelationSchedule(CorrelationSchedule):
    """Each step takes a fixed share of what is revealed: for targets of low dual total correlation."""

    measure = dual_total_correlation
    within_tolerance = sizes.dtc_sizes
    within_steps = sizes.dtc_sizes_for_steps
