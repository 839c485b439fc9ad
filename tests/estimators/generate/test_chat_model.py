import json
from pathlib import Path

import pytest

import harness
from tests.models.tiny_families import CHAT_IDS, write_chat
from tests.support import real_data


def test_gsm8k_runs_as_it_is_through_a_chat_model(cli):
    path, target = real_data("gsm8k_test.jsonl"), write_chat()
    overrides = [f"target.{key}={value}" for key, value in target.items() if key != "name"]
    overrides += ["target.prompt_column=question", "target.gen_length=16", "target.chat=true", f"target.data={path}"]
    scoring = ["estimator=generate", "estimator.scorers=[number]", "tokens.temperature=0", "planner=sampled_confidence"]
    outcome = cli("target=llada", *overrides, *scoring, "steps=4", "samples=6", "hydra.run.dir=out")
    assert outcome.code == 0, outcome.err

    records = [json.loads(line) for line in Path(path).read_text().splitlines()]
    lines = [json.loads(line) for line in Path("out/samples.jsonl").read_text().splitlines()]
    assert len(lines) == 6 and [line["id"] for line in lines] == sorted(line["id"] for line in lines)
    for line in lines:
        question, answer = records[line["id"]].values()
        assert (line["prompt"], line["reference"], line["calls"]) == (question, answer, 4)
        assert line["text"].startswith(
            f"<|startoftext|><|start_header_id|>user<|end_header_id|>\n\n{question}<|eot_id|>"
        )
    result = harness.Result.load("out")
    assert result["accuracy"].value == sum(line["scores"]["accuracy"] for line in lines) / 6
    assert "Raise target.gen_length" in result.unavailable["nll"]


def test_special_tokens_in_a_prompt_give_what_the_chat_template_does():
    target, config = write_chat() | {"gen_length": 8, "prompt_column": "prompt"}, {"steps": 4, "samples": 1}
    written = "<|startoftext|><|start_header_id|>user<|end_header_id|>\n\nHé<|eot_id|>"
    written += "<|start_header_id|>assistant<|end_header_id|>\n\n"
    Path("bare.jsonl").write_text(json.dumps({"prompt": "Hé", "answer": "Ça"}))
    Path("written.jsonl").write_text(json.dumps({"prompt": written}))
    (by_hand,) = harness.sample(target | {"data": "written.jsonl"}, **config)
    chat = harness.evaluate(target | {"data": "bare.jsonl", "chat": True}, estimator="generate", **config)
    assert chat.examples[0]["tokens"] == by_hand["tokens"] and by_hand["tokens"].count(CHAT_IDS["<|startoftext|>"]) == 1
    assert chat.examples[0]["replay"]["pieces"][-8:] == ["", "Ç", "a", *["<|endoftext|>"] * 5]
    assert sum(chat.examples[0]["replay"]["nats"]) == pytest.approx(chat.per_sample["nll"][0])


def test_a_sweep_over_prompts_alone_says_how_to_get_a_ranking(cli):
    Path("prompts.txt").write_text("Hi\nWhy?\n")
    target = ["target=llada", f"target.model={write_chat()['model']}", "target.data=prompts.txt", "target.gen_length=4"]
    sweep = ["-m", *target, "target.chat=true", "steps=2", "planner=confidence,halton"]
    unranked = cli(*sweep, "estimator=generate").out
    assert "no run can be ranked" in unranked and "target.reference=model" in unranked
    assert " kl " in cli(*sweep, "target.reference=model").out.splitlines()[0]


def test_planners_without_a_likelihood_are_pointed_to_scorers_alone(cli):
    Path("pairs.jsonl").write_text('{"q": "Hi", "a": "yes"}\n{"q": "Why?", "a": "no"}\n')
    target = ["target=llada", f"target.model={write_chat()['model']}", "target.data=pairs.jsonl", "target.gen_length=4"]
    sweep = ["-m", *target, "target.prompt_column=q", "target.column=a", "steps=2", "planner=p2,remdm"]
    unranked = cli(*sweep).out
    assert "no likelihood" in unranked and "target.reference=model" not in unranked
    assert (
        "token_accuracy" in cli(*sweep, "estimator=generate", "estimator.scorers=[token_accuracy]").out.splitlines()[0]
    )
