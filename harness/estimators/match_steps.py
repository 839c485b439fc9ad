"""Tuning a self-paced planner to a budget of calls, so that it can be compared with the others."""

import math
from dataclasses import replace

import numpy as np

from harness.common.progress import announce_calls, notify, progress
from harness.core.planner import Planner
from harness.core.state import Sequences
from harness.estimators.contract import Problem
from harness.estimators.exact.support import support_batches
from harness.estimators.teacher_forcing import knows_conditionals
from harness.sampling.loop import replay, sample

_BISECTIONS = 16
_SEQUENCES = 1024


def match_steps(problem: Problem) -> Problem:
    """The problem with the planner's knob at its slowest value whose mean calls are within `steps`."""
    sampler, problem = problem.sampler, replace(problem, mean_calls=problem.sampler.steps)
    if sampler.planner.knob is None:
        if sampler.planner.takes in ("nothing", "size_hint"):
            notify(f"planner={sampler.planner.name} has no option for match_steps to tune, and keeps its own pace.")
        return problem
    name, slow, fast = sampler.planner.knob
    batches = _weighted_batches(problem)
    work, rows = sampler.denoiser.work(problem.pool.width), sum(len(weights) for _, weights in batches)
    announce_calls(2 * _BISECTIONS * rows * sampler.steps, work, f"Tuning planner.{name}")

    def tuned(value: float) -> Planner:
        return sampler.planner.changing(**{name: value})

    def calls(value: float) -> float:
        candidate = replace(sampler, planner=tuned(value)).prepared()
        run = sample if candidate.outside_algorithm else replay
        return sum(
            float(weights @ run(candidate, batch, problem.noise(batch, "tuning")).calls.numpy())
            for batch, weights in batches
        )

    with progress(f"Tuning planner.{name}", _BISECTIONS * rows):
        for _ in range(_BISECTIONS):
            # Halving in asinh(value) serves ranges that span orders of magnitude as well as those within 0 and 1.
            middle = float(f"{math.sinh((math.asinh(slow) + math.asinh(fast)) / 2):.6g}")
            slow, fast = (slow, middle) if calls(middle) <= sampler.steps + 1e-9 else (middle, fast)
        reached = calls(fast)
    if reached > sampler.steps + 1e-9:
        notify(
            f"Even planner.{name}={fast:g}, the fastest setting, takes {reached:.3g} calls: over steps={sampler.steps}."
        )
    else:
        notify(f"planner.{name}={fast:g} is the slowest setting found with at most {sampler.steps} calls on average.")
    return replace(problem, sampler=replace(sampler, planner=tuned(fast)).prepared())


def _weighted_batches(problem: Problem) -> list[tuple[Sequences, np.ndarray]]:
    """The whole support if it is small, else some of the sequences. Only calls are looked at, never errors."""
    target = problem.target
    if (
        knows_conditionals(target)
        and target.space().vocab_size
        and target.provides("support")
        and target.support_size() <= 4 * _SEQUENCES
    ):
        return [(batch, np.exp(log_weights)) for batch, log_weights in support_batches(problem)]
    pool = target.sequences(replace(problem.request, count=min(problem.request.count, _SEQUENCES)))
    return [
        (pool.batch(start, stop), np.full(stop - start, 1 / len(pool)))
        for start, stop in pool.spans(problem.rows_per_batch)
    ]
