"""e_fact in random order from the information profile (Lemma 6), at any length."""

from dataclasses import replace
from functools import partial

from harness.common.errors import Unavailable
from harness.core.registry import register
from harness.core.schedule import RandomSchedule
from harness.estimators.contract import Estimator, Problem
from harness.estimators.exact.estimator import exact_curve
from harness.estimators.per_token import add_per_token
from harness.estimators.teacher_forcing import knows_conditionals
from harness.results.profile import Profile
from harness.results.quantity import Quantity
from harness.results.result import Result
from harness.theory import profile as theory


@register("profile")
class ProfileEstimator(Estimator):
    """e_fact by Lemma 6, for planner=random with fixed or random sizes. Exact wherever the profile is."""

    def check(self, problem: Problem) -> None:
        if not knows_conditionals(problem.target):
            raise Unavailable(
                f"estimator=profile needs pi's own profile, which is not identifiable for "
                f"target={problem.target.name}. "
                f"`mdm-harness profile` predicts nll from the model's profile."
            )
        require_random_order(problem)
        problem.journal.refuse_shards("from the profile")

    def estimate(self, problem: Problem) -> Result:
        assert problem.estimate_profile is not None
        result = lemma_6(problem, problem.estimate_profile())
        missing = "the profile does not give it; use estimator=auto"
        names = ("kl", "kl_joint", "e_learn", "nll", "tv", "outside_support")
        result.unavailable |= {name: missing for name in names if name not in result.metrics}
        return result


def require_random_order(problem: Problem) -> None:
    planner = problem.sampler.planner
    if not planner.is_uniform_order():
        raise Unavailable(
            f"estimator=profile rests on Lemma 6, which needs a uniformly random order, and planner={planner.label()} "
            f"is not one. Use planner=random, or estimator=auto."
        )


def lemma_6(problem: Problem, profile: Profile) -> Result:
    sampler, length = problem.sampler, len(profile.values)
    result = Result(
        method=f"Lemma 6 on the {profile.method} profile",
        profile=profile.values.tolist(),
        profile_info=profile.describe(),
    )
    metrics = result.metrics
    if isinstance(sampler.schedule, RandomSchedule):
        weights = sampler.schedule.context_weights(length, sampler.steps)
        error = partial(theory.weighted_error, weights=weights)
        steps = sampler.schedule.mean_steps(length, sampler.steps)
    else:
        sizes = sampler.fixed_sizes(length)
        assert sizes is not None
        weights, steps = theory.context_weights(sizes), len(sizes)
        error = partial(theory.factorization_error, sizes=sizes)
        result.curves["size"] = exact_curve([float(size) for size in sizes])
        if profile.replicates is None:
            result.curves["e_fact"] = exact_curve(theory.step_errors(profile.values, sizes).tolist())
    metrics["e_fact"] = profile.measure(error)
    if sampler.exact:
        metrics |= {"e_learn": Quantity.exact(0.0), "kl_joint": metrics["e_fact"]}
        if not profile.is_interpolated:
            metrics["kl"] = replace(metrics["e_fact"], kind="upper_bound", note="kl_joint, by Proposition 2")
        metrics["nll"] = profile.measure(lambda values: -float(weights @ values))
        add_per_token(problem, result, metrics["nll"].scaled(1 / length))
        if metrics["e_fact"] == Quantity.exact(0.0):
            metrics |= dict.fromkeys(("kl", "tv", "outside_support"), Quantity.exact(0.0))
    metrics["entropy"] = profile.measure(lambda values: -float(values.sum()))
    metrics["dependence"] = profile.measure(theory.dependence)
    metrics |= dict.fromkeys(("steps", "calls"), Quantity.exact(steps))
    return result
