"""The most exact answer that is affordable."""

import math
from dataclasses import replace

from harness.common.errors import Unavailable
from harness.common.progress import notify
from harness.core.component import option
from harness.core.registry import register
from harness.estimators.by_profile import lemma_6
from harness.estimators.contract import Problem
from harness.estimators.exact.estimator import exact_result
from harness.estimators.monte_carlo.estimator import MonteCarloEstimator
from harness.estimators.teacher_forcing import knows_conditionals
from harness.results.quantity import Quantity
from harness.results.result import Result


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
                _overlay(result, lemma_6(problem, problem.exact_profile()))
            except Unavailable:
                return result
        return result


def _overlay(result: Result, exact: Result) -> None:
    """Replace estimates by the profile's exact values."""
    sampled, upper = result.per_sample, result.metrics["kl"]
    result.metrics |= exact.metrics
    result.curves |= exact.curves
    result.method = f"{exact.method}, and {result.method}"
    if "kl" not in exact.metrics:
        if math.isfinite(result.metrics["e_learn"].value):
            _add_exact_part(result, exact)
    elif exact.metrics["kl"].kind == "exact":
        result.metrics.pop("kl_lower", None)
    elif "nll_marginal" in sampled:
        # Only the gain from averaging is estimated, so the bound stays below the exact kl_joint.
        sampled["kl"] = exact.metrics["kl_joint"].value - (sampled["nll_replays"] - sampled["nll_marginal"])
        result.metrics["kl"] = Quantity.mean(sampled["kl"], "upper_bound", upper.note)
    for name in result.metrics:
        result.unavailable.pop(name, None)


def _add_exact_part(result: Result, exact: Result) -> None:
    """With an imperfect denoiser, keep kl <= kl_joint = e_learn + e_fact as printed."""
    sampled, metrics = result.per_sample, result.metrics
    sampled["kl_joint"] = sampled["e_learn"] + exact.metrics["e_fact"].value
    metrics["kl_joint"] = Quantity.mean(sampled["kl_joint"])
    gain = sampled["nll_replays"] - sampled["nll_marginal"] if "nll_marginal" in sampled else 0.0
    if math.isfinite(float(sampled["kl"].sum() + sampled.get("nll_replays", sampled["nll"]).sum())):
        sampled["kl"] = sampled["kl_joint"] - gain
        metrics["kl"] = replace(Quantity.mean(sampled["kl"], "upper_bound"), note=metrics["kl"].note)
