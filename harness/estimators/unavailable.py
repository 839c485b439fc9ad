"""What every result gets after its estimator: a reason for each missing metric, and its true error."""

from harness.estimators.contract import Problem
from harness.estimators.per_token import add_per_token
from harness.estimators.teacher_forcing import knows_conditionals
from harness.results.quantity import Quantity
from harness.results.result import Result
from harness.results.true_error import true_error

METRICS = ("kl", "kl_joint", "e_learn", "e_fact", "tv", "nll", "parallel_cost", "dependence", "steps")
_NEEDS_REPLAY = ("kl_joint", "e_learn", "e_fact", "nll", "parallel_cost")


def complete(problem: Problem, result: Result) -> None:
    """Put each standard metric in `metrics` or in `unavailable`, and list the standard ones first."""
    if problem.sampler.exact and "e_fact" in result.metrics:
        result.metrics.setdefault("parallel_cost", result.metrics["e_fact"])
    _add_exact_nll(problem, result)
    for name in METRICS:
        if name not in result.metrics:
            result.unavailable.setdefault(name, _reason(problem, name))
    result.metrics = {name: result.metrics[name] for name in METRICS if name in result.metrics} | result.metrics
    if error := true_error(result):
        result.details["true_error"] = error.describe()
    _add_matched_setting(problem, result)


def _add_matched_setting(problem: Problem, result: Result) -> None:
    sampler, knob = problem.sampler, problem.sampler.planner.knob
    if problem.mean_calls and (knob or sampler.steps != problem.mean_calls) and "calls" in result.metrics:
        name, value = (knob[0], getattr(sampler.planner, knob[0])) if knob else ("K", sampler.steps)
        result.details["match_steps"] = {"option": name, "value": value, "calls": result.metrics["calls"].value}


def _add_exact_nll(problem: Problem, result: Result) -> None:
    """For a rule that ranks its draws there is no p(x; z), and nll is the sampler's true one."""
    parts = [result.metrics.get(name) for name in ("entropy", "kl")]
    sampler, exact = problem.sampler, all(part and part.kind == "exact" for part in parts)
    if sampler.outside_algorithm and sampler.has_likelihood and problem.length and exact:
        nll = Quantity.exact(sum(part.value for part in parts if part), "the sampler's true nll: entropy + kl")
        result.metrics["nll"] = nll
        add_per_token(problem, result, nll.scaled(1 / problem.length))


def _reason(problem: Problem, name: str) -> str:
    target, outside = problem.target, problem.sampler.outside_algorithm
    if outside and name in _NEEDS_REPLAY and not (name == "nll" and problem.sampler.has_likelihood):
        return f"not applicable: {outside}, so p(x; z) is not its law and Proposition 2 is false for it"
    if name == "parallel_cost":
        return "takes N more calls a sequence; set estimator.parallel_cost=true with estimator=auto or monte_carlo"
    if not target.provides("log_prob"):
        return (
            "not identifiable: the data's law pi is unknown, and so are its entropy and conditionals. "
            "Differences of nll between planners are differences of kl_joint"
        )
    if name in ("kl", "tv"):
        return "needs the sampler's whole law, which only estimator=exact gives, on a small target"
    if not knows_conditionals(target):
        return "not identifiable: it needs pi's conditionals in every order, and only log pi is known"
    return "this estimator does not give it"
