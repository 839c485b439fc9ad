"""published_rules.json holds what each rule's own code gave on toy_network.py, under greedy decoding.

Two departures were taken out of the comparison: WINO's shadow block was given true leave-one-out logits, and SlowFast's
cut input was run whole.
"""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from harness.plugins import _train_learned

import harness
from harness.run import Run
from harness.sampling import loop
from tests import brute
from tests.plugins.toy_network import BLOCK, COUNTS, GENERATED, PROMPT, PROMPTS, VOCABULARY, ToyNetwork
from tests.sampling.rigs import TABLE
from tests.support import FIXTURES, table

PUBLISHED = json.loads((FIXTURES / "published_rules.json").read_text())


def greedy(planner, steps=8, ended=None):
    target = harness.Records(np.pad(PROMPTS, ((0, 0), (0, GENERATED))), VOCABULARY)
    config = {"target": target, "denoiser": ToyNetwork, "planner": planner, "steps": steps}
    problem, _ = Run.of(config | {"given": {"prefix": PROMPT}, "tokens": {"temperature": 0}}).problem()
    batch = problem.pool.batch(0, len(PROMPTS))
    batch = batch.rows(torch.from_numpy(batch.ids.argsort()))
    return loop.sample(problem.sampler, batch, problem.noise(batch), ended)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("wino", {"keep": 0.7}),
        ("pc_sampler", {"cap": 2, "frequencies": "counts.json"}),
        ("credit", {}),
        ("hierarchical", {}),
        ("dawn", {"sink": 0.06, "low": 0.5}),
        ("slow_fast", {"explore": 3, "reach": 0.6}),
        ("editing", {"tau": 0.8, "edit": 0.6, "block_length": None}),
    ],
)
def test_a_rule_generates_what_its_authors_code_does(name, options):
    Path("counts.json").write_text(json.dumps({"num_token": sum(COUNTS), "p_baseline_dict": dict(enumerate(COUNTS))}))
    trace = greedy({"name": name, "block_length": BLOCK} | options)
    assert ["".join(map(str, row)) for row in trace.tokens[:, PROMPT:].tolist()] == [
        each["tokens"] for each in PUBLISHED[name]
    ]
    if name != "slow_fast":  # Its code goes on calling the model after a block is full.
        steps = (trace.sizes > 0).sum(1) if name == "wino" else trace.calls
        if name == "editing":  # The last three edit in circles until post_steps is used up, and then close the block.
            steps = steps - torch.tensor([0, 1, 1, 1])
        assert steps.tolist() == [each["steps"] for each in PUBLISHED[name]]


@pytest.mark.parametrize("objective", ["info_gain", "lookum"])
def test_with_every_position_a_candidate_lookahead_picks_as_its_authors_scoring_does(objective):
    planner = {"name": "lookahead", "objective": objective, "candidates": 120, "temperature": 1e6, "skip": 1.0}
    order = greedy(planner, GENERATED, lambda state: state.masked.sum(1) == GENERATED - 4).order[:, PROMPT:]
    assert [(row >= 0).nonzero()[:, 0].tolist() for row in order] == [each["first"] for each in PUBLISHED[objective]]


@pytest.mark.parametrize("block_length", [None, BLOCK])
@pytest.mark.parametrize("draft", [2, 6])
def test_speculative_gives_one_token_greedy_decoding_in_fewer_rounds(draft, block_length):
    serial = greedy({"name": "confidence", "block_length": block_length}, GENERATED)
    drafted = greedy({"name": "speculative", "draft": draft, "block_length": block_length})
    assert torch.equal(drafted.tokens, serial.tokens)
    assert (drafted.rounds < serial.rounds).all()
    assert (drafted.calls >= serial.calls).all()


@pytest.mark.parametrize("epsilon", [0.002, 0.03])
def test_punt_matches_brute_force(epsilon):
    def survivors(state, ranked, laws):
        alive = set(ranked)
        for bit in reversed(range((len(ranked) - 1).bit_length())):
            anchors = [i for n, i in enumerate(ranked) if i in alive and not n >> bit & 1]
            probed = brute.put(state, anchors, [int(laws[i].argmax()) for i in anchors])
            for i in alive - set(anchors):
                if (laws[i] * np.log(laws[i] / brute.conditional(TABLE, probed, i))).sum() > epsilon:
                    alive.remove(i)
        return sorted(alive)

    def transition(_, state):
        laws = {i: brute.conditional(TABLE, state, i) for i, token in enumerate(state) if token is None}
        chosen = survivors(state, brute.best({i: law.max() for i, law in laws.items()}, 4), laws) if laws else []
        for tokens in np.ndindex(*[3] * len(chosen)):
            yield brute.put(state, chosen, tokens), np.prod([laws[i][x] for i, x in zip(chosen, tokens, strict=True)])

    expected = brute.distances(TABLE, brute.chain_law(TABLE, transition, 4))["kl"]
    result = harness.evaluate(table(TABLE), planner={"name": "punt", "epsilon": epsilon})
    assert result["kl"].value == pytest.approx(expected, abs=1e-10)


@pytest.mark.parametrize("text", ["[1, 2, 3]", "[0.5, 0.5]", '{"a": 1}', "[]", "1,2", "[-1, 2]", "3"])
def test_unusable_frequencies_are_refused_by_name(text):
    Path("counts.json").write_text(text)
    with pytest.raises(harness.HarnessError, match=r"planner\.frequencies=counts\.json cannot be used"):
        harness.evaluate(planner={"name": "pc_sampler", "frequencies": "counts.json"})


def test_training_the_policy_lowers_its_cost_on_other_sequences():
    targets = [{"name": "markov", "length": 8}]
    weights = _train_learned.train(targets, rounds=3, population=8, samples=40)
    assert _train_learned.cost(weights, targets, 99, 400) < _train_learned.cost([0.0] * 5, targets, 99, 400)
