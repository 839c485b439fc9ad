"""What fitted sizes save on uniform ones, found by running both. For an adaptive planner, step costs only guess it."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from harness.common.errors import HarnessError, Unavailable
from harness.common.progress import collect_notices, progress
from harness.core.schedule import Schedule
from harness.core.target import Request
from harness.estimators.contract import Problem
from harness.estimators.exact.estimator import exact_result
from harness.estimators.teacher_forcing import knows_conditionals
from harness.results.quantity import Quantity
from harness.results.step_costs import StepCosts
from harness.sampling.loop import replay
from harness.schedules.curves import UniformSchedule

_QUICK_SECONDS = 2.0
_FEWEST_SEQUENCES, _MOST_SEQUENCES = 8, 256


@dataclass(frozen=True)
class Saving:
    nats: Quantity
    checked_on: frozenset[int] = frozenset()
    """Digests of the file records behind it. They chose between two schedules, and so are not scored."""


def checked_saving(problem: Problem, fitted: Schedule, costs: StepCosts) -> Saving | None:
    """None if only the prediction from `costs` is to be had, or that is as good."""
    toy = knows_conditionals(problem.target) and problem.target.has_fresh_draws()
    count = _sequences_to_replay(problem, costs, toy)
    if not toy and count < _FEWEST_SEQUENCES:
        return None
    samplers = [replace(problem.sampler, schedule=schedule).prepared() for schedule in (UniformSchedule(), fitted)]

    def both(sequences: int) -> list[Problem]:
        request = _unseen(problem, costs, sequences)
        return [replace(problem, sampler=sampler, request=request) for sampler in samplers]

    if toy:
        with suppress(Unavailable), collect_notices():
            before, after = (exact_result(each, _QUICK_SECONDS).metrics["kl"].value for each in both(_MOST_SEQUENCES))
            if np.isfinite(before + after):
                return Saving(Quantity.exact(before - after, "in kl"))
    return _replayed(both(count)) if count >= _FEWEST_SEQUENCES else None


def _sequences_to_replay(problem: Problem, costs: StepCosts, toy: bool) -> int:
    sampler, length, levels = problem.sampler, costs.grid.cuts[-1], len(costs.grid.cuts) - 1
    if not sampler.has_likelihood:
        return 0
    calls_each = 2 * min(sampler.steps, length)
    if toy and _MOST_SEQUENCES * calls_each * sampler.work(length) <= _QUICK_SECONDS * 1e9:
        return _MOST_SEQUENCES
    if sampler.planner.reads == "nothing":
        return 0
    # No more steps than the measurement took.
    return min(costs.sequences * min(calls_each, levels) // calls_each, _MOST_SEQUENCES)


def _unseen(problem: Problem, costs: StepCosts, count: int) -> Request:
    """Sequences that neither fitted the sizes nor are the first to be scored."""
    request = replace(problem.request, count=count, fitting=True)
    if not costs.fitted_on:
        return replace(request, seed=request.seed + 2**40)
    barred = request.exclude or (lambda record: False)
    return replace(request, spare_half=True, exclude=lambda record: record in costs.fitted_on or barred(record))


def _replayed(pair: list[Problem]) -> Saving | None:
    try:
        with collect_notices():
            pool = pair[0].pool
    except HarnessError:  # The file has no record to spare.
        return None
    if len(pool) < _FEWEST_SEQUENCES:
        return None
    savings = []
    with progress("Checking the sizes", 2 * len(pool)):
        for span in pool.spans(pair[0].rows_per_batch):
            batch = pool.batch(*span)
            old, new = (replay(each.sampler, batch, each.noise(batch, "check")).log_probs.sum(1) for each in pair)
            savings.append((new - old).numpy())
    if not np.isfinite(terms := np.concatenate(savings)).all():
        return None
    note = f"in one replay's nll, on {len(pool)} sequences that the sizes were not fitted on"
    return Saving(Quantity.mean(terms, note=note), pool.digests)
