"""Input that is too large, refused by name before any work. docs/commands.md states these limits."""

from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

from harness.common.errors import HarnessError

if TYPE_CHECKING:
    from harness.estimators.contract import Problem

MOST_SEQUENCES = 10**8
MOST_STEPS = 10**6
_COPIES = 4
"""Of a table: itself, its logarithm, and what is worked out from them."""
_CAUTION = 2
"""`Sampler.memory` is made to choose a safe batch size, and overstates the need by about this much."""


def check_table(entries: int, keys: str) -> None:
    """Before a component builds a float64 table. `keys` are the settings that size it, as in `target.states=9`."""
    _check_memory(8 * _COPIES * entries, f"A table of {entries:.3g} numbers for {keys}", "Lower it.")


def check_counts(problem: "Problem", profile_samples: int | None = None) -> None:
    """A larger `samples` with a data file means all of it, and a larger `steps` with fixed sizes one token a step."""
    sampler, count = problem.sampler, problem.request.count
    drawn = hasattr(problem.target, "draw")
    if drawn and (profile_samples or 0) > MOST_SEQUENCES:
        raise HarnessError(f"profile.samples={profile_samples} is above the limit of {MOST_SEQUENCES:,} sequences.")
    if count > MOST_SEQUENCES and (drawn or len(problem.pool) > MOST_SEQUENCES):
        raise HarnessError(f"samples={count} is above the limit of {MOST_SEQUENCES:,} sequences.")
    runs_them_all = sampler.planner.takes == "steps" or (sampler.random_sizes and not sampler.schedule.sets_steps())
    if sampler.steps > MOST_STEPS and (runs_them_all or sampler.schedule.skips_steps):
        raise HarnessError(
            f"steps={sampler.steps} is above the limit of {MOST_STEPS:,}: planner={sampler.planner.name} "
            f"with schedule={sampler.schedule.name} goes through every one."
        )


def check_one_sequence(problem: "Problem") -> None:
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
    _check_memory(need, f"One step of planner={sampler.planner.name} at target.length={space.length}{tokens}", remedy)


def _check_memory(need: int, what: str, remedy: str) -> None:
    if need > memory():
        raise HarnessError(
            f"{what} needs about {need / 1e9:,.0f} GB, and this machine has {memory() / 1e9:,.0f} GB. {remedy}"
        )


@cache
def memory() -> int:
    """The machine's, or its container's, in bytes."""
    total = int(psutil.virtual_memory().total)
    with suppress(OSError, ValueError):
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total
