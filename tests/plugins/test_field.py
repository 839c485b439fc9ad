import itertools
import math
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import harness
from tests import brute
from tests.support import REFERENCE_TABLE, assert_follows, assert_within_error, keywords, table


def order_of(overrides, length):
    return harness.sample({"name": "markov", "length": length}, samples=1, **keywords(overrides))[0]["order"]


@pytest.mark.parametrize(
    ("overrides", "expected"),
    [
        ("planner=dilated", [0, 2, 1, 2, 0, 2, 1, 2]),
        ("planner=dilated", [0, 2, 1, 2, 0]),
        ("planner=dilated planner.block_length=4", [0, 1, 0, 1, 2, 3, 2, 3, 4, 4]),
        ("planner=dilated given.prefix=1", [-1, 0, 1, 0, 1]),
        ("planner=halton steps=8", [0, 4, 2, 6, 1, 5, 3, 7]),
        ("planner=halton steps=6", [0, 2, 4, 1, 3, 5]),
        ("planner=fixed_order planner.order=[2,0,3,1] steps=2", [0, 1, 0, 1]),
        ("planner=left_to_right planner.block_length=4 steps=5", [0, 0, 1, 1, 2, 2, 3, 3, 4, 4]),
        ("planner=confidence steps=1", [0]),
    ],
)
def test_orders(overrides, expected):
    assert order_of(overrides, len(expected)) == expected


def test_fixed_order_depends_on_its_own_seed_alone():
    orders = [
        order_of(f"planner=fixed_order steps=12 {overrides}", 12)
        for overrides in ("seed=0", "seed=1", "planner.seed=1")
    ]
    assert orders[0] == orders[1] != orders[2]


def draws(weights, state, positions):
    """Every joint draw at `positions`, each given the other known positions: (tokens, their probabilities)."""
    laws = [brute.conditional(weights, state, i) for i in positions]
    for tokens in itertools.product(range(len(weights)), repeat=len(positions)):
        chances = [law[token] for law, token in zip(laws, tokens, strict=True)]
        if all(chances):
            yield dict(zip(positions, tokens, strict=True)), dict(zip(positions, chances, strict=True))


def path_planning(weights, cuts, eta):
    def transition(step, state):
        for tokens, chances in draws(weights, state, range(len(state))):
            kept = brute.best(
                {i: math.log(p) * (1 if state[i] is None else eta) for i, p in chances.items()}, cuts[step]
            )
            after = tuple(None if i not in kept else tokens[i] if old is None else old for i, old in enumerate(state))
            yield after, math.prod(chances.values())

    return transition


def remasking(weights, steps, eta):
    def transition(step, state):
        before, after = step / steps, (step + 1) / steps
        sigma = min(eta, (1 - after) / before) if step else 0
        reveal = 1 if step == steps - 1 else (after - (1 - sigma) * before) / (1 - before)
        options = [
            [(None, sigma), (token, 1 - sigma)]
            if token is not None
            else [(None, 1 - reveal), *enumerate(reveal * brute.conditional(weights, state, i))]
            for i, token in enumerate(state)
        ]
        for outcome in itertools.product(*options):
            yield tuple(token for token, _ in outcome), math.prod(chance for _, chance in outcome)

    return transition


def maskgit(weights, sizes, noise):
    def transition(step, state):
        scale = noise * (1 - (step + 1) / len(sizes)) or 1
        for tokens, chances in draws(weights, state, [i for i, token in enumerate(state) if token is None]):
            for kept, chance in brute.gumbel(lambda i, p: math.log(p), sizes, scale)(step, chances):
                yield brute.put(state, kept, [tokens[i] for i in kept]), chance * math.prod(chances.values())

    return transition


@pytest.mark.parametrize("zeros", [0.0, 0.3])
@pytest.mark.parametrize(
    ("overrides", "steps", "make"),
    [
        ("planner=p2 planner.eta=1.7", 3, lambda weights: path_planning(weights, [2, 3, 4], 1.7)),
        ("planner=remdm planner.eta=0.3", 5, lambda weights: remasking(weights, 5, 0.3)),
        (
            "planner=sampled_confidence planner.score_noise=2",
            3,
            lambda weights: maskgit(weights, [2, 1, 1], 2),
        ),
    ],
)
def test_planners_outside_the_theorem(overrides, steps, make, zeros):
    weights = brute.random_table(7, 4, 2, zeros)
    law, config = brute.chain_law(weights, make(weights), steps), keywords(overrides) | {"steps": steps}
    exact = harness.evaluate(table(weights), estimator="exact", **config)
    for name, value in brute.distances(weights, law).items():
        assert exact[name].value == pytest.approx(value, abs=1e-10)
    assert_follows([each["tokens"] for each in harness.sample(table(weights), samples=6000, **config)], law)
    sampled = harness.evaluate(table(weights), estimator="monte_carlo", samples=4000, **config)
    for name in ("sample_log_prob", "outside_support", "steps", "calls"):
        assert_within_error(sampled[name], exact[name].value)
    marginals = [law.sum(tuple(set(range(4)) - {i})) for i in range(4)]
    assert_within_error(sampled["diversity"], np.mean([1 - (marginal**2).sum() for marginal in marginals]))
    assert sampled["kl_lower"].value <= exact["kl"].value + 3 * sampled["kl_lower"].stderr
    for result in (exact, sampled):
        assert all("not applicable" in result.unavailable[name] for name in ("e_learn", "e_fact", "kl_joint"))
        assert ("nll" in result.metrics) == ("sampled_confidence" in overrides)
        assert not any(bound.applies for bound in result.bounds.values())


def test_sampled_confidence_is_biased_on_independent_bits():
    result = harness.evaluate(table(np.outer([0.3, 0.7], [0.3, 0.7])), planner="sampled_confidence", steps=2)
    assert [result["kl"].value, result["regret"].value] == pytest.approx([0.0871] * 2, abs=5e-5)


def test_remdm_without_remasking_is_the_binomial_sampler():
    remdm = harness.evaluate(REFERENCE_TABLE, planner={"name": "remdm", "eta": 0}, steps=3)
    assert remdm["kl"].value == pytest.approx(
        harness.evaluate(REFERENCE_TABLE, schedule="binomial", steps=3)["kl"].value
    )


def test_klass_matches_a_plain_replay():
    weights, tau, epsilon = brute.random_table(11, 6, 2), 0.55, 0.08
    nll = steps = 0.0
    for x in np.ndindex(weights.shape):
        state, past = (None,) * 6, []
        while None in state:
            past.insert(0, {i: brute.conditional(weights, state, i) for i in range(6) if state[i] is None})
            moves = {
                i: [(now[i] * np.log(now[i] / before[i])).sum() for now, before in itertools.pairwise(past[:3])]
                for i in past[0]
            }
            stable = [i for i, law in past[0].items() if len(past) > 2 and law.max() > tau and max(moves[i]) < epsilon]
            chosen = stable or brute.best({i: law.max() for i, law in past[0].items()}, 1)
            nll -= weights[x] * sum(math.log(past[0][i][x[i]]) for i in chosen)
            steps += weights[x]
            state = brute.put(state, chosen, [x[i] for i in chosen])
    result = harness.evaluate(table(weights), planner={"name": "klass", "tau": tau, "epsilon": epsilon}, steps=6)
    assert steps < 5.9
    assert (result["nll"].value, result["steps"].value) == pytest.approx((nll, steps))


def least_nll(weights, steps, temperature):
    @cache
    def cost(state, left):
        masked = [i for i, token in enumerate(state) if token is None]
        if not masked or not brute.marginal(weights, state):
            return 0.0
        options = (
            [masked]
            if left == 1
            else [z for size in range(1, len(masked) + 1) for z in itertools.combinations(masked, size)]
        )
        return min(
            sum(
                cost(after, left - 1)
                - brute.marginal(weights, after)
                * sum(math.log(brute.conditional(weights, state, i, temperature)[after[i]]) for i in z)
                for tokens in itertools.product(range(len(weights)), repeat=len(z))
                if brute.marginal(weights, after := brute.put(state, z, tokens))
            )
            for z in options
        )

    return cost((None,) * weights.ndim, steps)


@pytest.mark.parametrize(
    ("length", "vocab_size", "steps", "temperature"),
    [(4, 2, 1, 1), (4, 3, 2, 1), (5, 2, 3, 0.5), (3, 2, 5, 0.3)],
)
def test_the_oracle_is_the_minimum_over_all_policies(length, vocab_size, steps, temperature):
    weights = brute.random_table(length, length, vocab_size, zeros=0.2)
    config = {"steps": steps, "denoiser": {"name": "tempered", "temperature": temperature}}
    oracle, other = (harness.evaluate(table(weights), planner=name, **config) for name in ("oracle", "margin"))
    assert oracle["kl"].value == pytest.approx(
        least_nll(weights, steps, temperature) - brute.entropy(weights), abs=1e-10
    )
    assert oracle["regret"].value == pytest.approx(0, abs=1e-10)
    assert other["regret"].value == pytest.approx(other["kl"].value - oracle["kl"].value, abs=1e-10)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    st.builds(
        brute.random_table,
        st.integers(0, 10**6),
        st.integers(2, 5),
        st.integers(2, 3),
        st.sampled_from([0.0, 0.5]),
    ),
    st.sampled_from(["left_to_right", "confidence", "margin", "entropy", "halton", "fixed_order"]),
    st.sampled_from(["uniform", "cosine", "optimal"]),
    st.sampled_from(["exact", "tempered"]),
    st.integers(1, 4),
)
def test_no_deterministic_planner_beats_the_oracle(weights, planner, schedule, denoiser, steps):
    config = {"denoiser": denoiser, "steps": steps, "examples": 0}
    oracle = harness.evaluate(table(weights), planner="oracle", **config)
    assert oracle["steps"].value <= steps + 1e-9
    assert (
        oracle["kl"].value
        <= harness.evaluate(table(weights), planner=planner, schedule=schedule, **config)["kl"].value + 1e-10
    )


def test_the_oracle_refuses_a_large_target():
    with pytest.raises(harness.HarnessError, match=r"4\^32 entries"):
        harness.evaluate(planner="oracle")


@pytest.mark.parametrize("planner", ["threshold", "factor", "entropy_bounded"])
def test_match_steps_tunes_the_knob_to_the_budget(planner):
    weights = brute.random_table(0, 7, 2)
    result = harness.evaluate(table(weights), planner=planner, steps=4, match_steps=True)
    assert 3.7 < result["calls"].value <= 4
    assert harness.evaluate(table(weights), planner=result.config["planner"])["kl"] == result["kl"]


def test_a_planner_that_stops_early_is_set_against_the_oracle_at_the_whole_budget():
    config = {"target": {"name": "parity", "length": 5}, "planner": {"name": "threshold", "tau": 0.5}, "steps": 3}
    matched, free = harness.evaluate(match_steps=True, **config), harness.evaluate(**config)
    assert (matched["regret"].value, matched.details["regret_steps"]) == (pytest.approx(math.log(2)), 3)
    assert (free["regret"].value, free.details["regret_steps"]) == (0, 1)
