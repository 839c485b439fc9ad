"""A sampler's mean calls, counted on the sequences and with the noise that an estimator will use."""

import math

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import Unavailable
from harness.common.progress import advance, progress
from harness.core.state import Sequences, State
from harness.estimators.contract import Estimator, Problem
from harness.estimators.exact.affordability import require_affordable
from harness.estimators.exact.support import support_batches
from harness.sampling.loop import Reveal, replay, sample
from harness.sampling.sampler import Sampler

_SMALL_SUPPORT = 4096
Batches = list[tuple[Sequences, np.ndarray]]


class CallCounter:
    def __init__(self, problem: Problem, estimator: Estimator | None, few: int) -> None:
        self.problem = problem
        self.samples = estimator is not None and not estimator.needs_answers
        self.enumerated = not self.samples and _is_enumerated(problem, estimator)
        self.few_are_all = (
            problem.target.support_size() <= _SMALL_SUPPORT if self.enumerated else len(problem.pool) <= few
        )
        self.few = self._all() if self.few_are_all else self._first(min(few, len(problem.pool)))

    def on_few(self, sampler: Sampler, limit: float = math.inf) -> float:
        """Infinite if the trial was given up, on passing `limit`."""
        return self._mean(sampler, self.few, limit)

    def on_all(self, sampler: Sampler, limit: float = math.inf) -> float:
        return self._mean(sampler, self.few if self.few_are_all else self._all(), limit)

    def _mean(self, sampler: Sampler, batches: Batches, limit: float) -> float:
        total = 0.0
        try:
            with progress("Counting calls", 1):
                for batch, weights in batches:
                    total += float(weights @ self._run(sampler, batch, _Limit(weights, limit - total)))
        except _GivenUp:
            total = math.inf
        advance(1)
        return total

    def _run(self, sampler: Sampler, batch: Sequences, limit: "_Limit") -> np.ndarray:
        if self.samples or sampler.outside_algorithm:
            return sample(sampler, batch, self.problem.noise(batch, "sample"), limit.after_step).calls.numpy()
        return replay(sampler, batch, self.problem.noise(batch, "replay"), limit.on_reveal).calls.numpy()

    def _all(self) -> Batches:
        if self.enumerated:
            return [(batch, np.exp(log_weights)) for batch, log_weights in support_batches(self.problem)]
        return self._first(len(self.problem.pool))

    def _first(self, count: int) -> Batches:
        pool, size = self.problem.pool, self.problem.rows_per_batch
        make = pool.prompts if self.samples else pool.batch
        batches = [make(start, min(start + size, count)) for start in range(0, count, size)]
        return [(batch, np.full(len(batch.ids), 1 / count)) for batch in batches]


def calls_of_first(problem: Problem) -> float:
    """The calls of one sample."""
    prompt = problem.pool.prompts(0, 1)
    with progress("Counting calls", 1):
        return float(sample(problem.sampler, prompt, problem.noise(prompt, "sample")).calls[0])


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


def _is_enumerated(problem: Problem, estimator: Estimator | None) -> bool:
    """Whether the estimator will sum over every sequence."""
    seconds = 5.0 if estimator is None else getattr(estimator, "max_seconds", None)
    try:
        require_affordable(problem, seconds or 0.0)
    except Unavailable:
        return False
    return bool(seconds)
