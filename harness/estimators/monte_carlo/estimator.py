"""Estimates with standard errors, at any length."""

from contextlib import suppress
from functools import partial

from harness.common.errors import Unavailable
from harness.common.progress import announce_calls, progress
from harness.core.component import option
from harness.core.registry import register
from harness.estimators.contract import Estimator, Problem
from harness.estimators.exact.affordability import pass_seconds
from harness.estimators.monte_carlo.kl_lower import stand_ins
from harness.estimators.monte_carlo.metrics import summarise
from harness.estimators.monte_carlo.passes import Tasks, measure
from harness.estimators.monte_carlo.replays import replay_seconds
from harness.estimators.teacher_forcing import knows_conditionals
from harness.results.quantity import Quantity
from harness.results.result import Result
from harness.theory.profile import dependence

_MOST_REPLAYS = 32
_REPLAY_SECONDS = 1.0
_RATIO_REPLAYS = 4
_LONGEST_CHAIN = 128


@register("monte_carlo")
class MonteCarloEstimator(Estimator):
    """Means over `samples` sequences, with standard errors. For a random planner, kl is bracketed."""

    replays: int | None = option(
        None,
        "replays a sequence for the upper bound on kl or nll; by default what is cheap, up to 64",
        at_least=1,
        at_most=10**6,
    )
    parallel_cost: bool = option(False, "also score one token a call, which takes N more calls a sequence")

    def estimate(self, problem: Problem) -> Result:
        known = _from_exact_profile(problem)
        tasks = self._tasks(problem, bool(known))
        spans = problem.pool.spans(problem.rows_per_batch)
        sequences = sum(stop - start for start, stop in problem.journal.own(spans))
        with progress("Monte Carlo", _announce(problem, tasks, sequences)):
            parts = problem.journal.collect(spans, partial(measure, problem, tasks))
        result = summarise(problem, tasks, parts, known.get("entropy"))
        result.metrics |= known
        return result

    def _tasks(self, problem: Problem, has_profile: bool) -> Tasks:
        target, sampler = problem.target, problem.sampler
        most = _MOST_REPLAYS * (2 if sampler.outside_algorithm else 1)  # Ranked draws settle more slowly.
        replays = self.replays or max(1, min(most, int(_REPLAY_SECONDS / replay_seconds(problem))))
        ratios = [(sampler, min(replays, _RATIO_REPLAYS))]
        if sampler.outside_algorithm:
            if not sampler.has_likelihood:
                replays, ratios = 0, stand_ins(sampler, min(replays, _RATIO_REPLAYS), problem.pool.width)
            draws, known = 1 if target.space().vocab_size is None else 2, target.provides("log_prob")
            if problem.only_to_compare and replays and not known:
                draws = 0
            return Tasks(replays, draws, False, not has_profile, known, ratios=ratios if known else [])
        if sampler.deterministic:
            replays = 1
        # Draws give the lower bound on kl and the share outside the support, where log pi costs no model calls.
        drawn = target.provides("log_marginal") and not (sampler.deterministic and target.has_full_support())
        serial = self.parallel_cost and not (sampler.exact and knows_conditionals(target))
        chain = not has_profile and _affords_chain_entropy(problem)
        # One random order says too little of the likelihood to be worth its calls.
        return Tasks(replays, int(drawn), serial, not has_profile, drawn, chain, ratios * (drawn and replays > 1))


def _from_exact_profile(problem: Problem) -> dict[str, Quantity]:
    with suppress(Unavailable):
        profile = problem.exact_profile()
        return {"dependence": profile.measure(dependence), "entropy": profile.measure(lambda f: -float(f.sum()))}
    return {}


def _affords_chain_entropy(problem: Problem) -> bool:
    target, longest = problem.target, int(problem.pool.lengths.max())
    if not knows_conditionals(target) or longest > _LONGEST_CHAIN:
        return False
    # More sequences must not lose a run its entropy form.
    seconds = min(len(problem.pool), 1000) * longest * 10 * target.work() / 1e9
    return seconds <= max(_REPLAY_SECONDS, pass_seconds(problem, min(len(problem.pool), 1000)))


def _announce(problem: Problem, tasks: Tasks, sequences: int) -> int:
    """Say how many denoiser calls lie ahead, and return the runs of the loop that they take."""
    sampler, lengths = problem.sampler, problem.pool.lengths
    longest = int(lengths.max())
    sides = 1 if tasks.replays else 2
    passes = [(sampler, tasks.replays + tasks.draws), *((each, sides * count) for each, count in tasks.ratios)]
    serial_runs = tasks.serial + problem.target.calls_per_token() * (1 + tasks.draw_log_prob)
    stepped = sum(count * each.horizon(longest) * (each.calls_per_step or 1) for each, count in passes)
    calls = sequences * (stepped + serial_runs * float(lengths.mean()))
    equal_steps = sampler.horizon(int(lengths.min())) == sampler.horizon(longest)
    certain = sampler.fixed_sizes(longest) is not None and equal_steps
    what = "Evaluation" if sampler.calls_per_step else "Evaluation, not counting probes, whose number varies"
    announce_calls(calls, sampler.denoiser.work(problem.pool.width), what, at_most=not certain)
    return sequences * (sum(count for _, count in passes) + serial_runs)
