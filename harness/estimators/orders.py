"""How e_fact varies among fixed orders (the paper's section 4.4)."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from harness.common.errors import Unavailable
from harness.common.progress import advance, progress
from harness.core.component import option
from harness.core.planner import ScorePlanner
from harness.core.registry import register
from harness.core.step import Step
from harness.estimators.auto import AutoEstimator
from harness.estimators.contract import Problem
from harness.estimators.exact.affordability import pass_seconds
from harness.estimators.exact.support import replay_support
from harness.estimators.teacher_forcing import knows_conditionals, score
from harness.results.journal import Journal
from harness.results.quantity import Quantity
from harness.results.result import Result
from harness.sampling.noise import Noise
from harness.schedules.given import ExplicitSchedule
from harness.theory.bounds import random_order

_FACTORS = (1.0, 1.5, 2.0, 4.0, 10.0)


class _OneOrder(ScorePlanner):
    reads = "nothing"
    fixed_scores = True
    seed: int = 0
    number: int = 0

    def score(self, step: Step) -> Tensor:
        noise = Noise(self.seed, np.array([self.number]), ("orders",))
        return noise.uniform(step.masked.shape[1]).expand(step.masked.shape)


@register("orders")
class OrdersEstimator(AutoEstimator):
    """As `auto`, and also e_fact for each of many fixed random orders, beside Markov's bound on its tail."""

    orders: int = option(100, "how many orders to draw", at_least=2, at_most=10**6)

    def estimate(self, problem: Problem) -> Result:
        sampler, length = problem.sampler, problem.length
        sizes = sampler.fixed_sizes(length) if length else None
        if not sizes or not knows_conditionals(problem.target):
            raise Unavailable(
                "estimator=orders needs an exact target and fixed sizes, such as planner=fixed_order gives."
            )
        problem.journal.refuse_shards("over orders")
        result = super().estimate(problem)
        with progress("Fixed orders", self.orders):
            errors = [self._error(problem, number, sizes) for number in range(self.orders)]
        values = np.array([error.value for error in errors])
        result.metrics["e_fact_over_orders"] = Quantity.mean(values, note=f"the mean over {self.orders} fixed orders")
        result.details["orders"] = {
            "e_fact": values.tolist(),
            "stderr": [error.stderr for error in errors],
            "kind": errors[0].kind,
        }
        if "dependence" in result.metrics:
            # With uniform sizes, s_max - 1 is the paper's ceil((N - K) / K).
            unit = random_order(max(sizes), result.metrics["dependence"].value)
            result.details["orders"]["tail"] = [
                {
                    "c": c,
                    "threshold": c * unit,
                    "share": float(np.mean(values > c * unit + 1e-9)),
                    "markov_bound": 1 / c,
                }
                for c in _FACTORS
            ]
        return result

    def _error(self, problem: Problem, number: int, sizes: list[int]) -> Quantity:
        planner = _OneOrder(seed=problem.request.seed, number=number)
        sampler = replace(problem.sampler, planner=planner, schedule=ExplicitSchedule(sizes=sizes))
        # Fresh sequences for each order, so that their errors are independent.
        request = replace(problem.request, seed=problem.request.seed + (number + 1 << 42))
        one = replace(problem, sampler=sampler, request=request, journal=Journal(), _pools=[])
        with progress("One order", 1):
            error = self._enumerated(one) or self._sampled(one)
        advance(1)
        return error

    def _enumerated(self, problem: Problem) -> Quantity | None:
        if problem.target.varies_given():
            return None
        if problem.target.space().vocab_size is None or (size := problem.target.support_size()) > 2**30:
            return None
        if size > len(problem.pool) and 3 * self.orders * pass_seconds(problem, size) > self.max_seconds:
            return None
        return Quantity.divergence(replay_support(problem).by_step["e_fact"].sum())

    def _sampled(self, problem: Problem) -> Quantity:
        batches = (problem.pool.batch(*span) for span in problem.pool.spans(problem.rows_per_batch))
        scored = (score(problem.target, problem.sampler, batch, problem.noise(batch)) for batch in batches)
        return Quantity.mean(np.concatenate([each.totals()["e_fact"] for each in scored]))
