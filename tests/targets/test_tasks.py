import math
from itertools import permutations, product

import numpy as np
import pytest
import torch

import harness
from harness.core.state import State
from tests.support import assert_follows, assert_within_error

ITEMS, COUNT = range(4), 3
LAWS = {
    "copy": [(*prompt, *prompt) for prompt in product(ITEMS, repeat=COUNT)],
    "sort": [(*prompt, *sorted(prompt)) for prompt in permutations(ITEMS, COUNT)],
    "shuffle": [(*prompt, *answer) for prompt in permutations(ITEMS, COUNT) for answer in permutations(prompt)],
}


def is_solved(text):
    grid = np.array(list(text)).reshape(4, 4)
    boxes = grid.reshape(2, 2, 2, 2).swapaxes(1, 2).reshape(4, 4)
    return all(set(unit) == set("1234") for unit in (*grid, *grid.T, *boxes))


@pytest.mark.parametrize("name", LAWS)
def test_a_list_task_has_the_marginals_of_its_listed_sequences(name):
    target, law = harness.make("target", name, length=COUNT, vocab_size=len(ITEMS)), np.array(LAWS[name])
    assert sorted(map(tuple, target.support(torch.arange(target.support_size())).tolist())) == sorted(LAWS[name])
    states = np.array(list(product(range(-1, len(ITEMS)), repeat=2 * COUNT)))
    expected = ((states[:, None] == law) | (states[:, None] < 0)).all(2).mean(1)
    tokens = torch.from_numpy(states)
    np.testing.assert_allclose(target.log_marginal(tokens.clamp(min=0), tokens >= 0).exp(), expected, atol=1e-12)

    for state in states[(expected > 0) & (states[:, :COUNT] >= 0).all(1) & (states < 0).any(1)][::7]:
        agreeing, masked = law[((state == law) | (state < 0)).all(1)], torch.from_numpy(state < 0)[None]
        found = target.conditionals(State.of(torch.from_numpy(state)[None], masked), masked).log_probs().exp()
        np.testing.assert_allclose(found, (agreeing[:, state < 0, None] == ITEMS).mean(0), atol=1e-12)


@pytest.mark.parametrize("name", LAWS)
def test_one_token_a_step_samples_the_law(name):
    law = np.zeros([len(ITEMS)] * 2 * COUNT)
    law[tuple(np.array(LAWS[name]).T)] = 1 / len(LAWS[name])
    samples = harness.sample({"name": name, "length": COUNT, "vocab_size": len(ITEMS)}, steps=COUNT, samples=1500)
    assert_follows([sample["tokens"] for sample in samples], law)


@pytest.mark.parametrize(("sizes", "expected"), [([4], 24 / 4**4), ([2, 2], 3 / 4 * 1 / 2), ([1, 1, 1, 1], 1.0)])
def test_a_shuffle_is_valid_as_often_as_the_closed_form_says(sizes, expected):
    target, schedule = {"name": "shuffle", "length": 4, "vocab_size": 4}, {"name": "explicit", "sizes": sizes}
    result = harness.evaluate(target, estimator="generate", planner="left_to_right", schedule=schedule, samples=3000)
    low, high = result.details["scores"]["accuracy"]["interval"]
    assert low <= expected <= high
    assert result["e_fact"].kind == "exact" and result["e_fact"].value == pytest.approx(-math.log(expected))
    assert result["e_learn"].value == 0 and result["calls"] == harness.Quantity.exact(len(sizes))


@pytest.mark.parametrize("name", ["copy", "sort"])
def test_a_certain_answer_has_only_the_models_error(name):
    # Each of 3 positions is right with probability 0.7.
    def model(ids):
        answer = ids[:, :3] if name == "copy" else ids[:, :3].sort(1).values
        return (0.1 + 0.6 * torch.nn.functional.one_hot(answer.repeat(1, 2), 4)).log()

    target = {"name": name, "length": 3, "vocab_size": 4}
    scoring = {"name": "generate", "scorers": ["exact_match", "token_accuracy", "valid"]}
    result = harness.evaluate(target, denoiser=harness.wrap(model, mask_id=4), estimator=scoring, steps=1, samples=2000)
    assert_within_error(result["accuracy"], 0.7**3)
    assert_within_error(result["token_accuracy"], 0.7)
    assert result["valid"].value == result["accuracy"].value
    assert result["e_learn"].value == pytest.approx(-3 * math.log(0.7)) and result["e_fact"].value == 0


def test_sudoku_has_288_grids_and_valid_means_solved():
    target = harness.make("target", "sudoku")
    grids = {target.render(grid) for grid in target.support(torch.arange(target.support_size())).tolist()}
    assert len(grids) == 288 and all(map(is_solved, grids))
    samples = harness.sample(target, steps=3, samples=300)
    assert [sample["in_support"] for sample in samples] == [is_solved(sample["text"]) for sample in samples]
    assert 0 < sum(sample["in_support"] for sample in samples) < 300
    clues = [tuple(step == -1 for step in sample["order"]) for sample in samples]
    assert {sum(places) for places in clues} == {4} and len(set(clues)) > 200


def test_sudokus_error_is_that_of_each_samples_own_clues():
    """In one step, e_fact is the sum of the blanks' entropies less the log of the number of solutions."""
    target = harness.make("target", "sudoku", clues=3)
    grids, terms = target.support(torch.arange(288)).numpy(), []
    random = np.random.default_rng(0)
    for _ in range(3000):
        places = random.permutation(16)[:3]
        solutions = grids[(grids[:, places] == grids[random.integers(288), places]).all(1)]
        shares = (solutions[..., None] == np.arange(4)).mean(0)
        terms.append(-(shares * np.log(shares.clip(1e-300))).sum() - math.log(len(solutions)))
    result = harness.evaluate(target, planner="left_to_right", steps=1, samples=1500)
    assert result["e_fact"].kind == "estimate" and result.profile is None
    error = math.hypot(result["e_fact"].stderr, np.std(terms) / math.sqrt(len(terms)))
    assert abs(result["e_fact"].value - np.mean(terms)) < 4 * error

    with pytest.raises(harness.HarnessError, match="given positions differ"):
        harness.evaluate(target, estimator="exact", planner="left_to_right")
    blank = harness.evaluate({"name": "sudoku", "clues": 0}, estimator="exact", planner="left_to_right", steps=1)
    assert blank["kl"].value == pytest.approx(16 * math.log(4) - math.log(288))


def test_a_network_learns_a_prompted_task():
    target, config = {"name": "copy", "length": 3, "vocab_size": 4}, {"estimator": "generate", "samples": 200}
    path = harness.train(
        target,
        train={"updates": 80, "width": 32, "layers": 1, "batch_tokens": 384, "measurements": 1, "learning_rate": 0.02},
    )
    result = harness.evaluate(target, denoiser={"name": "checkpoint", "path": path}, steps=1, **config)
    assert result["accuracy"].value > 0.8 and 0 < result["e_learn"].value < 0.3
    # A certain answer is drawn with probability p, and costs -log p.
    assert result["accuracy"].value == pytest.approx(1 - result["tv"].value, abs=0.07)
