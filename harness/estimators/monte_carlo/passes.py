"""The Monte Carlo estimator's work on one batch: a few numbers for each sequence."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from harness.core.planner import ScorePlanner
from harness.core.state import Sequences
from harness.core.step import Step
from harness.estimators.contract import Problem
from harness.estimators.teacher_forcing import knows_conditionals, pointwise_dependence, score
from harness.results.journal import Part
from harness.sampling.loop import replay, sample
from harness.schedules.curves import UniformSchedule

_DEPENDENCE_POSITIONS = 8
_CHEAP_CALL_NANOSECONDS = 20_000


@dataclass(frozen=True)
class Tasks:
    """Which passes each sequence gets."""

    replays: int
    """Teacher-forced passes; 0 for a planner that cannot be replayed."""
    draws: int
    """Runs of the sampler itself."""
    serial: bool
    """Whether to score the same positions one a call, for parallel_cost."""
    dependence: bool
    draw_log_prob: bool


def measure(problem: Problem, tasks: Tasks, start: int, stop: int) -> Part:
    target, sequences = problem.target, problem.pool.batch(start, stop)
    part: Part = {"id": sequences.ids, "length": sequences.generate.sum(1).numpy()}
    if target.provides("log_prob"):
        part["log_pi"] = (target.log_prob(sequences) if sequences.log_prob is None else sequences.log_prob).numpy()
    if tasks.replays:
        part |= _replayed(problem, tasks, sequences)
    if tasks.draws:
        part |= _sampled(problem, tasks, sequences)
    if tasks.dependence and knows_conditionals(target):
        part["dependence"] = pointwise_dependence(target, sequences, _spread_positions(problem, sequences))
    return part


def _replayed(problem: Problem, tasks: Tasks, sequences: Sequences) -> Part:
    scored = score(problem.target, problem.sampler, sequences, problem.noise(sequences, "replay"))
    part = scored.totals() | {"cuts_support": np.array([scored.cuts_support])}
    part |= {f"curve/{name}": _moments(terms) for name, terms in scored.by_step.items()}
    if scored.trace.removed_mass is not None:
        part["removed_mass"] = scored.trace.removed_mass.numpy()
    if tasks.replays > 1:
        log_probs = torch.cat(
            [torch.from_numpy(-part["nll"])[None], _more_replays(problem, sequences, tasks.replays - 1)]
        )
        part["nll_marginal"] = (math.log(tasks.replays) - log_probs.logsumexp(0)).numpy()
        part["nll_replays"] = -log_probs.mean(0).numpy()
    if tasks.serial:
        part["nll_serial"] = _serial_nll(problem, sequences, scored.trace.order)
    return part


def _more_replays(problem: Problem, sequences: Sequences, replays: int) -> Tensor:
    """[replays, B] log p(x; z). With a cheap denoiser, replays share a batch to spare the loop's overhead."""
    rows = len(sequences.ids)
    cheap = problem.sampler.denoiser.work(problem.pool.width) < _CHEAP_CALL_NANOSECONDS
    log_probs = []
    for group in torch.arange(replays).split(max(1, 4096 // rows) if cheap else 1):
        ids = (sequences.ids + (group.numpy()[:, None] << 40)).reshape(-1)
        tiled = replace(sequences.rows(torch.arange(rows).repeat(len(group))), ids=ids)
        trace = replay(problem.sampler, tiled, problem.noise(tiled, "more replays"))
        log_probs.append(trace.log_probs.sum(1).reshape(len(group), rows))
    return torch.cat(log_probs)


class _Serial(ScorePlanner):
    """The steps of a finished run, taken one position a call, in random order within each step."""

    reads = "nothing"
    random = True
    fixed_scores = True

    def follow(self, order: Tensor) -> "_Serial":
        self.order = order
        return self

    def score(self, step: Step) -> Tensor:
        return -(self.order + step.uniform())


def _serial_nll(problem: Problem, sequences: Sequences, order: Tensor) -> np.ndarray:
    serial = replace(problem.sampler, planner=_Serial().follow(order), schedule=UniformSchedule(), steps=order.shape[1])
    return -replay(serial, sequences, problem.noise(sequences, "serial")).log_probs.sum(1).numpy()


def _sampled(problem: Problem, tasks: Tasks, sequences: Sequences) -> Part:
    trace = sample(problem.sampler, sequences, problem.noise(sequences, "sample"))
    part: Part = {}
    if tasks.draw_log_prob:
        part["draw_log_pi"] = problem.target.log_prob(replace(sequences, tokens=trace.tokens, log_prob=None)).numpy()
    if not tasks.replays:
        part |= {"steps": (trace.sizes > 0).sum(1).numpy(), "calls": trace.calls.numpy()}
        part["curve/size"] = _moments(trace.sizes.numpy())
    if tasks.draws > 1:
        twin = sample(problem.sampler, sequences, problem.noise(sequences, "twin"))
        part["diversity"] = ((twin.tokens != trace.tokens).sum(1).double() / sequences.generate.sum(1)).numpy()
    return part


def _spread_positions(problem: Problem, sequences: Sequences) -> Tensor:
    """[B, J] generated positions, evenly spaced from a random start, so that each is equally likely."""
    lengths = sequences.generate.sum(1, keepdim=True)
    count = min(_DEPENDENCE_POSITIONS, int(problem.pool.lengths.min()))
    fractions = (torch.arange(count) + problem.noise(sequences, "dependence").uniform(1)) / count
    return torch.searchsorted(sequences.generate.cumsum(1), (fractions * lengths).long() + 1)


def _moments(terms: np.ndarray) -> np.ndarray:
    """[2, K] sums and sums of squares by step, so that memory does not follow samples times steps."""
    return np.stack([terms.sum(0), (terms**2).sum(0)]).astype(np.float64)
