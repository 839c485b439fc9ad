"""Holding a planner to a budget of calls, so that it can be compared with the others.

A knob is searched on a few sequences, and the choice is confirmed on all that the run will count its calls on.
Only calls are looked at, never errors.
"""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from harness.common.errors import HarnessError
from harness.common.progress import announce_calls, notify, progress
from harness.estimators.contract import Estimator, Problem
from harness.estimators.mean_calls import CallCounter, calls_of_first
from harness.sampling.sampler import Sampler

_COSTLY_STEP_NANOSECONDS = 10**7
_CHEAP, _COSTLY = (1024, 17, 24), (8, 5, 7)
"""Sequences to search on, points of the first grid, and bisections."""
_CONFIRMATIONS = 3
_CLOSE = 0.97
"""A confirmed setting that uses this share of the budget ends the search."""
_HOPELESS = 1.5
"""A trial is given up once it has taken this many times the budget."""
_ROUNDING = 1e-9


def match_steps(problem: Problem, estimator: Estimator | None = None) -> Problem:
    """The problem at the setting that takes the most calls within `steps`, as `estimator` counts them."""
    sampler, problem = problem.sampler, replace(problem, mean_calls=problem.sampler.steps)
    planner, budget = sampler.planner, sampler.steps
    few, points, bisections = _COSTLY if sampler.work(problem.pool.width) > _COSTLY_STEP_NANOSECONDS else _CHEAP
    if planner.knob is not None:
        search = _KnobSearch(CallCounter(problem, estimator, few), *planner.knob)
        with progress(f"Tuning planner.{search.name}", search.announce(points + bisections)):
            value, calls = search.best(points, bisections)
        setting, sampler = f"planner.{search.name}={value:g}", search.tuned(value)
    elif planner.takes in ("nothing", "size_hint"):
        notify(f"planner={planner.name} has no option for match_steps to tune, and keeps its own pace.")
        return problem
    else:
        with progress("Counting calls", 2 + math.log2(budget)):
            found = _fewer_steps(problem, estimator, few)
        if found is None:
            return problem
        sampler, calls = found
        setting = f"K={sampler.steps}"
    if calls > budget + _ROUNDING:
        notify(f"Even {setting}, the fastest setting, takes {calls:.3g} calls: over steps={budget}.")
    else:
        notify(f"match_steps chose {setting}, which takes {calls:.3g} of the {budget} calls on average.")
    return replace(problem, sampler=sampler)


def _fewer_steps(problem: Problem, estimator: Estimator | None, few: int) -> tuple[Sampler, float] | None:
    """For a planner that makes several calls a step: the most steps within the budget, and their calls."""
    sampler, budget = problem.sampler, problem.sampler.steps
    if sampler.pacing and sampler.schedule.sets_steps():
        return None
    # A wrapper can make calls that no trait announces, so even a plain planner is tried on one sequence.
    if sampler.calls_per_step == 1 and calls_of_first(problem) <= budget:
        return None
    counter = CallCounter(problem, estimator, few)

    def with_steps(steps: int) -> Sampler | None:
        fewer = replace(sampler, steps=steps).prepared()
        try:
            fewer.horizons(counter.few[0][0].generate)
            fewer.horizon(int(problem.pool.lengths.max()))
        except HarnessError:  # Fewer steps than blocks.
            return None
        return fewer

    low, high = 1, budget
    while low < high:
        fewer = with_steps(middle := (low + high + 1) // 2)
        fits = fewer is None or counter.on_few(fewer) <= budget + _ROUNDING
        low, high = (middle, high) if fits else (low, middle - 1)
    chosen = next(filter(None, map(with_steps, range(low, budget + 1))), sampler)
    while (calls := counter.on_all(chosen)) > budget + _ROUNDING:
        if chosen.steps == 1 or (fewer := with_steps(chosen.steps - 1)) is None:
            break
        chosen = fewer
    return None if chosen.steps == budget and calls <= budget + _ROUNDING else (chosen, calls)


class _KnobSearch:
    def __init__(self, counter: CallCounter, name: str, slow: float, fast: float) -> None:
        self.counter, self.name, self.slow, self.fast = counter, name, slow, fast
        self.sampler, self.budget = counter.problem.sampler, counter.problem.sampler.steps
        self.tried: dict[float, float] = {}
        """Mean calls on the few sequences, by value."""
        self.confirmed: dict[float, float] = {}

    def announce(self, trials: int) -> int:
        """Say how many calls lie ahead, and return the passes that they take."""
        pool, confirmations = self.counter.problem.pool, 0 if self.counter.few_are_all else 2
        rows = trials * sum(len(weights) for _, weights in self.counter.few) + confirmations * len(pool)
        announce_calls(rows * self.budget, self.sampler.work(pool.width), f"Tuning planner.{self.name}, roughly")
        return trials + confirmations

    def tuned(self, value: float) -> Sampler:
        return replace(self.sampler, planner=self.sampler.planner.changing(**{self.name: value})).prepared()

    def best(self, points: int, bisections: int) -> tuple[float, float]:
        """A value with its mean calls. They are over the budget only if the fastest value's are."""
        for share in np.linspace(0, 1, points):
            self._try(_between(self.slow, self.fast, share))
        aim, limit = float(self.budget), _HOPELESS * self.budget
        while (value := self._next(aim, bisections)) is not None:
            if self.counter.few_are_all:
                return value, self.tried[value]
            self.confirmed[value] = calls = self.counter.on_all(self.tuned(value), limit)
            if self._is_settled():
                break
            # The few sequences are slower or faster than the rest by about this factor. Each miss aims lower.
            aim = self.tried[value] * self.budget / min(calls, limit) * (1 - 0.005 * 2 ** len(self.confirmed))
            bisections = max(4, bisections // 2)
        if (fitting := self._most_within(self.confirmed, self.budget)) is not None:
            return fitting, self.confirmed[fitting]
        return self.fast, self.counter.on_all(self.tuned(self.fast))

    def _is_settled(self) -> bool:
        fitting = self._most_within(self.confirmed, self.budget)
        enough = len(self.confirmed) >= _CONFIRMATIONS
        return fitting is not None and (enough or self.confirmed[fitting] >= _CLOSE * self.budget)

    def _next(self, aim: float, bisections: int) -> float | None:
        """The value to confirm. Calls need not be monotone, so every crossing of `aim` is narrowed, widest first."""
        for _ in range(bisections):
            crossings = [
                (first, second)
                for first, second in pairwise(sorted(self.tried))
                if (self.tried[first] > aim + _ROUNDING) != (self.tried[second] > aim + _ROUNDING)
                and _between(first, second) not in self.tried
            ]
            if crossings:
                self._try(_between(*max(crossings, key=lambda ends: math.asinh(ends[1]) - math.asinh(ends[0]))))
        # Values that take the same calls are taken to be one setting. Once one fits, only slower ones are of use.
        seen = {self.tried[value] for value in self.confirmed}
        fitting = self._most_within(self.confirmed, self.budget)
        least = -math.inf if fitting is None else self.tried[fitting]
        fresh = {value: calls for value, calls in self.tried.items() if calls > least and calls not in seen}
        return self._most_within(fresh, aim)

    def _most_within(self, calls: dict[float, float], limit: float) -> float | None:
        """Of equals, the value nearest the slow end."""
        within = [value for value in calls if calls[value] <= limit + _ROUNDING]
        return max(within, key=lambda value: (calls[value], -abs(value - self.slow)), default=None)

    def _try(self, value: float) -> None:
        self.tried[value] = round(self.counter.on_few(self.tuned(value), _HOPELESS * self.budget), 10)


def _between(first: float, second: float, share: float = 0.5) -> float:
    # asinh serves ranges that span orders of magnitude as well as those within 0 and 1.
    return float(f"{math.sinh((1 - share) * math.asinh(first) + share * math.asinh(second)):.6g}")
