import pytest

import harness
from harness import limits
from harness.common import progress
from harness.common.errors import describe
from tests.cli.helpers import results


@pytest.fixture(autouse=True)
def _sixteen_gigabytes(monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 16 * 10**9)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ("target.vocab_size=200000", "target.vocab_size=200000"),
        ("target=hmm target.states=200000", "target.states=200000"),
        ("target=mixture target.components=1000000000", "target.components=1000000000"),
        ("target=parity target.vocab_size=10000000000 planner=confidence", "10,000,000,000 tokens"),
        ("samples=10000000000", "samples=10000000000"),
        ("target=sudoku samples=10000000000", "samples=10000000000"),
        ("target=shuffle estimator=generate samples=10000000000", "samples=10000000000"),
        ("sample samples=10000000000", "samples=10000000000"),
        ("profile profile.method=coupled profile.samples=10000000000", "profile.samples=10000000000"),
        ("target=permutation target.length=100000 planner=confidence", "target.length=100000"),
        ("target=permutation target.length=100000", "target.length=100000"),
        ("steps=1000000000 planner=remdm", "steps=1000000000"),
        ("steps=1000000000 schedule=binomial", "steps=1000000000"),
        ("examples=10000000000", "examples must be"),
        ("estimator=monte_carlo estimator.replays=10000000000", "estimator.replays must be"),
        ("train train.width=1000000", "train.width=1000000"),
        ("-m seed=range(10000000000)", "100,000 jobs"),
        ("-m seed=range(1000) steps=range(1,1000)", "100,000 jobs"),
    ],
)
def test_oversized_input_is_refused_by_name(cli, arguments, name):
    outcome = cli(*arguments.split())
    assert (outcome.code, name in outcome.err, results()) == (1, True, []), outcome.err


def test_large_numbers_that_cost_nothing_are_accepted():
    chain = {"name": "markov", "length": 4}
    assert harness.evaluate(chain, steps=10**9).sizes == [1, 1, 1, 1]
    with open("records.txt", "w") as records:
        records.write("ab\nba\n")
    assert harness.evaluate({"name": "empirical", "data": "records.txt"}, steps=1, samples=10**10)["kl"].value > 0
    large = {"name": "permutation", "length": 100_000}
    assert harness.profile(large, steps=2)["e_fact"].kind == "exact"


def test_an_allocation_that_fails_all_the_same_is_explained():
    import torch

    with pytest.raises(RuntimeError) as caught:
        torch.empty(2**60, dtype=torch.uint8)
    assert describe(caught.value).startswith("Memory ran out. Lower batch_size")


def test_long_work_says_how_long_it_will_take(monkeypatch):
    clock = iter([0.0, 1.0, 6.0, 7.0, 40.0])
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    said = []
    monkeypatch.setattr(progress.LOG, "info", lambda text, *values: said.append(text % values))
    progress.announce_calls(72_000, 10**8, "Evaluation")
    with progress.progress("Work", 100):
        for _ in range(4):
            progress.advance(1)
    assert said == [
        "Evaluation: 72,000 denoiser calls, very roughly 2 h.",
        "Work: 2%, about 5 min left.",
        "Work: 4%, about 16 min left.",
    ]
