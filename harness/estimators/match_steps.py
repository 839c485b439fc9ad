"""Tuning a self-paced planner to a budget of calls, so that it can be compared with the others.

The knob is searched on a few sequences, and the choice is confirmed on those that the run will count its calls on.
Only calls are looked at, never errors.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import Unavailable
from harness.common.progress import advance, announce_calls, notify, progress
from harness.core.state import Sequences, State
from harness.estimators.contract import Estimator, Problem
from harness.estimators.exact.affordability import require_affordable
from harness.estimators.exact.support import support_batches
from harness.sampling.loop import Reveal, replay, sample
from harness.sampling.sampler import Sampler

_COSTLY_STEP_NANOSECONDS = 10**7
_SEARCH = {"cheap": (1024, 17, 24), "costly": (8, 5, 7)}
"""Sequences to search on, points of the first grid, and bisections."""
_SMALL_SUPPORT = 4096
_CONFIRMATIONS = 3
_CLOSE = 0.97
"""A confirmed setting that uses this share of the budget ends the search."""
_HOPELESS = 1.5
"""A trial is given up once it has taken this many times the budget."""
Batches = list[tuple[Sequences, np.ndarray]]


def match_steps(problem: Problem, estimator: Estimator | None = None) -> Problem:
    """The problem with the knob at the value that takes the most calls within `steps`, as `estimator` counts them."""
    sampler, problem = problem.sampler, replace(problem, mean_calls=problem.sampler.steps)
    if sampler.planner.knob is None:
        if sampler.planner.takes in ("nothing", "size_hint"):
            notify(f"planner={sampler.planner.name} has no option for match_steps to tune, and keeps its own pace.")
        return problem
    name, budget = sampler.planner.knob[0], sampler.steps
    search = _Search(problem, estimator)
    with progress(f"Tuning planner.{name}", search.announce()):
        value, calls = search.best()
    if calls > budget + 1e-9:
        notify(f"Even planner.{name}={value:g}, the fastest setting, takes {calls:.3g} calls: over steps={budget}.")
    else:
        notify(f"match_steps chose planner.{name}={value:g}, which takes {calls:.3g} of the {budget} calls on average.")
    return replace(problem, sampler=search.tuned(value))


class _Search:
    def __init__(self, problem: Problem, estimator: Estimator | None) -> None:
        assert problem.sampler.planner.knob is not None
        self.problem, self.budget = problem, problem.sampler.steps
        self.name, self.slow, self.fast = problem.sampler.planner.knob
        self.samples = estimator is not None and not estimator.needs_answers
        costly = problem.sampler.work(problem.pool.width) > _COSTLY_STEP_NANOSECONDS
        count, self.points, self.bisections = _SEARCH["costly" if costly else "cheap"]
        self.enumerated = not self.samples and _is_enumerated(problem, estimator)
        whole = problem.target.support_size() <= _SMALL_SUPPORT if self.enumerated else len(problem.pool) <= count
        self.few = self._all() if whole else self._first(min(count, len(problem.pool)))
        self.confirms = not whole
        self.tried: dict[float, float] = {}

    def announce(self) -> int:
        """Say how many calls lie ahead, and return the trials."""
        problem, trials = self.problem, self.points + self.bisections
        rows = trials * sum(len(weights) for _, weights in self.few) + self.confirms * 2 * len(problem.pool)
        announce_calls(
            rows * self.budget, problem.sampler.work(problem.pool.width), f"Tuning planner.{self.name}, about"
        )
        return trials + self.confirms * _CONFIRMATIONS

    def tuned(self, value: float) -> Sampler:
        sampler = self.problem.sampler
        return replace(sampler, planner=sampler.planner.changing(**{self.name: value})).prepared()

    def best(self) -> tuple[float, float]:
        """A value with its mean calls. They are over the budget only if the fastest value's are."""
        for share in np.linspace(0, 1, self.points):
            self._try(_between(self.slow, self.fast, share))
        confirmed: dict[float, float] = {}
        aim, bisections = float(self.budget), self.bisections
        while (value := self._search(aim, bisections, confirmed)) is not None:
            confirmed[value] = calls = self._calls(value, self._all()) if self.confirms else self.tried[value]
            fitting = self._most_within(confirmed, self.budget)
            if fitting is not None and (len(confirmed) >= _CONFIRMATIONS or confirmed[fitting] >= _CLOSE * self.budget):
                break
            # The few sequences are slower or faster than the rest by about this factor. Each miss aims lower.
            factor = self.budget / min(calls, _HOPELESS * self.budget)
            aim = self.tried[value] * factor * (1 - 0.005 * 2 ** len(confirmed))
            bisections = self.bisections // 2
            if not self.confirms:
                break
        if (fitting := self._most_within(confirmed, self.budget)) is not None:
            return fitting, confirmed[fitting]
        return self.fast, self._calls(self.fast, self._all(), math.inf)

    def _search(self, aim: float, bisections: int, done: dict[float, float]) -> float | None:
        """Calls need not be monotone in the knob, so every crossing of `aim` is narrowed, the widest first."""
        for _ in range(bisections):
            crossings = [
                (first, second)
                for first, second in pairwise(sorted(self.tried))
                if (self.tried[first] > aim + 1e-9) != (self.tried[second] > aim + 1e-9)
                and _between(first, second) not in self.tried
            ]
            if not crossings:
                break
            self._try(_between(*max(crossings, key=lambda ends: math.asinh(ends[1]) - math.asinh(ends[0]))))
        # A setting that takes as many calls as one that was confirmed is taken to be the same setting.
        seen = {round(self.tried[value], 9) for value in done}
        found = self._most_within(self.tried, aim)
        if (
            found is not None
            and round(self.tried[found], 9) in seen
            and self._most_within(done, self.budget) is not None
        ):
            return None
        return self._most_within({key: calls for key, calls in self.tried.items() if round(calls, 9) not in seen}, aim)

    def _most_within(self, calls: dict[float, float], limit: float) -> float | None:
        """Of equals, the value nearest the slow end."""
        within = [value for value in calls if calls[value] <= limit + 1e-9]
        return max(within, key=lambda value: (round(calls[value], 9), -abs(value - self.slow)), default=None)

    def _try(self, value: float) -> None:
        self.tried[value] = self._calls(value, self.few)

    def _calls(self, value: float, batches: Batches, hopeless: float = _HOPELESS) -> float:
        """The weighted mean; infinite if the trial was given up."""
        sampler, total = self.tuned(value), 0.0
        with progress("One setting", 1):
            for batch, weights in batches:
                try:
                    total += float(weights @ self._run(sampler, batch, _Limit(weights, hopeless * self.budget - total)))
                except _GivenUp:
                    total = math.inf
                    break
        advance(1)
        return total

    def _run(self, sampler: Sampler, batch: Sequences, limit: "_Limit") -> np.ndarray:
        """[B] calls, under the noise that the estimator will use."""
        if self.samples or sampler.outside_algorithm:
            return sample(sampler, batch, self.problem.noise(batch, "sample"), limit.after_step).calls.numpy()
        return replay(sampler, batch, self.problem.noise(batch, "replay"), limit.on_reveal).calls.numpy()

    def _all(self) -> Batches:
        if self.enumerated:
            return [(batch, np.exp(log_weights)) for batch, log_weights in support_batches(self.problem)]
        return self._first(len(self.problem.pool))

    def _first(self, count: int) -> Batches:
        pool, size = self.problem.pool, self.problem.rows_per_batch
        make: Callable[[int, int], Sequences] = pool.prompts if self.samples else pool.batch
        batches = [make(start, min(start + size, count)) for start in range(0, count, size)]
        return [(batch, np.full(len(batch.ids), 1 / count)) for batch in batches]


class _GivenUp(Exception):
    pass


class _Limit:
    """Ends a trial once its steps alone, each at least one call, have used up what is `left`."""

    def __init__(self, weights: np.ndarray, left: float) -> None:
        self.weights, self.left = torch.from_numpy(weights), left

    def on_reveal(self, reveal: Reveal) -> None:
        self._spend(reveal.owners.unique())

    def after_step(self, state: State) -> Tensor:
        self._spend(state.masked.any(1))
        return torch.zeros(len(self.weights), dtype=torch.bool)

    def _spend(self, rows: Tensor) -> None:
        self.left -= float(self.weights[rows].sum())
        if self.left < 0:
            raise _GivenUp


def _between(first: float, second: float, share: float = 0.5) -> float:
    # asinh serves ranges that span orders of magnitude as well as those within 0 and 1.
    return float(f"{math.sinh((1 - share) * math.asinh(first) + share * math.asinh(second)):.6g}")


def _is_enumerated(problem: Problem, estimator: Estimator | None) -> bool:
    """Whether the estimator will sum over every sequence."""
    seconds = 5.0 if estimator is None else getattr(estimator, "max_seconds", None)
    try:
        require_affordable(problem, seconds or 0.0)
    except Unavailable:
        return False
    return bool(seconds)
