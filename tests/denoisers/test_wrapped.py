import math

import numpy as np
import pytest
import torch

import harness
from harness.core.cost import Meter
from harness.core.state import State
from tests import brute
from tests.support import table

ONE_REPLAY = {"estimator": {"name": "auto", "replays": 1}, "examples": 0}


class Counting(torch.nn.Module):
    """Uniform predictions, and a record of the rows that it was called on."""

    def __init__(self, width):
        super().__init__()
        self.width, self.calls, self.dropout = width, [], torch.nn.Dropout(0.5)

    def forward(self, ids):
        self.calls.append(ids.clone())
        return self.dropout(torch.ones(*ids.shape, self.width))


def test_a_wrapped_function_has_a_true_learning_error():
    weights = brute.random_table(0, 3, 2)

    def model(ids):
        states = [tuple(None if token == 2 else token for token in row) for row in ids.tolist()]
        return torch.tensor(np.log([[brute.conditional(weights, state, i, 2.0) for i in range(3)] for state in states]))

    result = harness.evaluate(table(weights), denoiser=harness.wrap(model, mask_id=2), steps=2)
    expected = brute.evaluate(weights, brute.random_order(lambda step, masked: [(2 - step, 1.0)]), 2.0)
    assert [result[name].value for name in ("kl", "e_learn")] == pytest.approx([expected["kl"], expected["e_learn"]])


def test_records_in_memory():
    records = harness.Records([[0, 1, 2], [2, 2, 1, 0, 1]], vocab_size=4)
    result = harness.evaluate(records, denoiser=harness.wrap(Counting(6), mask_id=5, special_ids=[3]), steps=2)
    assert (result["perplexity"].value, result["removed_mass"].value) == pytest.approx((3, 0.5))


@pytest.mark.parametrize("planner", ["random", "confidence"])
def test_reported_calls_are_real_calls_and_empty_steps_make_none(planner):
    model, records = Counting(2), harness.Records([[0, 1, 1, 0]], vocab_size=2)
    denoiser = harness.wrap(model, mask_id=2)
    result = harness.evaluate(records, denoiser=denoiser, planner=planner, schedule="binomial", steps=50, **ONE_REPLAY)
    assert result["calls"].value == result["steps"].value == len(model.calls) <= 4


def test_identical_states_and_finished_rows_are_evaluated_once():
    model, records = Counting(2), harness.Records([[0, 0, 0], [0, 0, 1], [1, 0, 1], [1]], vocab_size=2)
    harness.evaluate(records, denoiser=harness.wrap(model, mask_id=2), planner="left_to_right", steps=3, examples=0)
    assert [call.tolist() for call in model.calls] == [
        [[2, 2, 2]],
        [[2]],
        [[0, 2, 2], [1, 2, 2]],
        [[0, 0, 2], [1, 0, 2]],
    ]


def test_the_model_never_sees_a_hidden_token():
    model = Counting(2)
    harness.evaluate(harness.Records([[1, 1, 1, 1]], 2), denoiser=harness.wrap(model, mask_id=2), steps=2, **ONE_REPLAY)
    assert [int((call == 1).sum()) for call in model.calls] == [0, 2]


@pytest.mark.parametrize(
    ("model", "mask_id", "message"),
    [
        (lambda ids: torch.full((*ids.shape, 2), math.nan), 2, "NaN"),
        (lambda ids: torch.zeros(len(ids), 2), 2, "must return logits of shape"),
        (lambda ids: torch.zeros(*ids.shape, 1), 2, "gives 1 logits"),
        (lambda ids: torch.zeros(*ids.shape, 2), 1, "mask_id of 2 or more"),
    ],
)
def test_bad_models(model, mask_id, message):
    with pytest.raises(harness.HarnessError, match=message):
        harness.evaluate(denoiser=harness.wrap(model, mask_id=mask_id))


class Net(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.layer, self.head = torch.nn.Embedding(5, 8), torch.nn.Linear(8, 8), torch.nn.Linear(8, 4)

    def forward(self, ids):
        # One pass, though it uses its embedding and its layer twice.
        return self.head(self.layer(self.layer(self.embed(ids) + self.embed(ids.roll(1, 1)))))


class Guided(torch.nn.Module):
    def __init__(self, net):
        super().__init__()
        self.net = net

    def forward(self, ids):
        return 2 * self.net(ids) - self.net(torch.full_like(ids, 4))


@pytest.mark.parametrize(
    ("build", "declared", "calls", "rounds"),
    [
        (lambda net: net, None, 1, 1),
        (lambda net: lambda ids: torch.cat([net(row[None]) for row in ids]), None, 1, 1),
        (Guided, None, 2, 2),
        (lambda net: lambda ids: net.forward(ids) + net.forward(ids.flip(1)), None, 2, 2),
        (lambda net: lambda ids: sum(net(ids.repeat(3, 1)).chunk(3)), None, 3, 1),
        (lambda net: lambda ids: torch.zeros(*ids.shape, 4), 2, 2, 2),
        (Guided, 1, 1, 1),
    ],
    ids=["once", "row by row", "module", "function", "one batch", "declared", "overruled"],
)
def test_each_pass_of_the_network_is_a_call(build, declared, calls, rounds):
    torch.manual_seed(0)
    data = harness.Records([[0, 1, 2, 3, 0, 1], [3, 2, 1, 0, 3, 2]], vocab_size=4)
    denoiser = harness.wrap(build(Net()), mask_id=4, prefix=[0], passes=declared)
    result = harness.evaluate(data, denoiser=denoiser, planner="confidence", steps=3)
    costs = [result[name].value for name in ("calls", "rounds", "tokens_processed")]
    assert costs == [3 * calls, 3 * rounds, 3 * calls * 7]


def test_passes_must_be_a_count():
    with pytest.raises(harness.HarnessError, match="passes must be"):
        harness.wrap(Net(), mask_id=4, passes=0)


@pytest.mark.parametrize("asked", [[True, False], [False, False]])
def test_a_row_with_nothing_to_predict_costs_nothing(asked):
    model, where = Counting(3), torch.tensor(asked)[:, None].expand(2, 2)
    denoiser = harness.wrap(model, mask_id=2).bind(harness.Records([[0, 1]], vocab_size=2))
    with Meter(2).running() as meter:
        assert len(denoiser.predict(State.of(torch.zeros(2, 2, dtype=torch.long), where), where)) == 2 * sum(asked)
    assert meter.counts[0].tolist() == asked
    assert len(model.calls) == sum(asked)
