"""The paper's inequalities, set against a run's measured values."""

import math
from collections.abc import Callable
from functools import cached_property

from harness.common.errors import Unavailable
from harness.estimators.contract import Problem
from harness.estimators.size_moments import SizeMoments, size_moments
from harness.results.quantity import UNSEEN, Quantity, combine_errors
from harness.results.result import Bound, Result
from harness.theory import bounds as theory

STANDARD_ERRORS = 4
"""Against an estimate, a bound holds unless it is exceeded by more than this many standard errors."""


def check_bounds(problem: Problem, result: Result) -> dict[str, Bound]:
    terms, sampler = _Terms(problem, result), problem.sampler
    planner = f"planner={sampler.planner.label()}"
    algorithm = sampler.outside_algorithm
    finite = None if problem.target.space().vocab_size else "the target is continuous, so log V is infinite"
    blind = None if sampler.planner.reads == "nothing" else f"{planner} looks at the sequence"
    uniform = None if sampler.planner.is_uniform_order() else f"{planner} is not a uniformly random order"
    geometric = None if sampler.schedule.geometric_rate() else "sizes are not geometric"
    table: dict[str, tuple[str, str | None, Callable[[], Quantity]]] = {
        "decomposition": ("kl <= e_learn + e_fact (Prop. 2)", algorithm, terms.decomposition),
        "worst_case": ("e_fact <= (N - E[K]) log V (Prop. 3)", algorithm or finite, terms.worst_case),
        "worst_case_dependence": (
            "e_fact <= (N - E[N / s_max]) D (Prop. 3)",
            algorithm or blind,
            terms.worst_case_dependence,
        ),
        "random_order": ("e_fact <= (E[s_max] - 1) D (Thm. 7)", algorithm or uniform, terms.random_order),
        "random_order_vocabulary": (
            "e_fact <= (E[s_max] - 1) log V (Thm. 7)",
            algorithm or uniform or finite,
            terms.random_order_vocabulary,
        ),
        "geometric_upper": (
            "e_fact <= D (1-p)/p (Prop. 9)",
            algorithm or uniform or geometric,
            terms.geometric_upper,
        ),
        "geometric_lower": (
            "e_fact >= D (1-p)/p - max increment ((1-p)/p)^2 (Prop. 9)",
            algorithm or uniform or geometric,
            terms.geometric_lower,
        ),
    }
    return {name: _check(result, *row) for name, row in table.items()}


def _check(result: Result, statement: str, objection: str | None, compute: Callable[[], Quantity]) -> Bound:
    quantity, relation = statement.split()[:2]
    side = "upper" if relation == "<=" else "lower"
    if objection:
        return Bound(statement, quantity, side, applies=False, reason=objection)
    try:
        bound = compute()
    except Unavailable as missing:
        return Bound(statement, quantity, side, applies=True, reason=str(missing))
    measured = result.metrics.get(quantity)
    spread = None if measured is None else combine_errors(measured.stderr, bound.stderr)
    if measured is None or spread is None:
        reason = (
            f"{quantity} is unavailable to compare with" if measured is None else "one sample gives no standard error"
        )
        return Bound(statement, quantity, side, True, bound.value, bound.stderr, reason=reason)
    smaller, larger = (measured.value, bound.value) if side == "upper" else (bound.value, measured.value)
    holds = smaller <= larger + STANDARD_ERRORS * spread + 1e-9 * max(1.0, abs(larger))
    if not holds and measured.kind == "estimate" and UNSEEN in measured.note:
        reason = f"every sample gave the same {quantity}, so its error is unknown"
        return Bound(statement, quantity, side, True, bound.value, bound.stderr, reason=reason)
    if measured.kind == "upper_bound":
        # An upper bound on the quantity can confirm the inequality, but cannot refute it or say how tight it is.
        return Bound(
            statement,
            quantity,
            side,
            True,
            bound.value,
            bound.stderr,
            holds or None,
            reason=f"only an upper bound on {quantity} is known",
        )
    tightness = smaller / larger if 1e-12 < larger < math.inf else None
    return Bound(statement, quantity, side, True, bound.value, bound.stderr, holds, tightness)


class _Terms:
    """The right-hand sides. Each raises Unavailable if an ingredient is missing."""

    def __init__(self, problem: Problem, result: Result) -> None:
        self.problem, self.result = problem, result
        self.vocab_size = problem.target.space().vocab_size or 0
        self.rate = problem.sampler.schedule.geometric_rate() or 0.0

    def decomposition(self) -> Quantity:
        return self._metric("kl_joint")

    def worst_case(self) -> Quantity:
        steps, lengths = self._metric("steps"), self.problem.pool.lengths
        spread = steps.stderr if self.problem.length else combine_errors(steps.stderr, Quantity.mean(lengths).stderr)
        # The bound is linear in N - K, so unequal lengths move into the number of steps.
        longest = int(lengths.max())
        shifted = Quantity(min(longest, steps.value + longest - float(lengths.mean())), spread)
        value = theory.worst_case(longest, shifted.value, self.vocab_size)
        return _product(value, longest - shifted.value, shifted, Quantity.exact(math.log(self.vocab_size)))

    def worst_case_dependence(self) -> Quantity:
        dependence, length = self._metric("dependence"), self.problem.length
        assert length is not None
        ratio = self._moments.length_over_largest
        return _product(
            theory.worst_case_dependence(length, min(ratio.value, length), dependence.value),
            length - ratio.value,
            ratio,
            dependence,
        )

    def random_order(self) -> Quantity:
        dependence = self._metric("dependence")
        largest = self._moments.largest
        return _product(
            theory.random_order(max(largest.value, 1.0), dependence.value),
            largest.value - 1,
            largest,
            dependence,
        )

    def random_order_vocabulary(self) -> Quantity:
        largest = self._moments.largest
        value = theory.random_order_vocabulary(max(largest.value, 1.0), self.vocab_size)
        return _product(value, largest.value - 1, largest, Quantity.exact(math.log(self.vocab_size)))

    def geometric_upper(self) -> Quantity:
        dependence = self._metric("dependence")
        value = theory.geometric_upper(self.rate, dependence.value)
        return _product(value, 1 / self.rate - 1, Quantity.exact(self.rate), dependence)

    def geometric_lower(self) -> Quantity:
        return Quantity.exact(theory.geometric_lower(self.rate, self.problem.exact_profile().values))

    @cached_property
    def _moments(self) -> SizeMoments:
        return size_moments(self.problem)

    def _metric(self, name: str) -> Quantity:
        if name not in self.result.metrics:
            raise Unavailable(f"needs {name}, which is unavailable")
        return self.result.metrics[name]


def _product(value: float, factor: float, factor_source: Quantity, other: Quantity) -> Quantity:
    """`value` = factor x other, with the standard error that independent errors in the two give it."""
    return Quantity(
        value, combine_errors(factor_source.scaled(abs(other.value)).stderr, other.scaled(abs(factor)).stderr)
    )
