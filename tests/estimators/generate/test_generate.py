import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import harness
from harness.estimators.generate.stored import table
from harness.evaluation import run_evaluation
from harness.results.journal import ShardFinished
from harness.run import Run
from tests.support import FIXTURES

LETTERS, EOS = "abcd.", 5
RECORDS = [("abcd", "ab"), ("a", "ab"), ("dcb", "ba"), ("cc", "ab.c"), ("b", "d")]
ROWS_SEEN = []


class Scripted(harness.Denoiser):
    """With probability 0.9 each, it writes a, b, ".", c and two EOS."""

    def predict(self, state, where):
        ROWS_SEEN.append(len(where))
        wanted = torch.tensor([0, 1, 4, 2, EOS, EOS])[(state.generate.cumsum(1) - 1)[where]]
        return harness.Categorical((0.02 + 0.88 * torch.eye(6, dtype=torch.float64)[wanted]).log())


class Fussy(harness.Scorer):
    fails_on: int = -1

    def score(self, sample):
        return len(sample.completion) / (sample.id - self.fails_on)


@pytest.fixture
def config():
    lines = [json.dumps({"q": prompt, "answer": answer, "topic": i}) for i, (prompt, answer) in enumerate(RECORDS)]
    Path("data.jsonl").write_text("\n".join(lines))
    ROWS_SEEN.clear()
    target = {"name": "corpus", "data": "data.jsonl", "prompt_column": "q", "gen_length": 6, "vocab": "vocab.txt"}
    Path("vocab.txt").write_text("\n".join([*LETTERS, "<eos>"]))
    return {"target": target, "denoiser": Scripted(), "planner": "left_to_right", "steps": 6}


def generate(config, folder="out", shard=0, shards=1, tokens=None, batch_size=None, **options):
    Path(folder).mkdir(exist_ok=True)
    run = Run.of(config | {"estimator": {"name": "generate"} | options, "tokens": tokens, "batch_size": batch_size})
    result = run_evaluation(run, Path("cache"), shard, shards, output=lambda name: Path(folder) / name)
    result.save(folder)
    return result


def lines(folder="out"):
    return [json.loads(line) for line in Path(folder, "samples.jsonl").read_text().splitlines()]


GREEDY = {"temperature": 0}


@pytest.mark.parametrize(
    ("options", "completion", "calls", "accuracy"),
    [
        ({}, "ab.c", 6, 1 / 5),
        ({"stop_early": True}, "ab.c", 5, 1 / 5),
        ({"stop": ".", "scorers": "exact_match"}, "ab", 6, 2 / 5),
        ({"stop": [".c", "x"], "stop_early": True}, "ab", 4, 2 / 5),
        ({"cut_at_eos": False}, "ab.c<eos><eos>", 6, 0),
    ],
)
def test_answers_end_at_eos_and_stop_strings(config, options, completion, calls, accuracy):
    result = generate(config, tokens=GREEDY, nats=False, **options)
    assert [(line["id"], line["prompt"], line["reference"]) for line in lines()] == [
        (i, *r) for i, r in enumerate(RECORDS)
    ]
    assert {(line["completion"], line["calls"]) for line in lines()} == {(completion, calls)}
    assert result["accuracy"].value == accuracy and result["calls"].value == calls == sum(ROWS_SEEN) / len(RECORDS)
    assert (result["calls"].kind == "exact") == ("stop_early" not in options)
    assert lines()[3]["fields"] == {"topic": 3}


@pytest.mark.parametrize("planner", ["random", "sampled_confidence", "remdm"])
def test_neither_the_batch_size_nor_stopping_early_changes_an_answer(config, planner):
    config |= {"planner": planner, "seed": 3}
    options = {"tokens": {"temperature": 4}, "stop": ["ab", "d"], "nats": False}
    whole = generate(config, "whole", **options)
    assert generate(config, "single", batch_size=1, **options).metrics == whole.metrics
    assert lines("single") == lines("whole")
    generate(config, "early", batch_size=2, stop_early=True, **options)
    for key in ("completion", "completion_tokens", "scores"):
        assert [line[key] for line in lines("early")] == [line[key] for line in lines("whole")]
    assert len({line["completion"] for line in lines("whole")}) > 1


def test_nll_is_of_the_reference_padded_with_eos(config):
    padded = [[*map(LETTERS.index, answer), *[EOS] * (6 - len(answer))] for _, answer in RECORDS]
    costs = -np.log(np.where(np.array(padded) == [0, 1, 4, 2, EOS, EOS], 0.9, 0.02))
    result = generate(config)
    assert result["nll"].value == pytest.approx(costs.sum(1).mean())
    np.testing.assert_allclose(result.per_sample["nll"], costs.sum(1)[result.per_sample["record"]])
    assert harness.evaluate(**config)["nll"].value == pytest.approx(result["nll"].value)
    for example in result.examples:
        prompt = RECORDS[example["id"]][0]
        assert example["replay"]["nats"] == pytest.approx([0] * len(prompt) + list(costs[example["id"]]))
        assert "".join(example["pieces"]) == example["text"]

    greedy = generate(config, tokens=GREEDY)
    assert greedy["nll_t1"].value == result["nll"].value and "nll_t1" in greedy.unavailable["nll"]


def test_a_reference_that_does_not_fit_is_scored_but_not_replayed(config):
    config["target"]["gen_length"] = 3
    result = generate(config, tokens=GREEDY, stop=["."])
    assert result["accuracy"].value == 2 / 5 and "In record 3, the answer has 4 tokens" in result.unavailable["nll"]
    with pytest.raises(harness.HarnessError, match=r"line 4: the answer has 4 tokens, but target.gen_length is 3"):
        harness.evaluate(**config)


def test_prompts_alone(config):
    Path("prompts.txt").write_text("abcd\nb\n\nab<eos>c\n")
    config["target"] |= {"data": "prompts.txt", "prompt_column": None}
    result = generate(config, tokens=GREEDY)
    assert [line["tokens"][:-6] for line in lines()] == [[0, 1, 2, 3], [1], [0, 1, EOS, 2]]
    assert result["sample_entropy"].value == pytest.approx(math.log(4)) and "no reference" in result.unavailable["nll"]
    assert [sample["id"] for sample in harness.sample(**config, samples=5)] == [0, 1, 2, 0, 1]
    with pytest.raises(harness.HarnessError, match="number needs reference answers"):
        generate(config, scorers=["number"])
    with pytest.raises(harness.HarnessError, match=r"no reference answers to score.*estimator=generate"):
        harness.evaluate(**config)


@pytest.mark.parametrize(("right", "count"), [(0, 10), (3, 10), (10, 10), (1, 400)])
def test_a_proportion_has_wilsons_interval(right, count):
    Path("a.jsonl").write_text("".join(f'{{"completion": "{int(i < right)}", "reference": 1}}\n' for i in range(count)))
    about = harness.score("a.jsonl", ["exact_match"]).details["scores"]["accuracy"]
    assert about["interval"] == pytest.approx(tuple(stats.binomtest(right, count).proportion_ci(method="wilson")))


def test_shards_give_the_result_of_one_job(config):
    whole = generate(config | {"planner": "random"}, "whole", batch_size=1, replays=2)
    for shard in (2, 0):
        with pytest.raises(ShardFinished):
            generate(config | {"planner": "random"}, f"part{shard}", shard, 3, batch_size=1, replays=2)
    ROWS_SEEN.clear()
    merged = generate(config | {"planner": "random", "examples": 4}, "merged", 1, 3, batch_size=1, replays=2)
    assert merged.metrics == whole.metrics and lines("merged") == lines("whole") and merged.notices == whole.notices
    # Two records are generated and replayed twice, and four examples are replayed.
    assert sum(ROWS_SEEN) == 6 * (2 * 3 + 4)


def test_shards_of_a_run_whose_error_is_exact():
    config = {"target": {"name": "shuffle", "length": 3, "vocab_size": 3}, "steps": 2, "samples": 40}
    with pytest.raises(ShardFinished):
        generate(config, "first", 0, 2, batch_size=10)
    assert generate(config, "last", 1, 2, batch_size=10).metrics == generate(config, batch_size=10).metrics


def test_a_scorer_that_raises_names_the_record_and_loses_nothing(config):
    with pytest.raises(harness.HarnessError, match=r"Fussy failed on record 2: ZeroDivisionError.*out/samples.jsonl"):
        generate(config, scorers=[Fussy(fails_on=2)], nats=False, batch_size=2)
    assert [line["id"] for line in lines()] == [0, 1, 2, 3, 4]
    stored = harness.score("out", ["exact_match"])

    ROWS_SEEN.clear()
    resumed = generate(config, scorers=["exact_match"], nats=False, batch_size=2)
    assert not ROWS_SEEN and resumed["accuracy"] == stored["accuracy"]


def test_a_scorer_that_cannot_work_stops_the_run_after_one_batch(config):
    class Forgetful(harness.Scorer):
        def score(self, sample):
            sample.completion.isupper()

    with pytest.raises(harness.HarnessError, match="record 1: it returned None"):
        generate(config, scorers=[Forgetful()], batch_size=2)
    assert len(lines()) == 2 and sum(ROWS_SEEN) == 2 * 6


def test_stored_samples_are_scored_again_without_the_model(config):
    first, direct = generate(config), generate(config, "direct", scorers=["token_accuracy", "entropy"])
    ROWS_SEEN.clear()
    Path("data.jsonl").unlink()
    again = harness.score("out", ["token_accuracy", "entropy"])
    assert not ROWS_SEEN and again.metrics == direct.metrics and again.details["scores"] == direct.details["scores"]
    np.testing.assert_array_equal(again.per_sample["token_accuracy"], direct.per_sample["token_accuracy"])
    assert again.labels["planner"] == "left_to_right" and again.identity["run"] != first.identity["run"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scorers": ["numbr"]}, "Unknown scorer 'numbr'. Did you mean number"),
        ({"scorers": ["valid"]}, "valid needs a target whose law is known"),
        ({"scorers": ["judge"]}, "model must be set"),
        ({"scorers": ["number"]}, "record 1: its reference answer holds no number"),
        ({"scorers": ["entropy", "entropy"]}, "'sample_entropy', and that name is taken"),
        ({"stop_early": True, "cut_at_eos": False}, "needs a way for answers to end"),
    ],
)
def test_bad_scoring_is_refused_with_the_cause(config, options, message):
    with pytest.raises(harness.HarnessError, match=message):
        generate(config, **options)


def test_samples_of_format_1_stay_readable():
    path = FIXTURES / "samples_1.jsonl"
    assert harness.score(path, ["valid", "token_accuracy"]).per_sample["accuracy"].tolist() == table(path)["accuracy"]
    assert table(path, limit=2)["id"] == [0, 1]
    Path("new.jsonl").write_text(path.read_text().replace('"format": 1', '"format": 99'))
    with pytest.raises(harness.HarnessError, match="upgrade"):
        harness.score("new.jsonl", ["valid"])


def test_filler_is_never_replayed_in_place_of_a_missing_answer(config):
    Path("prompts.txt").write_text("abcd\nb\n")
    config["target"] |= {"data": "prompts.txt", "prompt_column": None}
    with pytest.raises(harness.HarnessError, match="2 of 2 records cannot be replayed"):
        Run.of(config).problem(scored=False)[0].pool.batch(0, 1)
    tuned = generate(config | {"planner": "threshold", "match_steps": True}, tokens=GREEDY)
    assert tuned["calls"].value <= config["steps"]
