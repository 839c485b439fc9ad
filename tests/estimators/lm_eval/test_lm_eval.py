import json
import math
from pathlib import Path

import pytest
import torch
import yaml

import harness
from tests.models.tiny_families import write_chat

lm_eval = pytest.importorskip("lm_eval")
TaskManager = pytest.importorskip("lm_eval.tasks").TaskManager

LETTERS = "abc. "
DOCUMENTS = [
    {"q": "cab", "answer": "ab", "choices": ["ab", "ba", "cc"], "label": 0},
    {"q": "c", "answer": "b", "choices": ["ba", "ac", "cc"], "label": 0},
    {"q": "abba", "answer": "ab", "choices": ["cc", "ab", "ac"], "label": 1},
]
GENERATION = {
    "output_type": "generate_until",
    "doc_to_target": "answer",
    "generation_kwargs": {"until": ["."]},
    "metric_list": [{"metric": "exact_match", "aggregation": "mean", "higher_is_better": True}],
}
CHOICE = {
    "output_type": "multiple_choice",
    "doc_to_choice": "choices",
    "doc_to_target": "label",
    "target_delimiter": "",
    "metric_list": [{"metric": "acc"}],
}
PERPLEXITY = {
    "output_type": "loglikelihood_rolling",
    "doc_to_target": "q",
    "metric_list": [{"metric": "byte_perplexity"}],
}


class Writer(harness.Denoiser):
    """With probability 0.8 each, it writes a, b, "." and c."""

    def predict(self, state, where):
        wanted = torch.tensor([0, 1, 3, 2])[(state.generate.cumsum(1) - 1)[where]]
        return harness.Categorical((0.05 + 0.75 * torch.eye(5, dtype=torch.float64)[wanted]).log())


@pytest.fixture
def config(monkeypatch, tmp_path):
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "datasets")
    Path("documents.jsonl").write_text("".join(json.dumps(document) + "\n" for document in DOCUMENTS))
    Path("tasks").mkdir()
    data = {"dataset_path": "json", "dataset_kwargs": {"data_files": {"test": str(tmp_path / "documents.jsonl")}}}
    tasks = {"write": GENERATION, "choose": CHOICE, "read": PERPLEXITY, "execute": GENERATION | {"unsafe_code": True}}
    for name, task in tasks.items():
        Path(f"tasks/{name}.yaml").write_text(
            yaml.safe_dump({"task": name, "test_split": "test", "doc_to_text": "q"} | data | task)
        )
    Path("vocab.txt").write_text("\n".join(LETTERS))
    target = {"name": "corpus", "data": "documents.jsonl", "prompt_column": "q", "vocab": "vocab.txt", "gen_length": 4}
    return {
        "target": target,
        "denoiser": Writer(),
        "planner": "left_to_right",
        "steps": 4,
        "tokens": {"temperature": 0},
    }


def task(name, **options):
    return {"name": "lm_eval", "task": name, "include_path": "tasks"} | options


def test_a_generation_task_is_scored_by_lm_eval_with_calls_counted(config):
    result = harness.evaluate(**config, estimator=task("write", stop_early=True))
    assert result.per_sample["accuracy"].tolist() == [1, 0, 1] and result["calls"].value == 3
    assert [example["completion"] for example in result.examples] == ["ab"] * 3
    other = harness.evaluate(**config, estimator=task("choose"))
    assert other.identity["target"] != result.identity["target"]
    # Three choices of two tokens each.
    assert other.per_sample["accuracy"].tolist() == [1, 0, 1] and other["calls"].value == 6


def test_likelihoods_are_the_samplers_own(config):
    result = harness.evaluate(**config | {"planner": "random"}, estimator=task("read"))
    # Of "cab", "c" and "abba", only the last has a and b where the model expects them.
    assert result["byte_perplexity"].value == pytest.approx(math.exp(-(2 * math.log(0.8) + 6 * math.log(0.05)) / 8))
    assert result["byte_perplexity"].kind == "upper_bound"


def test_a_sampler_is_a_model_for_lm_evals_own_evaluator(config):
    tasks = TaskManager(include_path="tasks", include_defaults=False).load(["choose"])
    found = lm_eval.evaluate(harness.lm_eval_model(**config), tasks)
    answers = found["samples"]["choose"][2]["filtered_resps"]
    assert [math.exp(log_prob) for log_prob, _ in answers] == pytest.approx([0.05**2, 0.8**2, 0.8 * 0.05])
    assert [greedy for _, greedy in answers] == [False, True, False]


def test_a_chat_model_answers_as_under_estimator_generate(config):
    target = write_chat() | {"gen_length": 8, "chat": True}
    sampler = {"planner": "confidence", "steps": 4, "tokens": {"temperature": 0}}
    theirs = harness.evaluate(target, **sampler, estimator=task("write"))
    on_file = target | {"data": "documents.jsonl", "prompt_column": "q"}
    ours = harness.evaluate(on_file, **sampler, estimator={"name": "generate", "stop": ["."], "nats": False})
    assert {each["id"]: each["tokens"] for each in theirs.examples} == {
        each["id"]: each["tokens"] for each in ours.examples
    }


def test_refusals_name_their_cause(config):
    with pytest.raises(harness.HarnessError, match="runs generated code"):
        harness.evaluate(**config, estimator=task("execute"))
    with pytest.raises(harness.HarnessError, match="no tokenizer"):
        harness.evaluate("sudoku", estimator=task("write"))
    with pytest.raises(harness.HarnessError, match="needs likelihoods"):
        harness.evaluate(**config | {"planner": "remdm"}, estimator=task("choose"))
