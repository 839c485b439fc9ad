"""Bracketing a random planner's true error by replaying it several times on each sequence.

A replay gives an unbiased estimate of p_alg(x). Minus the log of the mean of M of them bounds -log p_alg(x) from
above, in expectation, and falls towards it as M grows. How far the two halves of the replays disagree says how much
further it may fall.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.special import logsumexp

from harness.common.errors import HarnessError
from harness.core.state import Sequences
from harness.estimators.contract import Problem
from harness.estimators.exact.affordability import pass_seconds
from harness.estimators.per_token import add_per_token
from harness.results.journal import Part
from harness.results.quantity import Quantity
from harness.results.result import Result
from harness.results.scores import put_mean, scores_of
from harness.results.true_error import FLOOR
from harness.sampling.loop import Reveal, replay
from harness.sampling.sampler import Sampler

_CHEAP_CALL_NANOSECONDS = 20_000
_SHARED_ROWS = 4096
_NOTICEABLE = 0.01
"""A fall of this share of the bound, or of this many nats, in one doubling of the replays."""
Observer = Callable[[Reveal], None]


def replay_seconds(problem: Problem) -> float:
    """One replay of every sequence, in nominal seconds. Ranking draws sets each candidate against each other one."""
    sampler, count, longest = problem.sampler, len(problem.pool), int(problem.pool.lengths.max())
    candidates = min(sampler.planner.block_length or longest, longest)
    ranking = 15 * candidates * (candidates + (problem.target.space().vocab_size or 0)) * sampler.horizon(longest)
    return pass_seconds(problem, count) + (count * ranking / 1e9 if sampler.outside_algorithm else 0.0)


def replay_log_probs(
    problem: Problem,
    sequences: Sequences,
    numbers: range,
    purpose: str = "more replays",
    sampler: Sampler | None = None,
    observer: Callable[[int], Observer | None] = lambda rows: None,
) -> np.ndarray:
    """[replays, B] log p(x; z). A replay's noise follows from its number, so more can be added later.

    With a cheap denoiser, replays share a batch to spare the loop's overhead. `observer` is called with its size.
    """
    sampler, rows = sampler or problem.sampler, len(sequences.ids)
    cheap = sampler.work(problem.pool.width) < _CHEAP_CALL_NANOSECONDS
    log_probs = [np.empty((0, rows))]
    together = max(1, _SHARED_ROWS // rows) if cheap else 1
    for group in (np.array(numbers[start : start + together]) for start in range(0, len(numbers), together)):
        ids = (sequences.ids + (group[:, None] << 40)).reshape(-1)
        tiled = replace(sequences.rows(torch.arange(rows).repeat(len(group))), ids=ids)
        trace = replay(sampler, tiled, problem.noise(tiled, purpose), observer(len(ids)))
        log_probs.append(trace.log_probs.sum(1).reshape(len(group), rows).numpy())
    return np.concatenate(log_probs)


def averaged_nll(log_probs: np.ndarray) -> np.ndarray:
    """[replays, B] -> [B] minus the log of the mean probability."""
    return np.asarray(math.log(len(log_probs)) - logsumexp(log_probs, 0))


def replay_terms(log_probs: np.ndarray) -> Part:
    """What is kept of two or more replays."""
    middle = len(log_probs) // 2
    return {
        "nll_marginal": averaged_nll(log_probs),
        "nll_replays": -log_probs.mean(0),
        "nll_halves": _gap(averaged_nll(log_probs[:middle]), averaged_nll(log_probs[middle:])),
    }


def double_replays(problem: Problem, result: Result) -> None:
    """Tighten a finished result's bounds with as many replays again. The earlier ones are not redone."""
    kept, count = result.per_sample, result.details["replays"]["count"]
    batches = [problem.pool.batch(*span) for span in problem.pool.spans(problem.rows_per_batch)]
    if not np.array_equal(np.concatenate([batch.ids for batch in batches]), kept["id"]):
        raise HarnessError("Replays cannot be added: the run's sequences have changed since it was made.")
    log_probs = np.hstack([replay_log_probs(problem, batch, range(count - 1, 2 * count - 1)) for batch in batches])
    earlier, later = kept.get("nll_marginal", kept["nll"]), averaged_nll(log_probs)
    kept["nll_marginal"], kept["nll_halves"] = averaged_nll(-np.stack([earlier, later])), _gap(earlier, later)
    kept["nll_replays"] = (kept.get("nll_replays", kept["nll"]) - log_probs.mean(0)) / 2
    if "kl" in result.metrics:
        terms, fall = scores_of(result, "kl"), earlier - kept["nll_marginal"]
        # Without terms, the bound was an exact kl_joint.
        terms = result["kl"].value - (kept["nll_replays"] - kept["nll_marginal"]) if terms is None else terms - fall
        kept["kl"] = kept["kl"] - fall
        put_mean(result, "kl", terms, "upper_bound")
    if problem.sampler.outside_algorithm:
        kept["nll"] = kept["nll_marginal"]
        put_mean(result, "nll", kept["nll"], "upper_bound")
        add_per_token(problem, result, Quantity.ratio(kept["nll"], kept["length"], "upper_bound"))
    add_bracket(problem, result, 2 * count)


def add_bracket(problem: Problem, result: Result, count: int) -> None:
    """Label the upper bound from `count` replays, say whether it still falls, and extrapolate a floor."""
    metrics, kept = result.metrics, result.per_sample
    if "kl" not in metrics and count > 1:
        put_mean(result, "nll_marginal", kept["nll_marginal"], "upper_bound")
    name = next(name for name in ("kl", "nll_marginal", "nll") if name in metrics)
    if (lower := metrics.get("kl_lower")) and lower.value > metrics["kl"].value:
        metrics["kl_lower"] = replace(lower, value=max(metrics["kl"].value, 0.0))
    kept.pop(FLOOR, None)
    result.details.pop("replays", None)
    if metrics[name].kind != "upper_bound" or math.isinf(metrics[name].value):
        return
    found: dict[str, Any] = {"count": count}
    terms, halves = scores_of(result, name), kept.get("nll_halves")
    note = f"the likelihood averaged over {count} replay{'s' * (count > 1)}"
    if halves is not None and terms is not None and np.isfinite(halves).all():
        fall = Quantity.mean(np.logaddexp(halves / 2, -halves / 2) - math.log(2))
        kept[FLOOR] = terms - _caution(count) * halves**2
        found["fall"], found[FLOOR] = fall.to_dict(), Quantity.mean(kept[FLOOR], "lower_bound").to_dict()
        found["falling"] = fall.value > _NOTICEABLE * min(max(metrics[name].value, 0.01), 1)
        note += f"; still falling, by {fall.value:.2g} in the last doubling" if found["falling"] else ""
    note += "; estimator.replays tightens it" if found.get("falling", True) else ""
    for labelled in {name, "nll"} if problem.sampler.outside_algorithm else {name}:
        metrics[labelled] = replace(metrics[labelled], note=note)
    result.details["replays"] = found


def _caution(count: int) -> float:
    """The floor lies this many squared gaps between the halves below the bound.

    Once the mean has settled, its bias is 1/8 of that square. Before, with normal log weights of any variance, the
    bias is at most the square over 4 times the variance of the largest of count/2 normals. This is close.
    """
    return (2 + math.log2(count)) / 8


def _gap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    finite = np.isfinite(first + second)
    return np.subtract(first, second, out=np.full_like(first, math.inf), where=finite)
