"""Steps and costs, from the loop's counts."""

import numpy as np

from harness.common.errors import HarnessError
from harness.core.cost import COSTS
from harness.estimators.contract import Problem
from harness.results.journal import Part
from harness.results.quantity import Quantity, is_constant
from harness.results.result import Result


def add_costs(problem: Problem, parts: list[Part], result: Result) -> None:
    """A count is exact only if no sequence, drawn or not, could have had another."""
    fixed_steps = has_fixed_pace(problem)
    fixed_calls = fixed_steps and problem.sampler.calls_per_step is not None
    fixed_width = problem.target.space().length is not None and problem.length is not None
    fixed = {"steps": fixed_steps, "tokens_processed": fixed_calls and fixed_width}
    for name in ("steps", *COSTS):
        counts = np.concatenate([part[name] for part in parts])
        certain = fixed.get(name, fixed_calls) and is_constant(counts)
        result.metrics[name] = Quantity.exact(counts[0]) if certain else Quantity.mean(counts)
    # The rows of a batch share one clock, so each batch is one measurement.
    seconds, rows = np.array([(part["seconds"].sum(), len(part["seconds"])) for part in parts]).T
    result.timing["seconds"] = Quantity.ratio(seconds, rows)


def has_fixed_pace(problem: Problem) -> bool:
    """Whether every sequence of the target, drawn or not, takes the same number of steps."""
    sampler, lengths = problem.sampler, {*np.unique(problem.pool.lengths).tolist(), *problem.pool.length_range}
    if sampler.deterministic and sampler.planner.reads == "nothing" and len(lengths) == 1:
        return not problem.target.varies_given() or sampler.follows_schedule
    try:
        sizes = [sampler.fixed_sizes(length) for length in lengths]
    except HarnessError:  # The schedule does not fit a record that was not drawn.
        return False
    return None not in sizes and len({len(each or ()) for each in sizes}) == 1
