"""Measuring what a planner's steps cost. It is run on a fine grid; at each level, one call prices every size."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import HarnessError, PlannerFault
from harness.common.progress import advance, announce_calls, progress
from harness.core.cost import Meter
from harness.core.planner import Planner, ScorePlanner
from harness.core.state import RunMark, Sequences
from harness.core.step import Step
from harness.estimators.contract import Problem
from harness.estimators.exact.support import support_batches
from harness.estimators.teacher_forcing import knows_conditionals
from harness.planners.orders import RandomPlanner
from harness.results.step_costs import StepCosts
from harness.sampling.guards import ask, legal_move
from harness.sampling.inputs import StepInputs
from harness.sampling.ranked_draws import keep_in_proportion
from harness.schedules.curves import UniformSchedule
from harness.theory.pair_costs import Grid, pair_costs

_FOLDS = 8


def measure_costs(problem: Problem, levels: int, whole_support: bool = False) -> StepCosts:
    """On the problem's sequences, or exactly, on every sequence of a small target."""
    sampler, pool = problem.sampler, problem.pool
    sampler = replace(sampler, schedule=UniformSchedule(), steps=int(pool.lengths.max()))
    middle = int(np.argsort(pool.lengths, kind="stable")[len(pool) // 2])
    reference = Grid.of(sampler.blocks(pool.prompts(middle, middle + 1).generate).cuts()[0], levels)
    cells = len(reference.cuts) - 1
    problem = replace(problem, sampler=replace(sampler, steps=cells).prepared())
    count = problem.target.support_size() if whole_support else len(pool)
    folds = 1 if whole_support else min(_FOLDS, count)
    sums, weights, calls, seen = np.zeros((folds, cells, cells)), np.zeros(folds), problem.sampler.setup_calls, 0
    announce_calls(count * cells, sampler.work(pool.width), "Fitting sizes")
    with progress("Fitting sizes", count), torch.no_grad():
        for batch, weight in _batches(problem, whole_support, cells):
            blocks = sampler.blocks(batch.generate).cuts()
            grids = {shape: Grid.of(shape, levels) for shape in set(blocks)}
            totals, spent = _totals(problem, batch, [grids[shape] for shape in blocks])
            if not np.isfinite(totals).all():
                raise HarnessError("Sizes cannot be fitted: the sampler gives probability 0 to a token that occurs.")
            shares = np.eye(folds)[(seen + np.arange(len(weight))) % folds] * weight[:, None]
            for shape, grid in grids.items():
                rows, size, mix = [each == shape for each in blocks], len(grid.cuts) - 1, reference.weights(grid)
                sums += mix @ pair_costs(np.tensordot(shares[rows].T, totals[rows, :size, :size], 1), grid) @ mix.T
            weights, calls, seen = weights + shares.sum(0), calls + spent, seen + len(weight)
    return StepCosts(reference, sums / weights[:, None, None], seen, calls, pool.digests)


def _batches(problem: Problem, whole_support: bool, cells: int) -> Iterator[tuple[Sequences, np.ndarray]]:
    rows = max(1, min(problem.rows_per_batch, 2**23 // cells**2))
    if whole_support:
        for batch, log_weights in support_batches(problem, rows):
            yield batch, np.exp(log_weights)
    else:
        for start, stop in problem.pool.spans(rows):
            yield problem.pool.batch(start, stop), np.ones(stop - start)


def _totals(problem: Problem, batch: Sequences, grids: list[Grid]) -> tuple[np.ndarray, int]:
    """[B, i, j] the cost of a step from the start of cell i to the end of cell j; and the calls that it took."""
    sampler, noise, state = problem.sampler, problem.noise(batch, "step costs"), batch.revealing()
    counts = torch.tensor([len(grid.cuts) - 1 for grid in grids])
    cells = int(counts.max())
    ends = torch.tensor([[*grid.cuts, *grid.cuts[-1:] * (cells + 1 - len(grid.cuts))] for grid in grids])
    totals, calls = torch.zeros(len(grids), cells, cells, dtype=torch.float64), 0.0
    mark, last = RunMark(len(grids)), None
    once = cache(lambda compute: compute(Step(StepInputs(sampler, batch.revealing(), 0, noise=noise))))

    def recall(rows: Tensor, compute: Callable[[Step], Tensor]) -> Tensor:
        return once(compute)[rows]

    for cell in range(cells):
        rows = (counts > cell).nonzero()[:, 0]
        inputs = StepInputs(sampler, state.rows(rows), cell, noise=noise.rows(rows), recall=partial(recall, rows))
        inputs.in_run = mark, rows
        if last is not None:
            inputs.follow(last[1], torch.searchsorted(last[0], rows))
        sizes = (ends[rows, cell + 1 :] - ends[rows, cell, None]).minimum(inputs.candidates.sum(1, keepdim=True))
        with Meter(len(rows)).running() as meter:
            totals[rows, cell, cell:], reveal = _price(problem, inputs, batch.tokens[rows], sizes)
        local, positions = reveal.nonzero(as_tuple=True)
        state.tokens[rows[local], positions] = batch.tokens[rows[local], positions]
        state.masked[rows[local], positions] = False
        calls, last = calls + meter.counts[0].sum(), (rows, inputs)
        advance(float((1 / counts[rows]).sum()))
    return totals.numpy(), round(calls)


def _price(problem: Problem, inputs: StepInputs, truth: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
    """[R, J] the cost of a step of each of `sizes`, which rise along a row; and the choice at the first."""
    sampler, planner = inputs.sampler, inputs.traits
    costs = _position_costs(problem, inputs, truth)
    by_likelihood = sampler.outside_algorithm and sampler.has_likelihood
    if not by_likelihood and (ranks := _ranks(inputs)) is not None:
        if type(planner).score is RandomPlanner.score:  # type: ignore[attr-defined]
            totals = sizes * (costs.sum(1) / inputs.candidates.sum(1))[:, None]
        else:
            totals = torch.zeros_like(costs).scatter_(1, ranks, costs).cumsum(1).gather(1, sizes - 1)
        return totals, inputs.candidates & (ranks < sizes[:, :1])

    def choose(trial: StepInputs) -> tuple[Tensor, Tensor]:
        if by_likelihood:
            kept, log_total = keep_in_proportion(trial, truth)
            return -log_total, kept
        kept = legal_move(trial, ask(trial, lambda planner, step: planner.select(step))).reveal
        return costs.where(kept, 0.0).sum(1), kept

    distinct = int((sizes < sizes[:, -1:]).sum(1).max()) + 1
    larger = [choose(replace(inputs, size=size, memory=dict(inputs.memory)))[0] for size in sizes.T[1:distinct]]
    inputs.size = sizes[:, 0]
    smallest, reveal = choose(inputs)
    return torch.stack([smallest, *larger], 1)[:, torch.arange(sizes.shape[1]).clamp(max=distinct - 1)], reveal


def _position_costs(problem: Problem, inputs: StepInputs, truth: Tensor) -> Tensor:
    """[R, N] -log p of each candidate's token; its mean under pi where that is known, which is far less noisy."""
    sampler, prediction = inputs.sampler, inputs.unshaped()
    law = prediction.law(sampler.tokens)
    if not knows_conditionals(problem.target):
        costs = -law.log_prob(truth[prediction.where])
    elif sampler.exact:
        costs = law.entropy()
    else:
        law, where = prediction.at(inputs.candidates).under(sampler.tokens), inputs.candidates
        with Meter(len(where)).running():  # These are no calls of the sampler's.
            true = problem.target.conditionals(inputs.state, where)
        return torch.zeros(where.shape, dtype=torch.float64).masked_scatter_(where, true.entropy() + true.kl(law))
    return prediction.spread(costs).where(inputs.candidates, 0.0)


def _ranks(inputs: StepInputs) -> Tensor | None:
    """The planner's order of the candidates, if one order serves steps of every size."""

    def order(planner: Planner, step: Step) -> Tensor:
        assert isinstance(planner, ScorePlanner)
        if planner.fixed_scores:
            return step.rank(-step.once(planner._order).double())
        return step.rank(planner._noisy_scores(step, step.candidates))

    if type(inputs.traits).select is not ScorePlanner.select:
        return None
    memory = dict(inputs.memory)
    try:
        return ask(inputs, order)
    except PlannerFault:  # Its scores need `step.size`. Any other fault comes up again when it is given one.
        inputs.memory = memory
        return None
