"""Proofs that a sampler cannot produce something that pi allows, which need no such sequence to be drawn."""

import math

from torch import Tensor

from harness.core.distributions import Categorical, Distribution
from harness.core.state import Sequences
from harness.estimators.contract import Problem
from harness.sampling.loop import Reveal


def may_cut_full_support(problem: Problem) -> bool:
    """Whether pi allows every sequence, and `tokens.` may rule tokens out."""
    rule = problem.sampler.tokens
    truncates = rule.temperature == 0 or rule.top_k is not None or rule.top_p not in (None, 1)
    return truncates and problem.target.has_full_support()


class Cuts:
    """An observer that notes whether some step ruled out a token, under a pi that allows them all."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.possible, self.found = problem, may_cut_full_support(problem), False

    def __call__(self, reveal: Reveal) -> None:
        if self.possible and not self.found:
            self.found = bool(_is_cut(self.problem, reveal.law).any())


def cuts_every_start(problem: Problem, sequences: Sequences) -> bool:
    """Whether a token is ruled out at each position that can be revealed first.

    The sequence of those tokens is then impossible whatever is revealed first, so kl is infinite in any order.
    """
    sampler, start = problem.sampler, sequences.revealing().rows(sequences.generate.sum(1).argmin()[None])
    if sampler.planner.reshapes:
        return False
    blocks = sampler.blocks(start.generate)
    first = start.masked & (blocks.numbers == blocks.first_open(start.masked)[:, None])
    return bool(_is_cut(problem, sampler.predict(start, first).under(sampler.tokens)).all())


def _is_cut(problem: Problem, law: Distribution) -> Tensor:
    assert isinstance(law, Categorical)
    return (law.log_probs() > -math.inf).sum(1) < (problem.target.space().vocab_size or 0)
