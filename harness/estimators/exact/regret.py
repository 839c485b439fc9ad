"""How far a planner is from the best one."""

import math

import torch

from harness.common.errors import Unavailable
from harness.core.lattice import digits
from harness.estimators.contract import Problem
from harness.planners import oracle
from harness.results.quantity import Quantity
from harness.results.result import Result

_SECONDS = 1.0
"""Regret comes unasked, so it may take little time."""


def add_regret(problem: Problem, result: Result) -> None:
    """regret = kl_joint - the oracle's kl in K steps.

    K is the planner's budget; without one, the most steps that it ever takes; with probes, at least its calls.
    Regret is never negative, unless
    match_steps lets a planner exceed K on some sequences. A planner outside Algorithm 1 has no kl_joint:
    its kl is used, which the oracle does not bound. Nor does it bound one that reshapes the law.
    """
    assert problem.length is not None
    sampler, space = problem.sampler, problem.target.space()
    assert space.length is not None
    calls = math.ceil(result.metrics["calls"].value / sampler.denoiser.calls_per_prediction() - 1e-9)
    if not sampler.planner.is_self_paced():
        steps = sampler.horizon(problem.length)
    elif problem.mean_calls and calls <= problem.mean_calls:
        steps = problem.mean_calls
    else:
        steps = sum(size > 0 for size in result.curves["size"]["values"])
    steps = min(problem.length, max(steps, calls))
    try:
        work = oracle.entries(sampler) * (20 * (steps + space.length) + sampler.denoiser.work(space.length) / 4)
        if work / 1e9 > _SECONDS:
            raise Unavailable("the oracle is too slow for this target; compare with planner=oracle")
    except Unavailable as reason:
        result.unavailable["regret"] = str(reason)
        return
    solution = oracle.solve(sampler, steps)
    lattice = solution.lattice
    given = lattice.places[~problem.request.given.generate(torch.ones(1, lattice.length, dtype=torch.bool))[0]]
    prompts = digits(torch.arange(lattice.vocab_size ** len(given)), lattice.vocab_size, len(given))
    best = float(solution.cost[((prompts + 1) * given).sum(1).numpy()].sum())
    if best == float("inf"):
        result.unavailable["regret"] = "the oracle's kl is infinite too"
        return
    result.details["regret_steps"] = steps
    error = "kl_joint" if "kl_joint" in result.metrics else "kl"
    regret = result.metrics[error].value + result.metrics["entropy"].value - best
    note = f"{error} less the least kl of a deterministic planner in {steps} steps"
    result.metrics["regret"] = Quantity.divergence(regret, note)
