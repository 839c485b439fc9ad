"""Exact values, by summing over everything."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from harness.common.errors import Unavailable
from harness.common.progress import announce_calls, progress
from harness.core.component import option
from harness.core.cost import COSTS
from harness.core.registry import register
from harness.estimators.contract import Estimator, Problem
from harness.estimators.exact.affordability import by_replay, most_calls, require_affordable
from harness.estimators.exact.pushforward import PushForward
from harness.estimators.exact.regret import add_regret
from harness.estimators.exact.support import Sums, replay_support, support_dependence
from harness.estimators.per_token import add_per_token
from harness.results.quantity import Quantity
from harness.results.result import Result
from harness.sampling.loop import replay, sample
from harness.theory.profile import dependence

_TIMED_ROWS = 256


@register("exact")
class ExactEstimator(Estimator):
    """kl, tv and the decomposition, by summing over every sequence and every choice of the planner."""

    max_seconds: float = option(300.0, "refuse work that is reckoned to take longer", above=0)

    def check(self, problem: Problem) -> None:
        with _with_alternative():
            require_affordable(problem, self.max_seconds)

    def estimate(self, problem: Problem) -> Result:
        with _with_alternative():
            return exact_result(problem, self.max_seconds)


@contextmanager
def _with_alternative() -> Iterator[None]:
    try:
        yield
    except Unavailable as reason:
        raise Unavailable(
            f"estimator=exact is out of reach: {reason}. Use estimator=auto or estimator=monte_carlo, "
            f"or a smaller target."
        ) from None


def exact_result(problem: Problem, seconds: float) -> Result:
    require_affordable(problem, seconds)
    problem.journal.refuse_shards("exact")
    announce_calls(most_calls(problem), problem.sampler.denoiser.work(problem.pool.width), "Evaluation", at_most=True)
    sums = replay_support(problem) if by_replay(problem) else PushForward(problem, seconds).run()
    result = Result(
        method="exact: every sequence replayed" if by_replay(problem) else "exact: a sum over partial states"
    )
    metrics, totals = result.metrics, sums.totals
    metrics |= {name: Quantity.divergence(totals[name]) for name in ("kl", "tv")}
    if problem.sampler.outside_algorithm is None:
        _add_decomposition(problem, result, sums)
    elif totals["inside"] > 0:
        metrics["sample_log_prob"] = Quantity.exact(
            totals["inside_log_pi"] / totals["inside"], "over samples inside the support"
        )
    metrics["entropy"] = Quantity.divergence(totals["entropy"])
    metrics["outside_support"] = Quantity.divergence(0.0 if problem.target.has_full_support() else 1 - totals["inside"])
    metrics |= {name: Quantity.exact(round(totals[name], 11)) for name in ("steps", *COSTS)}
    _add_measured_costs(problem, result, sums.shared)
    result.curves = {name: exact_curve(terms.tolist()) for name, terms in sums.by_step.items()}
    with suppress(Unavailable):
        metrics["dependence"] = _dependence(problem, seconds)
    add_regret(problem, result)
    return result


def exact_curve(values: list[float]) -> dict[str, object]:
    return {
        "values": [Quantity.divergence(value).value for value in values],
        "stderr": [0.0] * len(values),
        "kind": "exact",
    }


def _add_measured_costs(problem: Problem, result: Result, counts_too: bool) -> None:
    """Enumeration does not take the sampler's time, so that is measured on a batch."""
    spans = problem.pool.spans(min(problem.rows_per_batch, _TIMED_ROWS))
    run, costs = sample if problem.sampler.outside_algorithm else replay, []
    with progress("Timing", len(problem.pool)):
        for span in spans if counts_too else spans[:1]:
            batch = problem.pool.batch(*span)
            costs.append(run(problem.sampler, batch, problem.noise(batch, "costs")).costs())
    found = {name: np.concatenate([part[name] for part in costs]) for name in costs[0]}
    result.timing["seconds"] = Quantity(float(found["seconds"].mean()), None, "estimate")
    if counts_too:
        note = "the planner called the denoiser on states of unknown rows; step.probe would make this exact"
        result.metrics |= {name: Quantity(float(found[name].mean()), None, "estimate", note) for name in COSTS}


def _add_decomposition(problem: Problem, result: Result, sums: Sums) -> None:
    learning, factorization = (Quantity.divergence(sums.by_step[name].sum()) for name in ("e_learn", "e_fact"))
    joint = learning.value + factorization.value
    result.metrics |= {"kl_joint": Quantity.exact(joint), "e_learn": learning, "e_fact": factorization}
    result.metrics["nll"] = Quantity.divergence(sums.by_step["nll"].sum())
    assert problem.length is not None
    add_per_token(problem, result, result.metrics["nll"].scaled(1 / problem.length))


def _dependence(problem: Problem, seconds: float) -> Quantity:
    try:
        return problem.exact_profile().measure(dependence)
    except Unavailable:
        if 20 * problem.target.support_size() * problem.target.work() * problem.pool.width / 1e9 > seconds:
            raise
        return Quantity.divergence(support_dependence(problem))
