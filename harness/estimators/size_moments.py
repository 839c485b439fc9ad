"""E[s_max] and E[N / s_max], which the bounds need."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import Unavailable
from harness.common.progress import progress
from harness.core.denoiser import Denoiser
from harness.core.distributions import Categorical
from harness.core.state import Sequences, State
from harness.estimators.contract import Problem
from harness.results.quantity import Quantity
from harness.sampling.loop import Trace, replay
from harness.sampling.noise import Noise
from harness.sampling.pacing import Pacing
from harness.sampling.sampler import Sampler

_EXACT_ENTRIES = 64**4
_SIMULATED = 1000


@dataclass(frozen=True)
class SizeMoments:
    largest: Quantity
    length_over_largest: Quantity


class _NoModel(Denoiser):
    def predict(self, state: State, where: Tensor) -> Categorical:
        return Categorical(torch.zeros(int(where.sum()), 1))


def size_moments(problem: Problem) -> SizeMoments:
    """For a planner that reads nothing, so that its sizes can be had without the model."""
    sampler, length = problem.sampler, problem.length
    if length and (sizes := sampler.fixed_sizes(length)):
        return SizeMoments(Quantity.exact(max(sizes)), Quantity.exact(length / max(sizes)))
    pacing = sampler.pacing if sampler.follows_schedule else None
    if length and pacing and pacing.horizon(length) * length**3 <= _EXACT_ENTRIES:
        law, values = _law_of_largest(pacing, length)[1:], np.arange(1, length + 1)
        return SizeMoments(Quantity.exact(law @ values), Quantity.exact(law @ (length / values)))
    if problem.target.varies_given() or sampler.works_by_block:
        return _of_each_sequence(problem)
    certain = sampler.deterministic and length is not None
    lengths = torch.tensor(np.array(problem.pool.lengths[:1] if certain else problem.pool.lengths))
    if length and not certain:
        lengths = torch.full((_SIMULATED,), length)
    largest = _simulate_largest(problem, lengths)
    ratios = (lengths.double() / largest).numpy()
    if certain:
        return SizeMoments(Quantity.exact(float(largest[0])), Quantity.exact(ratios[0]))
    return SizeMoments(Quantity.mean(largest.double().numpy()), Quantity.mean(ratios))


def _of_each_sequence(problem: Problem) -> SizeMoments:
    """Where the positions to generate, or the blocks that they fall in, differ from one sequence to the next."""
    if problem.sampler.works_by_block:
        raise Unavailable("the largest step depends on the model's blocks")
    batches = (problem.pool.prompts(*span) for span in problem.pool.spans(problem.rows_per_batch))
    traces = [blind_trace(problem.sampler, each.generate, problem.noise(each, "size moments")) for each in batches]
    largest = np.concatenate([trace.sizes.amax(1).double().numpy() for trace in traces])
    return SizeMoments(Quantity.mean(largest), Quantity.mean(problem.pool.lengths / largest))


def _law_of_largest(pacing: Pacing, length: int) -> np.ndarray:
    """P(s_max = m), from P(s_max <= m): the chance of finishing with no larger step."""
    reached = np.zeros((length + 1, length + 1))
    reached[0] = 1.0
    allowed = np.triu(np.ones_like(reached))
    for step in range(pacing.horizon(length)):
        following = np.zeros_like(reached)
        following[length] = reached[length]
        for known in np.flatnonzero(reached[:length, length]).tolist():
            law = pacing.law(length, step, known)
            following[known : known + len(law)] += law[:, None] * allowed[: len(law)] * reached[known]
        reached = following
    return np.diff(reached[length], prepend=0.0)


def _simulate_largest(problem: Problem, lengths: Tensor) -> Tensor:
    largest = []
    for rows in torch.arange(len(lengths)).split(max(1, 2**20 // problem.pool.width)):
        generate = torch.arange(int(lengths.max())) < lengths[rows, None]
        if problem.length and problem.request.given:
            generate = problem.pool.prompts(0, 1).generate.expand(len(rows), -1)
        noise = Noise(problem.request.seed, rows.numpy(), ("size moments",))
        largest.append(blind_trace(problem.sampler, generate, noise).sizes.amax(1))
    return torch.cat(largest)


def blind_trace(sampler: Sampler, generate: Tensor, noise: Noise) -> Trace:
    """The order and sizes of a planner that reads nothing, without calling the model."""
    blank = Sequences(torch.zeros(generate.shape, dtype=torch.long), generate, torch.ones_like(generate), noise.ids)
    with progress("Planning", len(generate)):
        return replay(replace(sampler, denoiser=_NoModel()), blank, noise)
