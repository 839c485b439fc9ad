"""One teacher-forced pass over a batch, with its error split by step as in Proposition 2."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from harness.core.state import Sequences, State
from harness.core.target import Target
from harness.sampling.loop import Reveal, Trace, replay
from harness.sampling.noise import Noise
from harness.sampling.sampler import Sampler


@dataclass(frozen=True)
class Scored:
    trace: Trace
    by_step: dict[str, np.ndarray]
    """[B, K] terms whose means are `size`, `nll` and, where pi allows, `e_learn` and `e_fact`."""
    cuts_support: bool
    """A token that pi allows had probability 0 at some step, which proves e_learn infinite."""

    def totals(self) -> dict[str, np.ndarray]:
        """[B] the per-sequence terms of each metric."""
        totals = {name: terms.sum(1) for name, terms in self.by_step.items() if name != "size"}
        return totals | {"steps": (self.by_step["size"] > 0).sum(1)} | self.trace.costs()


def knows_conditionals(target: Target) -> bool:
    return target.provides("conditionals") and target.provides("log_marginal")


def score(
    target: Target,
    sampler: Sampler,
    sequences: Sequences,
    noise: Noise,
    observe: Callable[[Reveal], None] | None = None,
) -> Scored:
    """`observe` sees each step too. The split is left out for a rule outside Algorithm 1, where it is false."""
    splits = knows_conditionals(target) and sampler.outside_algorithm is None
    split = _Split(target, sampler, sequences) if splits else None

    def watch(reveal: Reveal) -> None:
        if split:
            split(reveal)
        if observe:
            observe(reveal)

    trace = replay(sampler, sequences, noise, watch)
    by_step = {"size": trace.sizes.numpy(), "nll": -trace.log_probs.numpy()}
    if split is not None:
        true, joint = torch.zeros_like(trace.log_probs), torch.zeros_like(trace.log_probs)
        for index, (marginals, together) in split.steps.items():
            true[:, index], joint[:, index] = marginals, together
        by_step["e_learn"] = (true - trace.log_probs).numpy()
        # One token has no total correlation; this also clears the rounding in such steps.
        by_step["e_fact"] = (joint - true).masked_fill(trace.sizes <= 1, 0.0).numpy()
    return Scored(trace, by_step, split is not None and split.cuts_support)


class _Split:
    """Records, for each step, sum_i log pi(x_i | context) and log pi(x_z | context)."""

    def __init__(self, target: Target, sampler: Sampler, sequences: Sequences) -> None:
        self.target, self.exact, self.truth = target, sampler.exact, sequences.tokens
        self.log_marginal = target.log_marginal(self.truth, sequences.present & ~sequences.generate)
        self.steps: dict[int, tuple[Tensor, Tensor]] = {}
        self.cuts_support = False

    def __call__(self, reveal: Reveal) -> None:
        true = reveal.law if self.exact else self.target.conditionals(reveal.state, reveal.chosen)
        if not self.exact:
            self.cuts_support |= bool((true.kl(reveal.law) == math.inf).any())
        marginals = torch.zeros_like(self.log_marginal).index_add_(0, reveal.owners, true.log_prob(reveal.tokens))
        truth = self.truth if len(reveal.rows) == len(self.truth) else self.truth[reveal.rows]
        before = self.log_marginal.clone()
        self.log_marginal[reveal.rows] = self.target.log_marginal(truth, reveal.state.known | reveal.chosen)
        self.steps[reveal.index] = marginals, self.log_marginal - before


def pointwise_dependence(target: Target, sequences: Sequences, positions: Tensor) -> np.ndarray:
    """[B, 2] means over `positions` [B, J], each with expectation D.

    They are KL(pi(x_i | all others), pi(x_i | given)), and the difference of those laws' entropies.
    """
    start, total = sequences.revealing(), torch.zeros(len(positions), 2, dtype=torch.float64)
    for column in positions.T:
        alone = column[:, None] == torch.arange(sequences.tokens.shape[1])
        others = State(sequences.tokens, torch.zeros_like(alone), sequences.generate, sequences.present).hide(alone)
        informed, blind = target.conditionals(others, alone), target.conditionals(start, alone)
        total += torch.stack([informed.kl(blind), blind.entropy() - informed.entropy()], 1)
    return (total / positions.shape[1]).numpy()


def add_padded(total: np.ndarray | None, terms: np.ndarray) -> np.ndarray:
    """The sum of two arrays by step, whose numbers of steps may differ."""
    if total is None:
        return terms
    width = max(total.shape[-1], terms.shape[-1])
    padded = [np.pad(part, [(0, 0)] * (part.ndim - 1) + [(0, width - part.shape[-1])]) for part in (total, terms)]
    return padded[0] + padded[1]


def weighted_sum(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """sum_b weights[b] values[b, ...], for positive weights, even those that underflowed to 0."""
    infinite = np.isposinf(values)
    return np.where(infinite.any(0), math.inf, weights @ np.where(infinite, 0.0, values))
