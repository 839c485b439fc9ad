"""Per-token forms of nll."""

import math

from harness.estimators.contract import Problem
from harness.results.quantity import Quantity
from harness.results.result import Result


def add_per_token(problem: Problem, result: Result, per_token: Quantity) -> None:
    result.metrics["nll_per_token"] = Quantity(per_token.value, per_token.stderr, per_token.kind)
    # An exponent that overflows would pass for an infinite nll.
    if problem.target.space().vocab_size is not None and not 700 < per_token.value < math.inf:
        perplexity = math.exp(per_token.value)
        stderr = per_token.stderr and per_token.stderr * perplexity
        result.metrics["perplexity"] = Quantity(perplexity, stderr, per_token.kind)
