import math

import numpy as np
import pytest
from scipy import stats

import harness
from harness.results.quantity import Quantity, difference
from harness.results.true_error import true_error
from tests.support import FIXTURES


def test_symmetric_samples_get_students_interval():
    values = np.array([1.0, 2, 3, 4, 5])
    assert Quantity.mean(values).interval(0.9) == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval(0.9))


def test_unpaired_differences_are_welchs():
    first, second = np.array([1.0, 2, 3]), np.array([0.0, 4, 8, 12, 16])
    expected = stats.ttest_ind(first, second, equal_var=False).confidence_interval()
    assert difference(Quantity.mean(first), Quantity.mean(second)).interval() == pytest.approx(expected)


def test_skewed_samples_are_covered_more_often_than_by_students_t():
    means = [Quantity.mean(row) for row in np.random.default_rng(0).gamma(0.2, 5, (2000, 32))]
    plain = np.mean([abs(each.value - 1) < stats.t.ppf(0.975, 31) * each.stderr for each in means])
    assert plain < 0.9 < 0.93 < np.mean([each.interval()[0] < 1 < each.interval()[1] for each in means])


def test_equal_samples_allow_for_an_outcome_that_was_missed():
    assert Quantity.mean(np.zeros(100)).interval()[1] == pytest.approx(stats.beta.ppf(0.95, 1, 100), rel=0.02)


def test_the_interval_survives_storing(tmp_path):
    result = harness.evaluate(
        {"name": "mixture", "length": 20}, steps=4, samples=200, estimator={"name": "auto", "replays": 8}
    )
    error, loaded = true_error(result), true_error(harness.Result.load(result.save(tmp_path)))
    assert loaded.describe() == error.describe() == result.details["true_error"]
    assert loaded.high.scores.mean() == pytest.approx(result["kl"].value)
    assert error.low.quantity.value < error.high.quantity.value < result["kl_joint"].value


def test_results_of_the_first_release_have_one_too():
    result = harness.Result.load(FIXTURES / "format_1" / "sweep" / "1")
    error = true_error(result)
    assert (error.is_point, error.high.quantity.value) == (True, result["kl"].value)
    assert error.high.quantity.dof == len(result.per_sample["id"]) - 1


def test_the_tightest_bound_is_used_on_real_data():
    bounds = {"nll": Quantity(12.0, 0.1, "upper_bound"), "nll_marginal": Quantity(11.0, 0.1, "upper_bound")}
    error = true_error(harness.Result(bounds))
    assert (error.metric, error.low.quantity.value, error.high.quantity.value) == ("nll", 0, 11)
    assert true_error(harness.Result({"diversity": Quantity(0.5, 0.1, "estimate")})) is None


def test_greedy_runs_say_why_they_are_infinite():
    error = true_error(
        harness.evaluate({"name": "markov", "length": 4}, tokens={"temperature": 0}, planner="confidence")
    )
    assert error.interval() == (math.inf, math.inf)
    assert "greedy" in error.why_infinite
    assert "estimator=generate" in error.why_infinite
