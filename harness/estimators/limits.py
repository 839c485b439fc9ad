"""Problems that are too large, refused by name before any work. docs/commands.md states these limits."""

from dataclasses import replace

from harness.common.errors import HarnessError
from harness.estimators.contract import Problem
from harness.limits import check_memory

MOST_SEQUENCES = 10**8
MOST_STEPS = 10**6
_CAUTION = 2
"""`Sampler.memory` is made to choose a safe batch size, and overstates the need by about this much."""


def check_counts(problem: Problem, profile_samples: int | None = None) -> None:
    """A larger `samples` with a data file means all of it, and a larger `steps` with fixed sizes one token a step."""
    sampler, request = problem.sampler, problem.request
    for key, count in (("samples", request.count), ("profile.samples", profile_samples or 0)):
        if count > MOST_SEQUENCES and len(problem.target.sequences(replace(request, count=count))) > MOST_SEQUENCES:
            raise HarnessError(f"{key}={count} is above the limit of {MOST_SEQUENCES:,} sequences.")
    runs_them_all = sampler.planner.takes == "steps" or (sampler.random_sizes and not sampler.schedule.sets_steps())
    if sampler.steps > MOST_STEPS and (runs_them_all or sampler.schedule.skips_steps):
        raise HarnessError(
            f"steps={sampler.steps} is above the limit of {MOST_STEPS:,}: planner={sampler.planner.name} "
            f"with schedule={sampler.schedule.name} goes through every one."
        )


def check_one_sequence(problem: Problem) -> None:
    """No batch is smaller than one sequence."""
    sampler, space = problem.sampler, problem.target.space()
    if space.length is None or problem.request.device != "cpu":
        return
    need = sampler.memory(space.length) // _CAUTION
    remedy = "Lower target.length, or the size of the vocabulary."
    if sampler.planner.reads == "nothing":  # Only the positions that a step reveals are predicted.
        if sampler.schedule.sets_steps() or not sampler.follows_schedule:
            return
        need, remedy = need // min(sampler.steps, space.length), "Lower target.length, or raise steps."
    tokens = f" and {space.vocab_size:,} tokens" if space.vocab_size else ""
    check_memory(need, f"One step of planner={sampler.planner.name} at target.length={space.length}{tokens}", remedy)
