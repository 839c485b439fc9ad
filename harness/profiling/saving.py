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
    target, sampler = problem.target, problem.sampler
    toy = knows_conditionals(target) and target.has_fresh_draws()
    if toy:
        with suppress(Unavailable), collect_notices():
            pair = _both(problem, fitted, _unseen(problem, costs, _MOST_SEQUENCES))
            before, after = (exact_result(each, _QUICK_SECONDS).metrics["kl"].value for each in pair)
            if np.isfinite(before + after):
                return Saving(Quantity.exact(before - after, "in kl"))
    if not sampler.has_likelihood:
        return None
    calls_each = 2 * min(sampler.steps, costs.grid.cuts[-1])
    if toy and _MOST_SEQUENCES * calls_each * sampler.work(costs.grid.cuts[-1]) <= _QUICK_SECONDS * 1e9:
        count = _MOST_SEQUENCES
    elif sampler.planner.reads == "nothing":
        return None
    else:
        # No more steps than the measurement took.
        count = min(costs.sequences * min(calls_each, len(costs.grid.cuts) - 1) // calls_each, _MOST_SEQUENCES)
    return _replayed(_both(problem, fitted, _unseen(problem, costs, count))) if count >= _FEWEST_SEQUENCES else None


def _unseen(problem: Problem, costs: StepCosts, count: int) -> Request:
    """Sequences that neither fitted the sizes nor are the first to be scored."""
    request = replace(problem.request, count=count, fitting=True)
    if not costs.fitted_on:
        return replace(request, seed=request.seed + 2**40)
    barred = request.exclude or (lambda record: False)
    return replace(request, spare_half=True, exclude=lambda record: record in costs.fitted_on or barred(record))


def _both(problem: Problem, fitted: Schedule, request: Request) -> list[Problem]:
    return [
        replace(problem, sampler=replace(problem.sampler, schedule=schedule).prepared(), request=request)
        for schedule in (UniformSchedule(), fitted)
    ]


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
