"""The Monte Carlo estimator's work on one batch: a few numbers for each sequence."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from harness.core.planner import ScorePlanner
from harness.core.state import Sequences
from harness.core.step import Step
from harness.estimators.contract import Problem
from harness.estimators.monte_carlo.entropy_form import ExpectedTerms, chain_entropy
from harness.estimators.monte_carlo.kl_lower import likelihood_ratios
from harness.estimators.monte_carlo.replays import Observer, averaged_nll, replay_log_probs, replay_terms
from harness.estimators.monte_carlo.truncation import Cuts, cuts_every_start
from harness.estimators.teacher_forcing import knows_conditionals, pointwise_dependence, score
from harness.results.journal import Part
from harness.sampling.loop import Reveal, Trace, replay, sample
from harness.sampling.sampler import Sampler
from harness.schedules.curves import UniformSchedule

_DEPENDENCE_POSITIONS = 8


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
    chain_entropy: bool = False
    ratios: list[tuple[Sampler, int]] = field(default_factory=list)
    """The samplers whose likelihoods kl_lower looks at, with the replays of each."""


def measure(problem: Problem, tasks: Tasks, start: int, stop: int) -> Part:
    target, sequences = problem.target, problem.pool.batch(start, stop)
    part: Part = {"id": sequences.ids, "length": sequences.generate.sum(1).numpy()}
    if target.provides("log_prob"):
        part["log_pi"] = (target.log_prob(sequences) if sequences.log_prob is None else sequences.log_prob).numpy()
    if tasks.replays:
        part |= _replayed(problem, tasks, sequences, part.get("log_pi"))
    if tasks.draws:
        part |= _sampled(problem, tasks, sequences)
    if tasks.draw_log_prob and "ratios" not in part:
        part["ratios"] = likelihood_ratios(problem, sequences, part["log_pi"], tasks.ratios, "ratios")
    if tasks.chain_entropy:
        part["chain_entropy"] = chain_entropy(target, sequences)
    if tasks.dependence and knows_conditionals(target):
        part["dependence"] = pointwise_dependence(target, sequences, _spread_positions(problem, sequences))
    return part


class _Watch:
    """Makes the observers of a batch's replays, and keeps what they saw."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.cuts = problem, Cuts(problem)
        self.expected: list[ExpectedTerms] = []

    def observer(self, rows: int) -> Observer | None:
        target, sampler = self.problem.target, self.problem.sampler
        if not knows_conditionals(target) or (sampler.exact and sampler.outside_algorithm):
            return self.cuts
        self.expected.append(expected := ExpectedTerms(target, sampler.exact, rows))

        def observe(reveal: Reveal) -> None:
            expected(reveal)
            self.cuts(reveal)

        return observe

    def terms(self, rows: int) -> Part:
        if not self.expected:
            return {"cuts_support": np.array([self.cuts.found])}
        entropy = torch.cat([each.entropy for each in self.expected]).view(-1, rows).numpy()
        learning = torch.cat([each.learning for each in self.expected]).view(-1, rows).numpy()
        return {
            "cuts_support": np.array([self.cuts.found or (learning == math.inf).any()]),
            "expected_entropy": entropy[0],
            "expected_learning": learning[0],
            "expected_nll_replays": (entropy + learning).mean(0),
        }


def _replayed(problem: Problem, tasks: Tasks, sequences: Sequences, log_pi: np.ndarray | None) -> Part:
    sampler, rows, watch = problem.sampler, len(sequences.ids), _Watch(problem)
    noise = problem.noise(sequences, "replay")
    scored = score(problem.target, sampler, sequences, noise, watch.observer(rows))
    trace, part = scored.trace, scored.totals()
    if not sampler.outside_algorithm:
        part |= {f"curve/{name}": _moments(terms) for name, terms in scored.by_step.items()}
    if trace.removed_mass is not None:
        part["removed_mass"] = trace.removed_mass.numpy()
    more = replay_log_probs(problem, sequences, range(tasks.replays - 1), observer=watch.observer)
    log_probs = np.concatenate([-part["nll"][None], more])
    if tasks.replays > 1:
        part |= replay_terms(log_probs)
    if log_pi is not None and tasks.ratios:
        part["ratios"] = np.stack([log_pi, log_pi + averaged_nll(log_probs[: tasks.ratios[0][1]])], 1)
    if tasks.serial:
        part["nll_serial"] = _serial_nll(problem, sequences, trace.order)
    several_orders = sampler.outside_algorithm or not sampler.deterministic
    proven = watch.cuts.possible and bool(several_orders) and cuts_every_start(problem, sequences)
    return part | watch.terms(rows) | {"cuts_every_start": np.array([proven])}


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
    sampler = problem.sampler
    planner = _Serial(block_length=sampler.planner.block_length if sampler.works_by_block else None).follow(order)
    serial = replace(sampler, planner=planner, schedule=UniformSchedule(), steps=order.shape[1])
    return -replay(serial, sequences, problem.noise(sequences, "serial")).log_probs.sum(1).numpy()


def _sampled(problem: Problem, tasks: Tasks, sequences: Sequences) -> Part:
    trace = sample(problem.sampler, sequences, problem.noise(sequences, "sample"))
    part: Part = {}
    if tasks.draw_log_prob:
        drawn = replace(sequences, tokens=trace.tokens.where(sequences.generate, sequences.tokens), log_prob=None)
        log_pi = problem.target.log_prob(drawn).numpy()
        part["draw_ratios"] = likelihood_ratios(problem, drawn, log_pi, tasks.ratios, "ratios of draws")
    if problem.sampler.outside_algorithm:
        part |= _pace(trace)
    if tasks.draws > 1:
        twin = sample(problem.sampler, sequences, problem.noise(sequences, "twin"))
        part["diversity"] = ((twin.tokens != trace.tokens).sum(1).double() / sequences.generate.sum(1)).numpy()
    return part


def _pace(trace: Trace) -> Part:
    return trace.costs() | {"steps": (trace.sizes > 0).sum(1).numpy(), "curve/size": _moments(trace.sizes.numpy())}


def _spread_positions(problem: Problem, sequences: Sequences) -> Tensor:
    """[B, J] generated positions, evenly spaced from a random start, so that each is equally likely."""
    lengths = sequences.generate.sum(1, keepdim=True)
    count = min(_DEPENDENCE_POSITIONS, int(problem.pool.lengths.min()))
    fractions = (torch.arange(count) + problem.noise(sequences, "dependence").uniform(1)) / count
    return torch.searchsorted(sequences.generate.cumsum(1), (fractions * lengths).long() + 1)


def _moments(terms: np.ndarray) -> np.ndarray:
    """[2, K] sums and sums of squares by step, so that memory does not follow samples times steps."""
    return np.stack([terms.sum(0), (terms**2).sum(0)]).astype(np.float64)
