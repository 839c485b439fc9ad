"""Estimates of the information profile from denoiser calls."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.common.progress import advance, announce_calls, notify, progress
from harness.core.component import Options, option
from harness.core.prediction import Prediction
from harness.core.state import Sequences
from harness.core.target import Pool
from harness.core.ties import rank
from harness.estimators.contract import Problem
from harness.results.profile import Profile, stretch
from harness.theory.pair_costs import spread_levels
from harness.theory.smoothing import smooth_increments

_DEFAULT_SECONDS = 60
_FEWEST_SEQUENCES, _MOST_SEQUENCES = 32, 256


class ProfileOptions(Options):
    """How the information profile is found, for `mdm-harness profile` and for schedules that need one."""

    group = "profile"
    method: Literal["auto", "exact", "independent", "coupled", "cross_entropy"] = option(
        "auto", "auto: exact if possible, else coupled on pi's conditionals, else cross_entropy"
    )
    samples: int | None = option(None, "sequences; by default 32 to 256, as the budget allows", at_least=2)
    budget: int | None = option(None, "the most denoiser calls; by default about a minute's worth", at_least=4)
    levels: int | None = option(
        None, "measure this many levels and interpolate; by default as the budget allows", at_least=2
    )
    smooth: bool | None = option(
        None, "by default schedules are fitted on a smoothed profile and the raw one is reported"
    )
    tolerance: float | None = option(None, "for `profile`: find the fewest steps with at most this error", at_least=0)
    path: str | None = option(None, "fit schedules on the profile in this schedule.json")


@dataclass(frozen=True)
class _Plan:
    problem: Problem
    method: str
    length: int
    """The mean number of generated positions. Other lengths are measured at the same fractions."""
    levels: np.ndarray
    fresh: Pool | None
    """For `independent`: a further sequence for each level."""


def estimate_profile(problem: Problem, method: str, options: ProfileOptions) -> Profile:
    plan = _plan(problem, method, options)
    problem, pool = plan.problem, plan.problem.pool
    calls = len(pool) * (len(plan.levels) + plan.length * problem.target.calls_per_token())
    announce_calls(calls, problem.sampler.denoiser.work(pool.width), "Profile")
    with (
        progress("Profile", len(pool) * (len(plan.levels) + problem.target.calls_per_token())),
        torch.no_grad(),
    ):
        measured = np.concatenate([_measure(plan, *span) for span in pool.spans(problem.rows_per_batch)])
    if not np.isfinite(measured).all():
        raise HarnessError(f"The {method} profile is infinite: the sampler gives probability 0 to a token that occurs.")
    # A longer record counts for more, so that sums over the profile are nats per mean sequence.
    rows = np.stack([stretch(row, plan.levels, plan.length, plan.length) for row in measured])
    rows *= (pool.lengths / plan.length)[:, None]
    smoothed = None if options.smooth is False else smooth(rows)
    shown = smoothed if options.smooth and smoothed is not None else rows
    info = {
        "sequences": len(pool),
        "calls": calls,
        "levels": plan.levels.tolist(),
        "smoothed": shown is not rows,
        "stderr": _stderr(shown),
        "increment_stderr": _stderr(np.diff(shown)),
    }
    of: Literal["target", "denoiser"] = "target" if problem.sampler.exact else "denoiser"
    return Profile(shown.mean(0), method, of, rows, None if smoothed is None else smoothed.mean(0), pool.digests, info)


def smooth(rows: np.ndarray) -> np.ndarray:
    """[R, N] profiles with their increments smoothed, each keeping its sum."""
    if min(rows.shape) < 2:
        return rows
    rebuilt = np.pad(smooth_increments(np.diff(rows)).cumsum(1), [(0, 0), (1, 0)])
    return rebuilt + (rows - rebuilt).mean(1, keepdims=True)


def default_budget(nanoseconds_each: int) -> int:
    return max(256, _DEFAULT_SECONDS * 10**9 // nanoseconds_each)


def default_samples(budget: int, levels: int) -> int:
    return int(np.clip(budget // levels, min(_FEWEST_SEQUENCES, max(2, budget // 8)), _MOST_SEQUENCES))


def _plan(problem: Problem, method: str, options: ProfileOptions) -> _Plan:
    target, request = problem.target, problem.request
    guess = target.space().length or 128
    budget = options.budget or default_budget(problem.sampler.denoiser.work(guess))
    samples = options.samples or default_samples(budget, options.levels or guess)
    problem = replace(
        problem,
        request=replace(request, count=samples, spare_half=options.samples is None and request.fitting),
    )
    length, samples = round(float(problem.pool.lengths.mean())), len(problem.pool)
    count = min(length, options.levels or max(budget // samples, 0 if options.budget else 16))
    if problem.sampler.denoiser.exact and not (options.levels or options.budget):
        count = length  # A toy profile can jump between two levels, and its calls are cheap.
    if count < min(2, length) or (options.budget and count * samples > options.budget):
        raise HarnessError(
            f"profile.budget={budget} is too few calls for {samples} sequences at {max(count, 2)} levels. "
            f"Raise it, or lower profile.samples."
        )
    if count < length:
        notify(
            f"The profile is measured at {count} of {length} levels and interpolated; "
            f"profile.levels or profile.budget raises that."
        )
    fresh = None
    if method == "independent" and target.has_fresh_draws():
        # Draws made for fitting are independent of all others, whatever these are used for.
        fresh = target.sequences(
            replace(
                request,
                count=samples * count,
                fitting=True,
                seed=request.seed + (0 if request.fitting else 2**40),
            )
        )
    return _Plan(problem, method, length, spread_levels(length, count), fresh)


def _measure(plan: _Plan, start: int, stop: int) -> np.ndarray:
    """[B, levels] each sequence's estimate of f."""
    problem, sampler = plan.problem, plan.problem.sampler
    sequences, previous = problem.pool.batch(start, stop), None
    order = _random_order(problem, sequences, 0)
    columns: list[Tensor] = []
    for number, level in enumerate(plan.levels.tolist()):
        if plan.method == "independent":
            if plan.fresh:
                sequences = plan.fresh.batch(number * len(problem.pool) + start, number * len(problem.pool) + stop)
            order = _random_order(problem, sequences, number)
        known = (level * (sequences.generate.sum(1, keepdim=True) - 1).double() / max(plan.length - 1, 1)).round()
        state = sequences.revealing(order < known)
        prediction = Prediction(sampler.predict(state, state.masked).under(sampler.tokens), state.masked)
        if plan.method == "cross_entropy":
            terms = prediction.log_prob(sequences.tokens)
        elif plan.method == "coupled" and previous is not None:
            terms = columns[-1][:, None] + prediction.kl(previous)
        else:
            terms = -prediction.entropy
        columns.append(terms.masked_fill(~state.masked, 0.0).sum(1) / state.masked.sum(1))
        previous = prediction
        advance(stop - start)
    return torch.stack(columns, 1).numpy()


def _random_order(problem: Problem, sequences: Sequences, number: int) -> Tensor:
    noise = problem.noise(sequences, "profile", "fit" if problem.request.fitting else "score", number)
    return rank(noise.uniform(sequences.tokens.shape[1]), sequences.generate)


def _stderr(rows: np.ndarray) -> list[float] | None:
    return (rows.std(0, ddof=1) / np.sqrt(len(rows))).tolist() if len(rows) > 1 else None
