import itertools
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import harness
from harness.core.lattice import Lattice
from harness.core.state import State
from harness.sampling.noise import Noise
from tests import brute
from tests.support import REFERENCE, assert_follows, assert_within_error, keywords

CHAIN = np.array([[0.5, 0.5, 0.0], [0.0, 0.2, 0.8], [0.6, 0.1, 0.3]])
EMISSION = np.array([[1.0, 0.0], [0.3, 0.7], [0.0, 1.0]])
STATIONARY = np.linalg.matrix_power(CHAIN, 500)[0]
PRODUCTS = np.random.default_rng(0).dirichlet([1, 1, 1], (2, 3))
RECORDS = ["abca", "abcc", "cbaa", "abca", "bbbb"]


def chain(x):
    return STATIONARY[x[0]] * math.prod(CHAIN[a, b] for a, b in itertools.pairwise(x))


def hidden_chain(x):
    return sum(chain(h) * math.prod(EMISSION[h, x]) for h in itertools.product(range(3), repeat=len(x)))


def on_a_line(x):
    return all((x[0] + i * (x[1] - x[0])) % 5 == x[i] for i in range(4))


TARGETS = {
    "markov": ({"length": 4, "transition": CHAIN}, chain),
    "hmm": ({"length": 4, "transition": CHAIN, "emission": EMISSION}, hidden_chain),
    "mixture": (
        {"probabilities": PRODUCTS, "weights": [0.3, 0.7]},
        lambda x: [0.3, 0.7] @ PRODUCTS[:, range(3), x].prod(1),
    ),
    "blocks": ({"length": 5, "block_size": 2, "vocab_size": 3}, lambda x: x[0] == x[1] and x[2] == x[3]),
    "parity": ({"length": 4, "vocab_size": 3}, lambda x: sum(x) % 3 == 0),
    "reed_solomon": ({"length": 4, "vocab_size": 5, "dimension": 2}, on_a_line),
    "permutation": ({"length": 4}, lambda x: len(set(x)) == 4),
    "empirical": ({"data": "records.txt"}, lambda x: RECORDS.count("".join("abc"[token] for token in x))),
    "table": ({"weights": brute.random_table(0, 3, 3, 0.4)}, lambda x: brute.random_table(0, 3, 3, 0.4)[x]),
}


@pytest.fixture(params=[*TARGETS, "large table"])
def case(request, monkeypatch):
    """A target, and its table built from the definition."""
    Path("records.txt").write_text("\n".join(RECORDS))
    name = request.param.split()[-1]
    options, weight = TARGETS[name]
    target = harness.make("target", name, **options)
    if request.param == "large table":
        monkeypatch.setattr("harness.targets.table.PROFILE_STATES", 0)
    length, vocab_size = target.shape
    table = np.array([weight(x) for x in np.ndindex(*[vocab_size] * length)], dtype=float).reshape(
        [vocab_size] * length
    )
    return target, table / table.sum()


def test_marginals_and_conditionals_in_every_context(case):
    target, table = case
    lattice = Lattice(*target.shape)
    state = lattice.decode(torch.arange(lattice.size))
    contexts = [tuple(None if token < 0 else token for token in row) for row in state.tokens.tolist()]
    marginals = target.log_marginal(state.tokens.clamp(min=0), state.known).exp().numpy()
    np.testing.assert_allclose(marginals, [brute.marginal(table, context) for context in contexts], atol=1e-13)
    expected = [
        brute.conditional(table, context, i) for context in contexts for i, token in enumerate(context) if token is None
    ]
    np.testing.assert_allclose(target.conditionals(state, state.masked).log_probs().exp(), expected, atol=1e-12)


def test_draws_support_and_profile(case):
    target, table = case
    assert_follows(target.draw(Noise(0, np.arange(4000))).tolist(), table)
    listed = [tuple(row) for row in target.support(torch.arange(target.support_size())).tolist()]
    assert len(set(listed)) == len(listed)
    assert sum(table[x] for x in listed) == pytest.approx(1)
    assert not target.has_full_support() or table.all()
    axes = range(table.ndim)
    entropies = [
        np.mean([brute.entropy(table.sum(gone)) for gone in itertools.combinations(axes, table.ndim - i)])
        for i in range(table.ndim + 1)
    ]
    np.testing.assert_allclose(target.profile(), -np.diff(entropies), atol=1e-12)


@pytest.mark.parametrize("name", ["markov", "blocks", "parity", "reed_solomon", "permutation", "gaussian"])
def test_the_loop_agrees_with_the_closed_form_at_length(name):
    config = {"target": {"name": name, "length": 200}, "steps": 7, "samples": 60, "examples": 0}
    sampled = harness.evaluate(estimator={"name": "monte_carlo", "replays": 1}, **config)
    assert_within_error(sampled["e_fact"], harness.evaluate(estimator="profile", **config)["e_fact"].value)


@pytest.mark.parametrize("name", ["hmm", "mixture"])
def test_the_chain_rule_holds_at_length(name):
    result = harness.evaluate({"name": name, "length": 150}, planner="entropy", steps=150, samples=4, examples=0)
    assert result.per_sample["kl_joint"] == pytest.approx(np.zeros(4), abs=1e-9)


@pytest.mark.parametrize("case", REFERENCE["profiles"], ids=lambda case: case["overrides"])
def test_reference_profiles(case):
    for schedule in ("uniform", "optimal"):
        result = harness.evaluate(schedule=schedule, estimator="profile", **keywords(case["overrides"]))
        assert result["e_fact"] == harness.Quantity(pytest.approx(case[f"e_fact_{schedule}"], abs=1e-8), 0.0, "exact")
        assert result["dependence"].value == pytest.approx(case["dependence"], abs=1e-8)


@pytest.mark.parametrize("rho", [0.6, -0.2])
def test_gaussian_against_linear_algebra(rho):
    target, covariance = harness.make("target", "gaussian", length=5, rho=rho), rho + (1 - rho) * np.eye(5)
    x = target.draw(Noise(0, np.arange(20000)))
    np.testing.assert_allclose(np.cov(x.T), covariance, atol=0.04)
    known = torch.tensor([[True, False, True, True, False]])
    expected = stats.multivariate_normal(cov=covariance[:3, :3]).logpdf(x[:1][known])
    assert target.log_marginal(x[:1], known).item() == pytest.approx(expected)
    law, gain = (
        target.conditionals(State.of(x[:1], ~known), ~known),
        np.linalg.solve(covariance[:3, :3], [rho] * 3),
    )
    assert (law.mean[0].item(), law.variance[0].item()) == pytest.approx(
        (gain @ x[:1][known].numpy(), 1 - rho * gain.sum())
    )
    samples = np.array(
        [each["tokens"] for each in harness.sample(target, planner="left_to_right", steps=3, samples=8000)]
    )
    assert np.cov(samples.T)[0, [1, 2]] == pytest.approx([0, gain_of_two(rho)], abs=0.04)


def gain_of_two(rho):
    """Cov(x_0, x_2) when x_0 and x_1 are drawn independently and x_2 from its true conditional."""
    return rho / (1 + rho)


def test_log_v_bounds_do_not_apply_to_the_gaussian():
    bounds = harness.evaluate("gaussian", samples=50).bounds
    assert [bounds[name].applies for name in ("worst_case", "random_order_vocabulary", "random_order")] == [
        False,
        False,
        True,
    ]


def test_a_target_plugin_needs_only_its_marginals():
    class Coins(harness.ExactTarget):
        def space(self):
            return harness.Space(3, 2)

        def log_marginal(self, tokens, known):
            laws = torch.tensor([[0.9, 0.1], [0.2, 0.8]], dtype=torch.float64)
            return (laws[:, tokens] ** known).prod(-1).mean(0).log()

    same = {"name": "mixture", "probabilities": [[[0.9, 0.1]] * 3, [[0.2, 0.8]] * 3]}
    expected = harness.evaluate(same, steps=2)["e_fact"].value
    assert harness.evaluate(Coins(), steps=2)["e_fact"].value == pytest.approx(expected)
    assert_within_error(harness.evaluate(Coins(), steps=2, estimator="monte_carlo")["e_fact"], expected)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("table", {"weights": [[1, -1], [1, 1]]}, r"\[0, 1\] is negative"),
        ("table", {"weights": [[1, 1], [math.nan, 1]]}, r"\[1, 0\] is NaN"),
        ("table", {"weights": [[0, 0], [0, 0]]}, "all weights are zero"),
        ("table", {"weights": [[1, 1, 1], [1, 1, 1]]}, "same size"),
        ("table", {"path": "absent.npy"}, "absent.npy does not exist"),
        ("table", {}, "needs target.path"),
        ("markov", {"transition": [[0.5, 0.5], [0.5, 0.4]]}, "row 1 sums to 0.9"),
        ("markov", {"transition": [[0.5, 0.5], [1.0]]}, "differ in length"),
        ("markov", {"transition": [[0.5, 0.5], [0.5, 0.5]], "vocab_size": 3}, "has 2 rows"),
        ("markov", {"length": 0}, "target.length must be at least 1"),
        ("markov", {"length": 2.5}, "target.length must be int"),
        ("markov", {"lenght": 3}, "Did you mean length"),
        ("gaussian", {"rho": 1.0}, "strictly between"),
        ("gaussian", {"rho": -0.5, "length": 3}, "strictly between -0.5"),
        ("reed_solomon", {"length": 8, "vocab_size": 7}, "longer than its field"),
        ("reed_solomon", {"length": 8, "vocab_size": 9}, "not a prime"),
        ("reed_solomon", {"length": 4, "dimension": 5}, "at most target.length"),
        ("hmm", {"emission": [[1.0, 0.0]]}, "one row for each"),
    ],
)
def test_bad_options(name, options, message):
    with pytest.raises(harness.HarnessError, match=message):
        harness.make("target", name, **options)


def test_table_files(tmp_path):
    weights = brute.random_table(2, 3, 2)
    np.save("fortran.npy", np.asfortranarray(weights * 1e308).astype(">f8"))
    np.testing.assert_allclose(brute.table_of(harness.make("target", "table", path=tmp_path / "fortran.npy")), weights)
    np.save("objects.npy", np.array([{}]))
    Path("text.npy").write_text("1 2 3")
    for name in ("objects.npy", "text.npy"):
        with pytest.raises(harness.HarnessError, match=r"not a \.npy file of numbers"):
            harness.make("target", "table", path=name)


def test_empirical_needs_equal_lengths():
    Path("records.txt").write_text("abc\nab\n")
    with pytest.raises(harness.HarnessError, match=r"line 2.*equal lengths"):
        harness.evaluate({"name": "empirical", "data": "records.txt"})
    Path("records.txt").write_text("ACGT\nAAGT\nACG\nTCGT\n")
    with pytest.raises(harness.HarnessError, match="line 3: the record has 3 tokens"):
        harness.evaluate({"name": "empirical", "data": "records.txt", "length": 4})


def test_a_column_of_scores_is_no_rival_to_the_sequences():
    Path("scored.csv").write_text("id,sequence,score\n1,ACGT,0.51\n2,AAGT,1.25\n")
    assert harness.make("target", "empirical", data="scored.csv").token_names() == list("ACGT")
