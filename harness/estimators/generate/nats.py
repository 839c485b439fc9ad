"""The error in nats that goes with a run's scores, from replaying the sampler on the reference answers."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch

from harness.core.cost import COSTS
from harness.core.distributions import TokenRule
from harness.estimators.contract import Problem
from harness.estimators.generate.samples import has_references, pieces
from harness.estimators.teacher_forcing import knows_conditionals
from harness.results.result import Result
from harness.sampling import loop
from harness.targets.records import RecordPool

_IN_NATS = ("kl", "kl_joint", "e_learn", "e_fact", "tv", "nll", "parallel_cost")
_AT_TEMPERATURE_1 = ("kl", "e_learn", "nll")
_UNTRUNCATED = "of the same planner drawing at temperature 1, with no top-k or top-p"


def obstacle(problem: Problem) -> str:
    """Why nothing can be replayed; "" if it can."""
    pool, target = problem.pool, problem.target
    if not (has_references(pool) or target.provides("log_prob")):
        return "there are no reference answers to replay"
    if isinstance(pool, RecordPool) and pool.unscorable:
        return pool.unscorable
    if not (problem.sampler.has_likelihood or knows_conditionals(target)):
        return f"not applicable: {problem.sampler.outside_algorithm}, so it has no likelihood"
    return ""


def variants(problem: Problem) -> dict[str, Problem]:
    """The problems to measure, by the suffix of their metrics.

    Greedy or truncated draws give most references probability 0. So the planner is also measured at temperature 1,
    and with a real model only there.
    """
    tokens, own = problem.sampler.tokens, replace(problem, journal=problem.journal.within("nats"))
    if tokens.temperature > 0 and tokens.top_k is None and tokens.top_p in (None, 1):
        return {"": own}
    sampler = replace(problem.sampler, tokens=TokenRule()).prepared()
    plain = {"_t1": replace(problem, sampler=sampler, journal=problem.journal.within("t1"))}
    return ({"": own} if knows_conditionals(problem.target) else {}) | plain


def add_nats(result: Result, problem: Problem, estimate: Callable[[Problem], Result]) -> None:
    if reason := obstacle(problem):
        withhold(result, reason)
        return
    measured = {suffix: estimate(variant) for suffix, variant in variants(problem).items()}
    if own := measured.get(""):
        # Costs are those of generating, which the result already has.
        result.metrics |= {name: value for name, value in own.metrics.items() if name not in (*result.metrics, *COSTS)}
        result.per_sample |= {name: values for name, values in own.per_sample.items() if name not in result.per_sample}
        result.unavailable |= own.unavailable
        result.curves, result.details = own.curves, own.details | result.details
    else:
        result.unavailable["nll"] = f"greedy or truncated draws rule out most references; nll_t1 is that {_UNTRUNCATED}"
    if plain := measured.get("_t1"):
        for name in filter(plain.metrics.__contains__, _AT_TEMPERATURE_1):
            note = "; ".join(filter(None, [_UNTRUNCATED, plain.metrics[name].note]))
            result.metrics[f"{name}_t1"] = replace(plain.metrics[name], note=note)
            if name in plain.per_sample:
                result.per_sample[f"{name}_t1"] = plain.per_sample[name]
    result.method += f"; nats by {next(iter(measured.values())).method}"


def withhold(result: Result, reason: str) -> None:
    result.unavailable |= dict.fromkeys(_IN_NATS, reason)


def token_costs(problem: Problem, span: range) -> list[dict[str, Any]]:
    """For those of the pool's references: each token's text, the step that revealed it, and its cost in nats."""
    if not span or obstacle(problem) or problem.sampler.outside_algorithm or problem.target.calls_per_token():
        return []
    suffix, variant = list(variants(problem).items())[-1]
    found = []
    for start in span[:: problem.rows_per_batch]:
        found += _replayed(variant, start, min(start + problem.rows_per_batch, span.stop))
    return [costs | {"temperature_1": True} for costs in found] if suffix else found


def _replayed(problem: Problem, start: int, stop: int) -> list[dict[str, Any]]:
    sequences = problem.pool.batch(start, stop)
    nats = torch.zeros(sequences.tokens.shape, dtype=torch.float64)

    def observe(reveal: loop.Reveal) -> None:
        nats[reveal.owners, reveal.chosen.nonzero()[:, 1]] = 0.0 - reveal.law.log_prob(reveal.tokens)

    order = loop.replay(problem.sampler, sequences, problem.noise(sequences, "replay"), observe).order
    return [
        {
            "pieces": pieces(problem.target, sequences.tokens[row, present].tolist()),
            "order": order[row, present].tolist(),
            "nats": nats[row, present].tolist(),
        }
        for row, present in enumerate(sequences.present)
    ]
