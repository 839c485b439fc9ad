"""Estimates with standard errors, at any length."""

from contextlib import suppress
from functools import partial

from harness.common.errors import Unavailable
from harness.common.progress import announce_calls, progress
from harness.core.component import option
from harness.core.registry import register
from harness.estimators.contract import Estimator, Problem
from harness.estimators.exact.affordability import pass_seconds
from harness.estimators.monte_carlo.metrics import summarise
from harness.estimators.monte_carlo.passes import Tasks, measure
from harness.estimators.teacher_forcing import knows_conditionals
from harness.results.quantity import Quantity
from harness.results.result import Result
from harness.theory.profile import dependence

_MOST_REPLAYS = 32
_REPLAY_SECONDS = 1.0


@register("monte_carlo")
class MonteCarloEstimator(Estimator):
    """Means over `samples` sequences, with standard errors. For a random planner, kl is bracketed."""

    replays: int | None = option(
        None, "orders a sequence for the upper bound on kl; by default what is cheap, up to 32", at_least=1
    )
    parallel_cost: bool = option(False, "also score one token a call, which takes N more calls a sequence")

    def estimate(self, problem: Problem) -> Result:
        known_dependence = _exact_dependence(problem)
        tasks = self._tasks(problem, known_dependence is None)
        spans = problem.pool.spans(problem.rows_per_batch)
        sequences = sum(stop - start for start, stop in problem.journal.own(spans))
        with progress("Monte Carlo", _announce(problem, tasks, sequences)):
            parts = problem.journal.collect(spans, partial(measure, problem, tasks))
        result = summarise(problem, tasks, parts)
        if known_dependence:
            result.metrics["dependence"] = known_dependence
        return result

    def _tasks(self, problem: Problem, needs_dependence: bool) -> Tasks:
        target, sampler = problem.target, problem.sampler
        if sampler.outside_algorithm:
            continuous = target.space().vocab_size is None
            return Tasks(0, 1 if continuous else 2, False, needs_dependence, target.provides("log_prob"))
        replays = 1
        if not sampler.deterministic:
            affordable = int(_REPLAY_SECONDS / pass_seconds(problem, len(problem.pool)))
            replays = self.replays or (max(1, min(_MOST_REPLAYS, affordable)) if target.provides("log_prob") else 1)
        # Draws give the lower bound on kl and the share outside the support, where log pi costs no model calls.
        draws = target.provides("log_marginal") and not (sampler.deterministic and target.has_full_support())
        serial = self.parallel_cost and not (sampler.exact and knows_conditionals(target))
        return Tasks(replays, int(draws), serial, needs_dependence, draws)


def _exact_dependence(problem: Problem) -> Quantity | None:
    with suppress(Unavailable):
        return problem.exact_profile().measure(dependence)
    return None


def _announce(problem: Problem, tasks: Tasks, sequences: int) -> int:
    """Say how many denoiser calls lie ahead, and return the runs of the loop that they take."""
    sampler, lengths = problem.sampler, problem.pool.lengths
    longest = int(lengths.max())
    runs = tasks.replays + tasks.draws
    serial_runs = tasks.serial + problem.target.calls_per_token() * (1 + tasks.draw_log_prob)
    calls = sequences * (runs * sampler.horizon(longest) + serial_runs * float(lengths.mean()))
    certain = sampler.fixed_sizes(longest) is not None and sampler.horizon(int(lengths.min())) == sampler.horizon(
        longest
    )
    announce_calls(calls, sampler.denoiser.work(problem.pool.width), "Evaluation", at_most=not certain)
    return sequences * (runs + serial_runs)
