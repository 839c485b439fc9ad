"""Exact sums over every sequence of positive probability."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch

from harness.common.progress import progress
from harness.core.cost import COSTS, is_shared
from harness.core.state import Sequences
from harness.estimators.contract import Problem
from harness.estimators.teacher_forcing import add_padded, pointwise_dependence, score, weighted_sum


@dataclass
class Sums:
    """Exact expectations: totals, and terms by step."""

    totals: dict[str, float] = field(default_factory=dict)
    by_step: dict[str, np.ndarray] = field(default_factory=dict)
    shared: bool = False
    """Whether rows shared some of the denoiser's work, so that the weighted costs are not exact."""

    def add(self, name: str, weights: np.ndarray, values: np.ndarray) -> None:
        self.totals[name] = self.totals.get(name, 0.0) + float(weighted_sum(weights, values))

    def compare(self, log_weights: np.ndarray, log_pi: np.ndarray, log_sampler: np.ndarray) -> None:
        """Add some sequences' terms of H(pi), kl and tv. The sampler's law off the support is not needed:

        both laws sum to 1, so tv is the sum of (pi - p_alg) where that is positive.
        """
        weights, log_ratio = np.exp(log_weights), log_pi - log_sampler
        self.add("entropy", weights, -log_pi)
        self.add("kl", weights, log_ratio)
        self.add("tv", weights, -np.expm1(-np.maximum(log_ratio, 0)))
        inside = np.exp(log_weights - log_ratio)
        self.add("inside", inside, np.ones_like(inside))
        self.add("inside_log_pi", inside, log_pi)


def support_batches(problem: Problem, rows: int | None = None) -> Iterator[tuple[Sequences, np.ndarray]]:
    """Every possible sequence once, with log pi of the whole of it, given positions included."""
    target, size, rows = problem.target, problem.target.support_size(), rows or problem.rows_per_batch
    for start in range(0, size, rows):
        index = torch.arange(start, min(start + rows, size))
        tokens = target.support(index)
        log_weights = target.log_marginal(tokens, torch.ones_like(tokens, dtype=torch.bool))
        possible = log_weights > -math.inf
        if possible.any():
            sequences = Sequences.unpadded(tokens[possible], index[possible].numpy(), problem.request.given)
            yield sequences, log_weights[possible].numpy()


def replay_support(problem: Problem) -> Sums:
    """For a deterministic planner, one replay gives p_alg(x) itself."""
    sums = Sums()
    with progress("Enumerating sequences", problem.target.support_size()):
        for sequences, log_weights in support_batches(problem):
            scored = score(problem.target, problem.sampler, sequences, problem.noise(sequences))
            totals, weights = scored.totals(), np.exp(log_weights)
            sums.compare(log_weights, problem.target.log_prob(sequences).numpy(), -totals["nll"])
            sums.shared |= is_shared(totals["calls"])
            for name in ("steps", *COSTS):
                sums.add(name, weights, totals[name])
            for name, terms in scored.by_step.items():
                sums.by_step[name] = add_padded(sums.by_step.get(name), weighted_sum(weights, terms))
    return sums


def support_dependence(problem: Problem) -> float:
    """D, from its definition."""
    total = 0.0
    for sequences, log_weights in support_batches(problem):
        positions = sequences.generate.nonzero()[:, 1].reshape(len(log_weights), -1)
        total += float(np.exp(log_weights) @ pointwise_dependence(problem.target, sequences, positions)[:, 0])
    return total
