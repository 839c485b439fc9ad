import itertools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import harness
from harness.common.errors import Unavailable
from tests import brute
from tests.support import REFERENCE, REFERENCE_TABLE, keywords, table

METRICS = ("kl", "kl_joint", "e_learn", "e_fact", "tv", "nll", "steps", "outside_support")


@pytest.mark.parametrize("case", REFERENCE["table"]["cases"], ids=lambda case: case["overrides"])
def test_reference_table(case):
    result = harness.evaluate(REFERENCE_TABLE, estimator="exact", **keywords(case["overrides"]))
    for name in case.keys() - {"overrides"}:
        assert result[name].value == pytest.approx(case[name], abs=1e-8)
        assert result[name].kind == "exact"


def test_reference_markov_chain():
    case = REFERENCE["markov"]
    result = harness.evaluate(**keywords(case["overrides"]))
    for name in case.keys() - {"overrides"}:
        assert result[name] == harness.Quantity(pytest.approx(case[name], abs=1e-8), 0.0, "exact")


def binomial(fractions):
    def law(step, masked):
        chance = (fractions[step + 1] - fractions[step]) / (1 - fractions[step])
        return [(s, math.comb(masked, s) * chance**s * (1 - chance) ** (masked - s)) for s in range(masked + 1)]

    return law


def confidence(position, law):
    return law.max()


def threshold(step, laws):
    scores = {i: law.max() for i, law in laws.items()}
    return [(tuple({i for i in laws if scores[i] >= 0.7} | set(brute.best(scores, 1))), 1.0)]


def factor(step, laws):
    scores = {i: law.max() for i, law in laws.items()}
    order = brute.best(scores, len(scores))
    return [(order[: max([1, *(r for r, i in enumerate(order, 1) if (r + 1) * (1 - scores[i]) <= 1.2)])], 1.0)]


def in_blocks(planner):
    return lambda step, laws: planner(step, {i: law for i, law in laws.items() if i // 3 == min(laws) // 3})


SAMPLERS = {
    "planner=random steps=2": brute.random_order(lambda step, masked: [(2, 1.0)]),
    "planner=random schedule=binomial steps=3": brute.random_order(binomial([0, 1 / 3, 2 / 3, 1])),
    "planner=random schedule=binomial schedule.noise=cosine_md4 steps=2": brute.random_order(
        binomial([0, 1 - math.sin(math.pi / 4), 1])
    ),
    "planner=random schedule=binomial schedule.noise=cosine_mdlm steps=2": brute.random_order(
        binomial([0, math.cos(math.pi / 4), 1])
    ),
    "planner=confidence steps=3": brute.by_score(confidence, [2, 1, 1]),
    "planner=margin steps=2": brute.by_score(lambda i, law: np.diff(np.sort(law))[-1], [2, 2]),
    "planner=entropy steps=2": brute.by_score(lambda i, law: -brute.entropy(law), [2, 2]),
    "planner=confidence planner.score_noise=0.2 steps=2": brute.gumbel(confidence, [2, 2], 0.2),
    "planner=left_to_right planner.score_noise=1.5 steps=2": brute.gumbel(lambda i, law: -i, [2, 2], 1.5),
    "planner=confidence schedule=binomial steps=2": lambda step, laws: [
        (brute.best({i: law.max() for i, law in laws.items()}, size), chance)
        for size, chance in binomial([0, 0.5, 1])(step, len(laws))
        if chance
    ],
    "planner=threshold planner.tau=0.7": threshold,
    "planner=factor planner.f=1.2": factor,
    "planner=threshold planner.tau=0.7 planner.block_length=3": in_blocks(threshold),
    "planner=confidence planner.block_length=3 steps=3": in_blocks(brute.by_score(confidence, [2, 1, 1])),
    "planner=random planner.block_length=3 steps=3": in_blocks(
        brute.random_order(lambda step, masked: [([2, 1, 1][step], 1.0)])
    ),
    "planner=fixed_order planner.partition=[[3],[0,2,1]]": lambda step, laws: [([(3,), (0, 1, 2)][step], 1.0)],
}


@pytest.mark.parametrize("overrides", SAMPLERS)
@pytest.mark.parametrize(("temperature", "zeros"), [(1.0, 0.0), (0.7, 0.3)])
def test_matches_brute_force(overrides, temperature, zeros):
    weights = brute.random_table(3, 4, 2, zeros)
    denoiser = {"name": "tempered", "temperature": temperature} if zeros else "exact"
    result = harness.evaluate(table(weights), denoiser=denoiser, estimator="exact", **keywords(overrides))
    expected = brute.evaluate(weights, SAMPLERS[overrides], temperature)
    assert {name: result[name].value for name in METRICS} == pytest.approx(
        {name: expected[name] for name in METRICS}, abs=1e-10
    )
    for name in ("e_learn", "e_fact", "nll"):
        assert sum(result.curves[name]["values"]) == pytest.approx(expected[name], abs=1e-10)


@pytest.mark.parametrize(
    ("planner", "rule"),
    [
        ("random", brute.random_order(lambda step, masked: [([2, 1][step], 1.0)])),
        ("confidence", brute.by_score(confidence, [2, 1])),
    ],
)
def test_given_positions_condition_everything(planner, rule):
    weights = brute.random_table(5, 5, 2, zeros=0.2)
    result = harness.evaluate(
        table(weights), planner=planner, denoiser="tempered", steps=2, given={"prefix": 1, "positions": [3]}
    )
    expected = brute.evaluate(weights, rule, 2.0, given=(0, 3))
    assert {name: result[name].value for name in METRICS} == pytest.approx(
        {name: expected[name] for name in METRICS}, abs=1e-10
    )
    assert result.sizes == [2, 1]
    assert all(bound.holds is not False for bound in result.bounds.values())


tables = st.builds(
    brute.random_table,
    st.integers(0, 10**6),
    st.integers(1, 5),
    st.integers(2, 3),
    st.sampled_from([0.0, 0.5]),
)
planners = st.sampled_from(["random", "left_to_right", "confidence", "margin", "entropy", "halton", "fixed_order"])
schedules = st.sampled_from(["uniform", "cosine", "binomial", "geometric", "optimal"])


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(tables, planners)
def test_lemma_1_one_true_conditional_a_step_is_exact(weights, planner):
    result = harness.evaluate(table(weights), planner=planner, steps=weights.ndim, estimator="exact", examples=0)
    assert [result[name].value for name in ("kl", "tv", "e_fact")] == pytest.approx([0, 0, 0], abs=1e-12)


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(tables, planners, schedules, st.integers(1, 4), st.sampled_from([0.5, 1.0, 3.0]))
def test_every_bound_that_applies_holds(weights, planner, schedule, steps, temperature):
    denoiser = {"name": "tempered", "temperature": temperature}
    result = harness.evaluate(
        table(weights),
        planner=planner,
        schedule=schedule,
        steps=steps,
        denoiser=denoiser,
        estimator="exact",
        examples=0,
    )
    applying = {name for name, bound in result.bounds.items() if bound.applies}
    expected = {"decomposition", "worst_case"}
    if planner in ("random", "left_to_right", "halton", "fixed_order"):
        expected.add("worst_case_dependence")
    if planner == "random":
        expected |= {"random_order", "random_order_vocabulary"}
        expected |= {"geometric_upper", "geometric_lower"} if schedule == "geometric" else set()
    assert applying == expected
    assert all(result.bounds[name].holds is True for name in applying)
    assert all(bound.holds is None and bound.reason for bound in result.bounds.values() if not bound.applies)
    assert 2 * result["tv"].value ** 2 <= result["kl"].value + 1e-12


def test_bound_values_for_random_sizes_match_enumeration():
    p, length = 0.4, 4
    partitions = [
        sizes for k in range(1, 5) for sizes in itertools.product(range(1, 5), repeat=k) if sum(sizes) == length
    ]
    chances = [p ** (len(sizes) - 1) * (1 - p) ** (length - len(sizes)) for sizes in partitions]
    largest = np.array([max(sizes) for sizes in partitions])
    profile = REFERENCE["table"]["profile"]
    dependence = profile[-1] - profile[0]
    result = harness.evaluate(REFERENCE_TABLE, schedule={"name": "geometric", "p": p})
    assert {name: bound.value for name, bound in result.bounds.items()} == pytest.approx(
        {
            "decomposition": 0.2747818271,
            "worst_case": (length - 2.2) * math.log(3),
            "worst_case_dependence": (length - chances @ (length / largest)) * dependence,
            "random_order": (chances @ largest - 1) * dependence,
            "random_order_vocabulary": (chances @ largest - 1) * math.log(3),
            "geometric_upper": 1.5 * dependence,
            "geometric_lower": 1.5 * dependence - 1.5**2 * np.diff(profile).max(),
        }
    )


def test_blocks_meet_both_worst_case_bounds_with_equality():
    result = harness.evaluate(
        {"name": "blocks", "length": 12, "block_size": 3, "vocab_size": 3}, planner="left_to_right", steps=4
    )
    assert result["e_fact"].value == pytest.approx(8 * math.log(3))
    assert [result.bounds[name].tightness for name in ("worst_case", "worst_case_dependence")] == pytest.approx([1, 1])


def test_a_violated_bound_is_reported(monkeypatch):
    monkeypatch.setattr("harness.theory.bounds.random_order", lambda largest, dependence: 0.1 * dependence)
    assert harness.evaluate(REFERENCE_TABLE, steps=2).bounds["random_order"].holds is False


@pytest.mark.parametrize("planner", ["random", "confidence"])
@pytest.mark.parametrize("estimator", ["exact", "monte_carlo"])
def test_infinite_kl_is_infinite(planner, estimator, tmp_path):
    result = harness.evaluate(
        REFERENCE_TABLE, planner=planner, estimator=estimator, steps=2, tokens={"top_k": 1}, samples=64
    )
    assert [result[name].value for name in ("kl", "kl_joint", "e_learn", "nll")] == [math.inf] * 4
    assert math.isfinite(result["e_fact"].value)
    assert result.to_dict()["metrics"]["kl"]["value"] == "inf"
    assert harness.Result.load(result.save(tmp_path)).metrics == result.metrics


def test_a_tiny_probability_does_not_pass_for_zero():
    bits = np.einsum("i,j,k->ijk", *[[0.9, 0.1]] * 3)
    result = harness.evaluate(table(bits), denoiser={"name": "tempered", "temperature": 0.001}, steps=2)
    assert result["kl"].value == pytest.approx(3 * (0.1 * 1000 * math.log(9) - brute.entropy([0.9, 0.1])))


@pytest.mark.parametrize(
    ("overrides", "reason"),
    [
        ("target=markov target.length=256", r"2\^256 sequences"),
        ("target=markov target.length=24 steps=4", r"3\^24 partial states"),
        ("target=permutation target.length=30 planner=confidence", "sequences"),
        ("target=gaussian", "continuous"),
    ],
)
def test_too_large_is_refused_with_the_alternative(overrides, reason):
    with pytest.raises(Unavailable, match=f"{reason}.*monte_carlo"):
        harness.evaluate(estimator="exact", **keywords(overrides))


def test_steps_above_the_length_take_one_token_a_step():
    result = harness.evaluate(REFERENCE_TABLE, steps=9)
    assert (result.sizes, result["steps"].value, result["kl"].value) == ([1] * 4, 4, 0)
    assert any("one token a step" in notice for notice in result.notices)
