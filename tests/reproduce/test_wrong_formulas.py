"""Each formula is replaced by a wrong one, which the checks of its result must catch."""

import numpy as np
import pytest

from harness.estimators.exact.pushforward import PushForward
from harness.reproduce import (
    decomposition,
    gaussian,
    limits,
    optimal_sizes,
    profiles,
    random_order,
    worst_case,
)
from harness.reproduce.claims import Check
from harness.reproduce.suite import GROUPS
from harness.theory import bounds, closed_forms, optimal, profile, scaling, sizes

# A group, a formula that it reads, and the check that fails when that is 2% too small, and 2% too large.
SCALED = [
    (worst_case.proposition_3, bounds, "worst_case", "vocabulary", None),
    (worst_case.proposition_3, bounds, "worst_case_dependence", "dependence", None),
    (worst_case.lemma_4, bounds, "worst_case", "vocabulary", "vocabulary"),
    (worst_case.lemma_4, bounds, "worst_case_dependence", "dependence", "dependence"),
    (profiles.lemma_5, profile, "dependence", "dependence", "dependence"),
    (profiles.lemma_6, profile, "factorization_error", "markov", "table"),
    (profiles.lemma_6, profile, "weighted_error", "random_sizes", None),
    (profiles.lemma_8, profile, "error_from_increments", "increments", "increments"),
    (random_order.theorem_7, bounds, "random_order", "dependence", "dependence_attained"),
    (random_order.theorem_7, bounds, "random_order_vocabulary", "vocabulary", "vocabulary_attained"),
    (random_order.proposition_9, bounds, "geometric_upper", "upper", "upper_attained"),
    (random_order.proposition_9, bounds, "geometric_lower", "lower_attained", "lower"),
    (random_order.proposition_9, bounds, "geometric_exact", "exact", None),
    (random_order.fixed_orders, bounds, "fixed_order_threshold", "tail", "threshold_attained"),
    (optimal_sizes.proposition_10, bounds, "next_size_interval", "upper", "lower"),
    (limits.theorem_12, scaling, "schedule_constant", "gaussian", "blocks"),
    (limits.theorem_12, scaling, "increment_density", "blocks", None),
    (limits.proposition_13, scaling, "optimal_gain", "value", "optimal"),
    (limits.theorem_15, scaling, "bounded_limit", "uniform", "cosine"),
    (gaussian.finite_gaussian, closed_forms, "gaussian_profile", "profile", None),
    (gaussian.finite_gaussian, gaussian, "printed_dependence", "dependence", None),
    (gaussian.gaussian_limit, gaussian, "limiting_dependence", "dependence_limit", None),
    (gaussian.gaussian_limit, gaussian, "limiting_error", "error", None),
]


def uniform(values, steps):
    return sizes.uniform_sizes(len(values), steps)


def ending_levels(values, counts):
    """Lemma 6 with f read at the end of each step."""
    return float(np.sum(values) - np.dot(counts, np.asarray(values)[np.cumsum(counts) - 1]))


# A group, a formula, its replacement, and the checks that fail.
REPLACED = [
    (decomposition.lemma_1, decomposition, "joint_step", decomposition.factorized_step, "confidence threshold noisy"),
    (decomposition.proposition_2, PushForward, "_surprisal", lambda self, paths: 0.0, "joint"),
    (profiles.lemma_6_sampled, profile, "factorization_error", ending_levels, "markov_sampled gaussian_sampled"),
    (optimal_sizes.finite_problem, optimal, "optimal_sizes", uniform, "optimal"),
    (optimal_sizes.proposition_10, bounds, "next_size_interval", lambda *_: (0, 99), "attained"),
    (limits.proposition_13, scaling, "optimal_curve", lambda g: lambda t: t, "curve"),
    (limits.proposition_13, sizes, "square_root_sizes", uniform, "square_root"),
    (limits.theorem_15, scaling, "quantised_square", lambda u, size: u**2, "uniform cosine"),
    (gaussian.gaussian_limit, scaling, "gaussian_density", lambda xi: lambda u: 1 / (1 + xi * u), "density"),
    (gaussian.gaussian_limit, sizes, "exponential_curve", lambda t, xi: t**2, "curve error"),
]


def assert_caught(group, names):
    """Stops at the last of the named checks, which spares the rest of the group and its figures."""
    waiting = set(names.split())
    for check in group(0):
        if isinstance(check, Check) and not check.passed:
            waiting.discard(check.key.split("_", 2 + check.result.count("."))[-1])
        if not waiting:
            return
    pytest.fail(f"{sorted(waiting)} did not fail")


@pytest.mark.parametrize(
    ("group", "module", "formula", "factor", "name"),
    [
        pytest.param(group, module, formula, factor, name, id=f"{group.__name__}-{formula}-{factor}")
        for group, module, formula, *names in SCALED
        for factor, name in zip((0.98, 1.02), names, strict=True)
        if name
    ],
)
def test_a_wrong_constant_is_caught(monkeypatch, group, module, formula, factor, name):
    right = getattr(module, formula)
    monkeypatch.setattr(module, formula, lambda *args, **options: np.multiply(factor, right(*args, **options)))
    assert_caught(group, name)


@pytest.mark.parametrize(
    ("group", "module", "formula", "wrong", "names"),
    REPLACED,
    ids=[f"{row[0].__name__}-{row[2]}" for row in REPLACED],
)
def test_a_wrong_formula_is_caught(monkeypatch, group, module, formula, wrong, names):
    monkeypatch.setattr(module, formula, wrong)
    assert_caught(group, names)


def test_every_group_meets_a_wrong_formula():
    assert {row[0] for row in SCALED + REPLACED} == set(GROUPS)
