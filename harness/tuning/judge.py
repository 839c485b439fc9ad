"""Scoring candidates on the same sequences, none of which the final report uses."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from harness.common.errors import HarnessError, Unavailable
from harness.common.progress import collect_notices, progress
from harness.compare.criterion import ERROR
from harness.compare.objective import check_rank_by, objective
from harness.core.state import Sequences
from harness.estimators.contract import Estimator, Problem
from harness.estimators.exact.affordability import by_replay, most_calls, require_affordable
from harness.estimators.exact.pushforward import PushForward
from harness.estimators.exact.support import replay_support
from harness.estimators.monte_carlo.entropy_form import ExpectedTerms, chain_entropy
from harness.estimators.monte_carlo.replays import averaged_nll, replay_log_probs
from harness.estimators.teacher_forcing import knows_conditionals
from harness.profiling.fitting import can_enumerate
from harness.profiling.step_costs import measure_costs
from harness.results.quantity import Quantity
from harness.results.step_costs import StepCosts
from harness.sampling.loop import replay, sample
from harness.sampling.sampler import Sampler
from harness.schedules.given import ExplicitSchedule
from harness.theory.pair_costs import Grid
from harness.tuning.candidates import Candidate
from harness.tuning.ledger import Entry, Ledger, Spent

_MOST_SEQUENCES = 4096
_EXACT_SECONDS = 2.0
_EXACT_SHARE = 0.02
"""An exact value may take this share of the search's calls."""
_SEED_GAP = 2**41


class Unfit(Exception):
    """This candidate cannot be run or scored. The search goes on without it."""


class BadObjective(HarnessError):
    """No candidate could be scored, so the search stops."""


@dataclass(frozen=True, eq=False)
class Standing:
    """A candidate's record on the first rounds of sequences. Lower losses are better."""

    candidate: Candidate
    losses: np.ndarray
    calls: np.ndarray
    exact: bool
    bounded: bool
    """Whether the mean loss is only an upper bound."""
    sign: float
    """-1 if the objective is minus the loss."""

    @property
    def loss(self) -> Quantity:
        if self.exact:
            return Quantity.exact(self.losses[0])
        return Quantity.mean(self.losses, "upper_bound" if self.bounded else "estimate")


class Judge:
    """Round r brings as many new sequences as all before it."""

    def __init__(
        self, problem: Problem, ledger: Ledger, name: str | None, estimator: Estimator | None, first: int, replays: int
    ) -> None:
        """`problem.request` excludes the held-out records. Without an `estimator`, the objective is the error."""
        self.problem, self.ledger, self.name, self.estimator = problem, ledger, name, estimator
        self.first, self.replays, self.budget = first, replays, ledger.left
        self.tried: set[str] = set()
        self._rounds: list[Problem] = []
        self._few: dict[int, Problem] = {}
        self._batches: dict[int, list[Sequences]] = {}
        self._baselines: dict[tuple[int, bool], np.ndarray] = {}

    def size(self, number: int) -> int:
        """How many sequences that round has; 0 once they have run out."""
        while len(self._rounds) <= number:
            seen = sum(len(each.pool) for each in self._rounds)
            used = frozenset().union(*(each.pool.digests for each in self._rounds))
            try:
                if seen >= _MOST_SEQUENCES:
                    return 0
                self._rounds.append(self._subset(max(seen, self.first), len(self._rounds), used))
            except HarnessError:
                if not self._rounds:
                    raise
                return 0
        return len(self._rounds[number].pool)

    def price(self, candidate: Candidate, rounds: int, calls: float) -> float:
        """Roughly the calls that its standing after that many rounds would still take."""
        if self.ledger.knows([candidate.key(), 0]) and "exact" in self._trial(candidate, 0):
            return 0.0
        due = sum(self.size(number) for number in range(rounds) if not self.ledger.knows([candidate.key(), number]))
        repeats = candidate.planner.is_random() or candidate.planner.reads == "drawn"
        return due * calls * (self.replays if repeats and self.estimator is None else 1)

    def standing(self, candidate: Candidate, rounds: int) -> Standing:
        trials = [self._trial(candidate, 0)]
        self.tried.add(str(candidate.key()))
        if exact := "exact" in trials[0]:
            count = sum(self.size(number) for number in range(rounds))
            losses, calls = (np.full(count, trials[0][name][0]) for name in ("losses", "calls"))
        else:
            trials += [self._trial(candidate, number) for number in range(1, rounds)]
            losses, calls = (np.concatenate([trial[name] for trial in trials]) for name in ("losses", "calls"))
        return Standing(candidate, losses, calls, exact, trials[0].get("bounded", False), trials[0].get("sign", 1.0))

    def rounds_of(self, standing: Standing) -> int:
        return int(np.searchsorted(np.cumsum([len(each.pool) for each in self._rounds]), len(standing.losses))) + 1

    def keeps_within(self, candidate: Candidate, calls: float, count: int) -> bool:
        """Whether it takes at most that many calls on average, on `count` sequences. It is stopped once it cannot."""

        def run() -> Entry:
            problem = self._for(candidate, few)
            with suppress(Spent), self.ledger.allowing(calls * len(few.pool) + 1e-6):
                for span in few.pool.spans(problem.rows_per_batch):
                    batch = few.pool.prompts(*span) if self.estimator else few.pool.batch(*span)
                    (sample if self.estimator or not problem.sampler.has_likelihood else replay)(
                        problem.sampler, batch, few.noise(batch, "pace")
                    )
                return {"within": True}
            return {"within": False}

        if calls * count > self.ledger.left:
            raise Spent
        few = self._few[count] = self._few.get(count) or self._subset(count, -2)
        return bool(self._attempt([candidate.key(), "pace", calls, count], run)["within"])

    def step_costs(self, candidate: Candidate, count: int, levels: int) -> StepCosts:
        """At the candidate's temperature, or at 1 if it is greedy."""
        tokens = candidate.tokens.untruncated()

        def measure() -> Entry:
            if count * levels > self.ledger.left:
                raise Spent
            request = replace(self.problem.request, count=count, fitting=True, seed=self._seed(-1))
            sampler = replace(self.problem.sampler, planner=candidate.planner, tokens=tokens)
            problem = replace(self.problem, request=request, sampler=sampler)
            small = can_enumerate(problem, levels * (levels if sampler.outside_algorithm else 1), _EXACT_SECONDS)
            costs = measure_costs(problem, levels, small and problem.target.support_size() <= 8 * count)
            return {"blocks": costs.grid.blocks, "cuts": costs.grid.cuts, "pairs": costs.pooled.tolist()}

        found = self._attempt([candidate.planner.config(), tokens.options(), "step costs", levels], measure)
        return StepCosts(Grid(tuple(found["blocks"]), tuple(found["cuts"])), np.array([found["pairs"]]), count, 0)

    def sampler(self, candidate: Candidate) -> Sampler:
        """Not yet prepared."""
        own = candidate.planner.own_sizes()
        schedule = candidate.schedule if own is None else ExplicitSchedule(sizes=own)
        return Sampler(self.problem.sampler.denoiser, candidate.planner, schedule, candidate.steps, candidate.tokens)

    def _trial(self, candidate: Candidate, number: int) -> Entry:
        def run() -> Entry:
            self.size(number)
            problem = self._for(candidate, self._rounds[number])
            if self.estimator is not None:
                return self._scores(problem, self.estimator)
            return (self._exact_error(problem) if number == 0 else None) or self._errors(problem, number)

        return self._attempt([candidate.key(), number], run)

    def _attempt(self, key: Any, work: Callable[[], Entry]) -> Entry:
        def guarded() -> Entry:
            try:
                with collect_notices(), progress("Trial", 1):
                    return work()
            except (Spent, BadObjective):
                raise
            except HarnessError as error:
                return {"failed": str(error)}
            except Exception as error:  # One faulty plugin must not end the search.
                return {"failed": f"{type(error).__name__}: {error}"}

        outcome = self.ledger.once(key, guarded)
        if "failed" in outcome:
            raise Unfit(outcome["failed"])
        return outcome

    def _exact_error(self, problem: Problem) -> Entry | None:
        with suppress(Unavailable):
            require_affordable(problem, _EXACT_SECONDS)
            if most_calls(problem) <= min(_EXACT_SHARE * self.budget, self.ledger.left):
                totals = (
                    replay_support(problem) if by_replay(problem) else PushForward(problem, _EXACT_SECONDS).run()
                ).totals
                return {"losses": [totals["kl"]], "calls": [totals["calls"]], "exact": True}
        return None

    def _errors(self, problem: Problem, number: int) -> Entry:
        """Terms whose mean is kl, or nll where pi is unknown; for a sampler with random choices, an upper bound."""
        sampler, target = problem.sampler, problem.target
        if not sampler.has_likelihood:
            raise Unavailable(f"{sampler.outside_algorithm}, so it has no error to compare")
        bounded = not sampler.deterministic or sampler.outside_algorithm is not None
        entropy_form = knows_conditionals(target) and sampler.outside_algorithm is None
        losses, calls = [], []
        for batch in self._sequences(number):
            expected: list[ExpectedTerms] = []

            def observer(rows: int, kept: list[ExpectedTerms] = expected) -> ExpectedTerms | None:
                kept += [ExpectedTerms(target, sampler.exact, rows)] if entropy_form else []
                return kept[-1] if kept else None

            trace = replay(sampler, batch, problem.noise(batch, "replay"), observer(len(batch.ids)))
            more = replay_log_probs(problem, batch, range(self.replays - 1 if bounded else 0), observer=observer)
            log_probs = np.concatenate([trace.log_probs.sum(1).numpy()[None], more])
            terms = averaged_nll(log_probs)
            if entropy_form and np.isfinite(log_probs).all():
                means = torch.cat([each.entropy + each.learning for each in expected]).view(len(log_probs), -1).numpy()
                terms = terms + (means + log_probs).mean(0)
            losses.append(terms)
            calls.append(trace.calls.numpy())
        errors = np.concatenate(losses) - self._entropies(number, entropy_form)
        return {"losses": errors.tolist(), "calls": np.concatenate(calls).tolist(), "bounded": bounded}

    def _entropies(self, number: int, entropy_form: bool) -> np.ndarray | float:
        """Terms whose mean is H(pi), or 0 if it is unknown."""
        target = self.problem.target
        if not target.provides("log_prob"):
            return 0.0

        def terms(batch: Sequences) -> np.ndarray:
            if entropy_form:
                return chain_entropy(target, batch)
            return -(target.log_prob(batch) if batch.log_prob is None else batch.log_prob).numpy()

        if (number, entropy_form) not in self._baselines:
            self._baselines[number, entropy_form] = np.concatenate([terms(each) for each in self._sequences(number)])
        return self._baselines[number, entropy_form]

    def _scores(self, problem: Problem, estimator: Estimator) -> Entry:
        result = estimator.estimate(problem)
        try:
            check_rank_by([result], self.name)
        except HarnessError as error:
            raise BadObjective(f"tune.objective={self.name} cannot be used. {error}") from None
        found = objective(result, self.name)
        if found.assured is None or not found.assured.scores or "calls" not in result.per_sample:
            raise BadObjective(
                f"estimator={estimator.name} gives no {found.name} for each sequence, so there can be no race. "
                f"Set tune.objective={ERROR}, or name a score of estimator=generate."
            )
        (scores,) = found.assured.scores.values()
        sign = -1.0 if found.higher_is_better else 1.0
        losses = sign * scores.values
        return {"losses": losses.tolist(), "calls": result.per_sample["calls"].tolist(), "sign": sign}

    def _for(self, candidate: Candidate, sequences: Problem) -> Problem:
        return replace(sequences, sampler=self.sampler(candidate).prepared())

    def _sequences(self, number: int) -> list[Sequences]:
        """Kept, since a model that is its own target spends calls on drawing them."""
        if number not in self._batches:
            problem = self._rounds[number]
            self._batches[number] = [problem.pool.batch(*span) for span in problem.pool.spans(problem.rows_per_batch)]
        return self._batches[number]

    def _subset(self, count: int, number: int, used: frozenset[int] = frozenset()) -> Problem:
        request, held_out = self.problem.request, self.problem.request.exclude
        request = replace(
            request,
            count=count,
            seed=self._seed(number),
            exclude=lambda record: record in used or bool(held_out and held_out(record)),
        )
        problem = replace(self.problem, request=request)
        with collect_notices():
            _ = problem.pool
        return problem

    def _seed(self, number: int) -> int:
        return self.problem.request.seed + _SEED_GAP * (number + 3)
