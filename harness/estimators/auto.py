"""The most exact answer that is affordable."""

import math

import numpy as np

from harness.common.errors import Unavailable
from harness.common.progress import notify
from harness.core.component import option
from harness.core.registry import register
from harness.estimators.by_profile import lemma_6
from harness.estimators.contract import Problem
from harness.estimators.exact.estimator import exact_result
from harness.estimators.monte_carlo.entropy_form import blend
from harness.estimators.monte_carlo.estimator import MonteCarloEstimator
from harness.estimators.monte_carlo.replays import add_bracket
from harness.estimators.per_token import add_per_token
from harness.estimators.teacher_forcing import knows_conditionals
from harness.results.result import Result
from harness.results.scores import put_mean, scores_of


@register("auto")
class AutoEstimator(MonteCarloEstimator):
    """Exact if that is quick; otherwise Monte Carlo, with exact values from the profile where Lemma 6 applies."""

    max_seconds: float = option(5.0, "be exact if that is reckoned to take no longer", at_least=0)

    def estimate(self, problem: Problem) -> Result:
        try:
            result = exact_result(problem, self.max_seconds)
        except Unavailable as reason:
            return self._without_enumeration(problem, str(reason))
        if self.parallel_cost and not problem.sampler.exact and not problem.sampler.outside_algorithm:
            sampled = super().estimate(problem)
            result.metrics |= {name: value for name, value in sampled.metrics.items() if name == "parallel_cost"}
            result.unavailable |= {name: why for name, why in sampled.unavailable.items() if name == "parallel_cost"}
        return result

    def _without_enumeration(self, problem: Problem, reason: str) -> Result:
        result = super().estimate(problem)
        if not knows_conditionals(problem.target):
            return result
        notify(f"The exact estimator was not used ({reason}), so estimates come from Monte Carlo.")
        result.unavailable |= {name: reason for name in ("kl", "tv") if name not in result.metrics}
        if problem.sampler.planner.is_uniform_order():
            try:
                _overlay(problem, result, lemma_6(problem, problem.exact_profile()))
            except Unavailable:
                return result
        return result


def _overlay(problem: Problem, result: Result, exact: Result) -> None:
    """Replace estimates by the profile's exact values, keeping kl <= kl_joint = e_learn + e_fact as printed."""
    sampled, metrics = result.per_sample, result.metrics
    upper, terms = metrics["kl"], scores_of(result, "kl")
    metrics |= exact.metrics
    result.curves |= exact.curves
    result.method = f"{exact.method}, and {result.method}"
    for name in metrics:
        result.unavailable.pop(name, None)
    if metrics["kl"].kind == "exact":
        metrics.pop("kl_lower", None)
        result.details.pop("replays", None)
    if metrics["kl"].kind == "exact" or math.isinf(upper.value) or math.isinf(metrics["e_learn"].value):
        return
    learning = scores_of(result, "e_learn")
    joint = metrics["e_fact"].value + (np.zeros(len(sampled["id"])) if learning is None else learning)
    if learning is not None:
        put_mean(result, "kl_joint", joint)
        put_mean(result, "nll", joint + metrics["entropy"].value, note=metrics["nll"].note)
        add_per_token(problem, result, metrics["nll"].scaled(1 / len(exact.profile or ())))
    if "nll_marginal" in sampled and terms is not None:
        # Here only the gain from averaging is estimated, so this form stays below kl_joint.
        steady = joint - (sampled["nll_replays"] - sampled["nll_marginal"])
        terms = blend(terms, steady)
        put_mean(result, "kl", terms if terms.mean() <= joint.mean() else steady, "upper_bound")
    elif learning is not None:
        put_mean(result, "kl", joint, "upper_bound")
    add_bracket(problem, result, result.details["replays"]["count"])
