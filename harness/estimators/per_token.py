"""Per-token forms of nll."""

import math
from dataclasses import replace

from harness.estimators.contract import Problem
from harness.results.quantity import Quantity
from harness.results.result import Result


def add_per_token(problem: Problem, result: Result, per_token: Quantity) -> None:
    result.metrics["nll_per_token"] = replace(per_token, note="")
    # An exponent that overflows would pass for an infinite nll.
    if problem.target.space().vocab_size is not None and not 700 < per_token.value < math.inf:
        perplexity = math.exp(per_token.value)
        stderr = per_token.stderr and per_token.stderr * perplexity
        result.metrics["perplexity"] = replace(per_token, value=perplexity, stderr=stderr, note="")
