"""The search: race the planners, fit sizes for the best, try the leader's neighbours, and race the finalists."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from harness.common.errors import HarnessError
from harness.core.planner import Planner, ScorePlanner
from harness.core.schedule import Schedule
from harness.schedules.curves import UniformSchedule
from harness.tuning.candidates import Candidate, block_moves, option_moves, size_moves
from harness.tuning.judge import Judge, Standing, Unfit
from harness.tuning.ledger import Spent
from harness.tuning.race import Racing

PLENTY = 20_000
"""With this many runs of a sequence to spend, the search follows several leaders and fits sizes for every planner."""
_TEMPERATURES = {"error": (1.0, 0.8, 1.2, 1.5), "score": (0.0, 0.5, 1.0)}
_FINALISTS = 4
_NEIGHBOURHOODS = 4
_FIT_LEVELS = 20


class Search:
    """For the best sampler that takes at most `calls` a sequence. Each stage gets a share of what is left."""

    def __init__(self, judge: Judge, current: Candidate, planners: list[Planner], calls: int) -> None:
        self.judge, self.ledger, self.current, self.planners, self.calls = judge, judge.ledger, current, planners, calls
        self.skipped: dict[str, str] = {}
        self.racing = Racing(judge, calls, self.skipped)
        self.plenty = self.ledger.left >= PLENTY * calls
        self.length = int(np.median(judge.problem.pool.lengths))
        self.entered: list[Standing] = []
        """How each planner did in the first race."""

    def run(self) -> list[Standing]:
        """The finalists, best first."""
        total = self.ledger.left
        with self.ledger.allowing(0.15 * total):
            field = list(self._entrants())
        self.entered = self.racing.run(field, 0.3 * total, keep=3)
        ranked = [each.candidate for each in self.entered]
        if not ranked:
            reasons = "".join(f"\n  {name}: {reason}" for name, reason in list(self.skipped.items())[:3])
            raise HarnessError(f"No sampler could be scored within {self.calls} calls a sequence:{reasons}")
        ranked = self._with_temperature(ranked, 0.07 * total)
        ranked = self._with_fitted_sizes(ranked, 0.55 * self.ledger.left)
        leaders = _one_a_planner(ranked)[: 3 if self.plenty else 1]
        allowance = 0.65 * self.ledger.left / len(leaders)
        polished = [self._polished(leader, allowance) for leader in leaders]
        finalists = self.racing.run([*polished, *ranked[:_FINALISTS]], 0.9 * self.ledger.left)
        return self._surely_within(finalists or self.entered)

    def at_calls(self, candidate: Candidate) -> Candidate:
        """A candidate from a search at another budget, set to this one."""
        plain = self._paced(replace(candidate, schedule=UniformSchedule(), steps=self._steps))
        return self._fitted(plain) if candidate.sizes else plain

    @property
    def _steps(self) -> int:
        return max(1, self.calls // self.judge.problem.sampler.denoiser.calls_per_prediction())

    def _entrants(self) -> Iterator[Candidate]:
        tokens, own = self.current.tokens, self.current.planner
        if self.judge.estimator is None:
            tokens = tokens.untruncated()
        for planner in self.planners:
            candidate = Candidate(planner, UniformSchedule(), self._steps, tokens)
            try:
                sampler = self.judge.sampler(candidate)
                if self.judge.estimator is None and not sampler.has_likelihood and not self.plenty:
                    raise Unfit(f"{sampler.outside_algorithm}, so it has no error to compare")
                yield self._paced(candidate)
                if planner is own and candidate.sized and _is_ready(self.current.schedule):
                    yield replace(candidate, schedule=self.current.schedule)
            except (Unfit, HarnessError) as reason:
                self.skipped[planner.label()] = str(reason)
            except Spent:
                self.skipped[planner.label()] = "tune.calls ran out before its turn"

    def _paced(self, candidate: Candidate) -> Candidate:
        """With its knob at about the slowest setting within the calls. The races correct it if it proves too slow."""
        if not candidate.planner.is_self_paced():
            return candidate
        count, halvings = (64, 12) if self.plenty else (2, 6)
        if candidate.planner.knob is None:
            if candidate.planner.takes == "nothing" and not self.judge.keeps_within(candidate, 1.5 * self.calls, count):
                raise Unfit(f"it takes more than {self.calls} calls, and has no knob")
            return candidate
        slow, fast = 0.0, 1.0
        for _ in range(halvings):
            middle = (slow + fast) / 2
            within = self.judge.keeps_within(candidate.at_pace(middle), self.calls, count)
            slow, fast = (slow, middle) if within else (middle, fast)
        if fast == 1 and not self.judge.keeps_within(candidate.at_pace(fast), 1.5 * self.calls, count):
            raise Unfit(f"it takes more than {self.calls} calls even at its fastest")
        return candidate.at_pace(fast)

    def _with_temperature(self, ranked: list[Candidate], allowance: float) -> list[Candidate]:
        """The best temperature has more to do with the model than with the planner, so the leader's serves all."""
        leader = ranked[0]
        if self.judge.estimator is None and self.judge.problem.sampler.denoiser.exact:
            temperatures: tuple[float, ...] = (1.0,)
        else:
            temperatures = _TEMPERATURES["error" if self.judge.estimator is None else "score"]
        found = self.racing.run([leader, *map(leader.with_temperature, temperatures)], allowance)
        if not found or found[0].candidate.tokens.temperature == leader.tokens.temperature:
            return ranked
        return [each.with_temperature(found[0].candidate.tokens.temperature) for each in ranked]

    def _with_fitted_sizes(self, ranked: list[Candidate], allowance: float) -> list[Candidate]:
        fitted, start = [], self.ledger.spent
        with self.ledger.allowing(0.6 * allowance), suppress(Spent):
            for candidate in _one_a_planner(ranked):
                with suppress(Unfit):
                    fitted.append(self._fitted(candidate))
        fitted = [each for each in fitted if each.sizes]
        others = ranked if self.plenty else ranked[:2]
        found = self.racing.run([*others, *fitted], allowance - (self.ledger.spent - start), keep=2)
        return [each.candidate for each in found] or ranked

    def _fitted(self, candidate: Candidate) -> Candidate:
        planner = candidate.planner
        one_order = type(planner).select is ScorePlanner.select and planner.reads != "drawn"
        if not candidate.sized or planner.revises() or planner.probes or candidate.steps >= self.length:
            return candidate
        levels = min(self.length, 64 if self.plenty and one_order else _FIT_LEVELS)
        count = int(np.clip(self.judge.budget / (25 * levels), 4, 256 if one_order else 128))
        costs = self.judge.step_costs(candidate, count, levels)
        if candidate.steps < len(costs.grid.blocks):
            raise Unfit("it has more blocks than steps")
        return candidate.with_sizes(costs.sizes(costs.grid.blocks, min(candidate.steps, costs.grid.cuts[-1])))

    def _polished(self, leader: Candidate, allowance: float) -> Candidate:
        """The best of its neighbours, again and again, for as long as one is better."""
        with self.ledger.allowing(allowance):
            for _ in range(_NEIGHBOURHOODS):
                # No more than can meet a few rounds of sequences: fewer would choose by chance.
                room, field = self.ledger.left / (8 * self.judge.first * self.calls), [leader]
                with self.ledger.allowing(self.ledger.left / 3), suppress(Spent):
                    for neighbour in self._neighbours(leader):
                        if len(field) > room and not self.plenty:
                            break
                        field.append(neighbour)
                found = self.racing.run(field, self.ledger.left * (0.5 if self.plenty else 1))
                if not found or found[0].candidate.key() == leader.key():
                    break
                leader = found[0].candidate
        return leader

    def _neighbours(self, leader: Candidate) -> Iterator[Candidate]:
        """Those that tend to matter most come first."""
        sampler, temperature = self.judge.sampler(leader), leader.tokens.temperature
        if temperature and not (self.judge.estimator is None and sampler.exact and sampler.deterministic):
            yield from (leader.with_temperature(temperature * factor) for factor in (1.1, 1 / 1.1))
        blocks, options = list(block_moves(leader, self.length, self._steps)), list(option_moves(leader))
        for moved in (*blocks[:1], *options, *blocks[1:]):
            with suppress(Unfit, HarnessError):
                self.judge.sampler(moved)
                reblocked = moved.planner.block_length != leader.planner.block_length
                yield self._fitted(moved) if leader.sizes and reblocked and self.plenty else self._paced(moved)
        if leader.sized and not sampler.random_sizes:
            with suppress(HarnessError):
                assert sampler.pacing is not None
                yield from size_moves(leader, leader.sizes or sampler.pacing.fixed_sizes(self.length))

    def _surely_within(self, finalists: list[Standing]) -> list[Standing]:
        """The races give a candidate's calls the benefit of the doubt. The winner's get none."""
        for place, standing in enumerate(finalists):
            rounds = self.judge.rounds_of(standing)
            with suppress(Unfit, Spent):
                sure = self.racing.standing(standing.candidate, rounds, margin=1.0)
                rivals = [each for each in finalists[place + 1 :] if len(each.losses) == len(sure.losses)]
                if sure.candidate is standing.candidate or not rivals or _mean(sure) <= _mean(rivals[0]):
                    return [sure, *finalists[place + 1 :]]
        return finalists


def _mean(standing: Standing) -> float:
    return float(standing.losses.mean()) if len(standing.losses) else math.inf


def _one_a_planner(ranked: list[Candidate]) -> list[Candidate]:
    best: dict[str, Candidate] = {}
    for candidate in ranked:
        best.setdefault(candidate.planner.label(), candidate)
    return list(best.values())


def _is_ready(schedule: Schedule) -> bool:
    """Whether it has sizes without being fitted. Those that need fitting are no better than the search's own."""
    return type(schedule).fit is Schedule.fit and (schedule.name != "fitted" or schedule.sets_steps())
