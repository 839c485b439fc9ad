"""What an exact evaluation would take, worked out before anything is allocated.

Costs are nominal seconds from counts of operations, not timings, so every machine makes the same choice.
"""

import math

from harness.common.errors import Unavailable
from harness.estimators.contract import Problem
from harness.estimators.exact.pushforward import choices_at_most
from harness.estimators.teacher_forcing import knows_conditionals

LATTICE_LIMIT = 3**16
"""The most partial states, (V+1)^N, that are held in memory."""


def by_replay(problem: Problem) -> bool:
    """Whether one replay of each sequence is enough, with no sum over partitions."""
    return problem.sampler.deterministic and problem.sampler.outside_algorithm is None


def pass_seconds(problem: Problem, sequences: int) -> float:
    """One run of the loop over that many sequences."""
    width = problem.pool.width
    steps = problem.sampler.horizon(int(problem.pool.lengths.max()))
    return sequences * steps * (problem.sampler.work(width) + 50 * width) / 1e9


def most_calls(problem: Problem) -> int:
    """The denoiser calls of an exact evaluation, at most."""
    sampler, width = problem.sampler, problem.pool.width
    horizon = sampler.horizon(int(problem.pool.lengths.max()))
    if by_replay(problem):
        return problem.target.support_size() * horizon
    # With fixed sizes a state belongs to one step; otherwise it can be met at each step, with each size.
    visits = 1 if sampler.fixed_sizes(width if problem.length is None else problem.length) else horizon * width
    return int(visits * ((problem.target.space().vocab_size or 0) + 1) ** width)


def require_affordable(problem: Problem, seconds: float) -> None:
    """Raise Unavailable, with the reason, unless the exact estimator takes at most `seconds`."""
    target = problem.target
    if not knows_conditionals(target):
        raise Unavailable(f"pi's conditionals are not known for target={target.name}")
    if target.varies_given():
        raise Unavailable("the given positions differ from sequence to sequence")
    size, space = target.support_size(), target.space()
    assert space.length and space.vocab_size
    if size > 2**40 or (by_replay(problem) and 3 * pass_seconds(problem, size) > seconds):
        whole = size == space.vocab_size**space.length
        raise Unavailable(f"needs {f'{space.vocab_size}^{space.length}' if whole else _power_of_ten(size)} sequences")
    if by_replay(problem):
        return
    if cache := problem.sampler.denoiser.approximation():
        raise Unavailable(f"with {cache}, a partial state does not determine the predictions")
    needs = f"needs a sum over {space.vocab_size + 1}^{space.length} partial states"
    if (space.vocab_size + 1) ** space.length > LATTICE_LIMIT:
        raise Unavailable(needs)
    if (cost := _pushforward_seconds(problem, space.length, space.vocab_size)) > seconds:
        raise Unavailable(f"{needs} (about {cost:.0f} s)")


def _pushforward_seconds(problem: Problem, width: int, vocab_size: int) -> float:
    sampler, planner, length = problem.sampler, problem.sampler.planner, problem.length
    assert length is not None
    if (sizes := sampler.fixed_sizes(length)) is not None:
        moves = [(sum(sizes[:index]), size, 1) for index, size in enumerate(sizes)]
    else:
        # Any count of known positions can meet any size, at about half of the steps.
        visits = max(1, sampler.horizon(length) // (1 if planner.remasks else 2))
        moves = [(known, size, visits) for known in range(length + 1) for size in range(length - known + 1)]
    nanoseconds = sampler.horizon(length) * (5 * 10**6 + 10 * (vocab_size + 1) ** width)
    for known, size, visits in moves:
        masked = length - known
        states = visits * math.comb(length, known) * vocab_size ** (known + width - length)
        draws = vocab_size ** (length if planner.revises() else masked) if planner.reads == "drawn" else 1
        choices = choices_at_most(sampler, length, masked, size)
        if sizes is None and planner.is_random():
            choices = math.comb(masked, size) * (2**known if planner.remasks else 1)
        branches = 1 if planner.reads == "drawn" else vocab_size**size
        per_draw = 150 * width + choices * (20 * width + 40 * branches)
        nanoseconds += states * (sampler.work(width) + draws * per_draw)
    return nanoseconds / 1e9


def _power_of_ten(number: int) -> str:
    return f"{number:,}" if number < 10**9 else f"about 10^{math.log10(number):.0f}"
