"""A lower bound on KL(pi, p_alg) from draws of both laws.

For any function T, KL >= E_pi[T] - E_alg[exp T] + 1 (Nguyen, Wainwright and Jordan), with equality at the log ratio
of the laws. Here T is a logistic regression on log pi(x) and on likelihood ratios log pi(x) - log p_hat(x). It is
fitted on one half of the draws and averaged on the other, in both directions: on its own draws it would overshoot.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import expit
from torch import Tensor

from harness.core.distributions import TokenRule
from harness.core.planner import DrawPlanner, Draws
from harness.core.state import Sequences
from harness.core.step import Step
from harness.estimators.contract import Problem
from harness.estimators.monte_carlo.replays import averaged_nll, replay_log_probs
from harness.planners.orders import RandomPlanner
from harness.planners.scores import EntropyPlanner
from harness.results.quantity import Quantity
from harness.sampling.sampler import Sampler
from harness.schedules.curves import UniformSchedule

FEWEST_SAMPLES = 16
_EXPECTED_HITS = 8
"""exp T is capped so that a region where it is highest should hold this many of the sampler's draws."""
_UNSEEN_HITS = 2
_MOST_RANKED = 64
_NOTE = "from telling pi's draws from the sampler's by their likelihoods"


class _LikeliestDraws(DrawPlanner):
    def score_draws(self, step: Step, draws: Draws) -> Tensor:
        return draws.log_prob


def stand_ins(sampler: Sampler, replays: int, length: int) -> list[tuple[Sampler, int]]:
    """For a sampler with no likelihood, others whose errors it may share, with the replays of each."""
    plain = replace(sampler, schedule=UniformSchedule(), tokens=TokenRule(temperature=sampler.tokens.temperature or 1))
    blocks = sampler.planner.block_length
    if blocks or sampler.denoiser.attention_blocks():  # Each block needs a step.
        plain = replace(plain, steps=max(sampler.steps, -(-length // (blocks or 1)) + 1))
    ranks_draws = sampler.planner.reads == "drawn" and sampler.denoiser.target.space().vocab_size
    adaptive = _LikeliestDraws if ranks_draws and min(blocks or length, length) <= _MOST_RANKED else EntropyPlanner
    return [
        (replace(plain, planner=RandomPlanner(block_length=blocks)).prepared(), replays),
        (
            replace(plain, planner=adaptive(block_length=blocks)).prepared(),
            1 if adaptive is EntropyPlanner else replays,
        ),
    ]


def likelihood_ratios(
    problem: Problem, sequences: Sequences, log_pi: np.ndarray, samplers: list[tuple[Sampler, int]], side: str
) -> np.ndarray:
    """[B, 1 + samplers] log pi(x), and log pi(x) - log p_hat(x) under each sampler."""
    nlls = [averaged_nll(replay_log_probs(problem, sequences, range(count), side, each)) for each, count in samplers]
    inside = np.isfinite(log_pi)
    return np.stack([log_pi, *(np.where(inside, log_pi, 0.0) + nll for nll in nlls)], 1)


def kl_lower_bound(ours: np.ndarray, theirs: np.ndarray) -> Quantity:
    """From [n, F] statistics of pi's draws and of the sampler's. The first is log pi."""
    count, inside = len(ours), np.isfinite(theirs[:, 0])
    features = _features(np.concatenate([ours, theirs]), np.concatenate([np.ones(count, bool), inside]))
    ours, theirs, terms = features[:count], features[count:], np.empty(count)
    cap, highest = math.log(max(count / 2 / _EXPECTED_HITS, 2)), -math.inf
    for fit, held_out in ((slice(0, None, 2), slice(1, None, 2)), (slice(1, None, 2), slice(0, None, 2))):
        weights = _logistic_regression(ours[fit], theirs[fit][inside[fit]])
        on_ours, on_theirs = (np.clip(each[held_out] @ weights, -cap - 2, cap) for each in (ours, theirs))
        # pi has no mass outside its support, so T is minus infinity there.
        terms[held_out] = on_ours + 1 - np.exp(on_theirs) * inside[held_out]
        highest = max(highest, float(np.quantile(on_ours, 0.9)))
    bound = Quantity.mean(terms, "lower_bound", _NOTE)
    assert bound.stderr is not None
    # The sampler's few visits to where T is high carry most of the variance, and there may have been none.
    stderr = math.hypot(bound.stderr, math.sqrt(_UNSEEN_HITS) * math.exp(highest) / count)
    return replace(bound, value=max(bound.value, 0.0), stderr=stderr)


def _features(statistics: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """A constant, each statistic in standard units, and its excess over its quartiles, so that T can bend."""
    columns = [np.ones(len(statistics))]
    # Rounding keeps values that are equal in exact arithmetic equal.
    for values in statistics.round(7).T:
        usable = values[inside & np.isfinite(values)]
        if len(usable) and np.ptp(usable) > 0:
            values = np.clip(values, usable.min(), usable.max())
            columns.append((values - usable.mean()) / usable.std())
            columns += [np.maximum(values - knot, 0) / usable.std() / 2 for knot in np.quantile(usable, [0.25, 0.75])]
    return np.stack(columns, 1)


def _logistic_regression(positive: np.ndarray, negative: np.ndarray) -> np.ndarray:
    """Weights by Newton's method, with a ridge that keeps them finite when the classes are separable."""
    features, labels = np.concatenate([positive, negative]), np.arange(len(positive) + len(negative)) < len(positive)
    ridge = np.array([0.1] + [1.0] * (features.shape[1] - 1))
    weights = np.zeros(features.shape[1])
    for _ in range(30):
        chances = expit(features @ weights)
        curvature = (features.T * (chances * (1 - chances))) @ features + np.diag(ridge)
        change = np.linalg.solve(curvature, features.T @ (labels - chances) - ridge * weights)
        weights += change / max(1.0, float(np.abs(change).max()) / 2)
        if np.abs(change).max() < 1e-10:
            break
    return weights
