import json
import math
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import torch
import transformers
from scipy import stats
from tokenizers import Tokenizer, models, pre_tokenizers

import harness
from harness.scorers.number import final_number
from tests.support import real_data

WORDS = ["<s>", "<unk>", *"abcdef"]


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("She pays $1,250.50.", "1250.5"),
        ("so 16-3", 3),
        ("It fell to -4 degrees", -4),
        ("a loss of -$20", -20),
        ("\N{MINUS SIGN}7", -7),
        ("2, 3,4", 4),
        ("12 in all\n#### 18\nQuestion 2: ...", 18),
        ("#### 1. Add them\nWe get 9", 9),
        (r"Thus \boxed{1{,}000} in 3 steps", 1000),
        (r"\boxed{\frac{3}{4}} of 8", "3/4"),
        ("<answer>5 apples</answer> 6", 5),
        ("about .5", "1/2"),
        ("it is 25%", 25),
        ("Done.5", 5),
        ("1/0", 0),
        ("no digits", None),
        ("9" * 5000, None),
    ],
    ids=lambda value: str(value)[:20],
)
def test_the_final_number(text, number):
    assert final_number(text) == (None if number is None else Fraction(number))


def test_number_agrees_with_the_marks_of_gsm8ks_authors():
    path = real_data("gsm8k_model_solutions.jsonl")
    lines, agreed = [json.loads(line) for line in Path(path).read_text().splitlines()], []
    for model in ("6b_finetuning", "6b_verification", "175b_finetuning", "175b_verification"):
        result = harness.score(path, ["number"], column=f"{model}.solution", reference_column="ground_truth")
        agreed += list(result.per_sample["accuracy"] == [line[model]["is_correct"] for line in lines])
    assert len(agreed) == 800 and np.mean(agreed) >= 0.99


@pytest.mark.parametrize(
    ("options", "completion", "right"),
    [
        ({}, " B\n", True),
        ({}, "b", False),
        ({"ignore_case": True}, "b", True),
        ({"pattern": r"\(([A-D])\)"}, "Not (A), but (B).", True),
        ({"pattern": r"\(([A-D])\)"}, "B", False),
    ],
)
def test_exact_match(options, completion, right):
    assert harness.make("scorer", "exact_match", **options).score(harness.Sample(0, completion, reference="B")) is right


def test_token_accuracy_counts_missing_and_extra_tokens_as_wrong():
    scorer = harness.make("scorer", "token_accuracy")
    for ours, share in (([1, 9, 3], 2 / 3), ([1], 1 / 3), ([1, 2, 3, 4], 3 / 4), ([], 0)):
        assert scorer.score(harness.Sample(0, "", completion_tokens=ours, reference_tokens=[1, 2, 3])) == share


def test_entropy_and_repetition():
    scores = harness.make("scorer", "entropy", ngram=2).score(
        harness.Sample(0, "", completion_tokens=[1, 2, 1, 2, 1, 3])
    )
    assert scores == pytest.approx({"sample_entropy": stats.entropy([3, 2, 1]), "repetition": 2 / 5})


def write_judge(kind=transformers.GPT2LMHeadModel, config=None):
    core = Tokenizer(models.WordLevel({word: i for i, word in enumerate(WORDS)}, unk_token="<unk>"))
    core.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    transformers.PreTrainedTokenizerFast(tokenizer_object=core, bos_token="<s>", unk_token="<unk>").save_pretrained(
        "judge"
    )
    torch.manual_seed(0)
    sizes = {"n_embd": 8, "n_layer": 1, "n_head": 2, "n_positions": 8, "initializer_range": 0.5}
    model = kind(config or transformers.GPT2Config(vocab_size=len(WORDS), **sizes)).eval()
    model.save_pretrained("judge")
    return model


def summed_loss(model, text, ignored):
    """By transformers' own loss."""
    ids = torch.tensor([[WORDS.index(word) for word in text.split()]])
    labels = ids.masked_fill(torch.arange(ids.shape[1]) < ignored, -100)
    return model(ids, labels=labels).loss.item() * (ids.shape[1] - ignored)


def test_the_judge_gives_the_perplexity_of_completions_beside_entropy_and_the_datas():
    model, records = write_judge(), [("a b", "c d e"), ("f", "a")]
    Path("data.jsonl").write_text("".join(json.dumps({"prompt": p + " ", "answer": a}) + "\n" for p, a in records))
    Path("vocab.txt").write_text("\n".join([*"abcdef", " "]))
    target = {"name": "corpus", "data": "data.jsonl", "vocab": "vocab.txt", "prompt_column": "prompt"}
    # It writes "a" and " " in turn.
    denoiser = harness.wrap(
        lambda ids: 50.0 * torch.eye(7)[torch.arange(ids.shape[1]) % 2 * 6].expand(len(ids), -1, -1), mask_id=7
    )
    scoring = {"name": "generate", "scorers": [{"name": "judge", "model": "judge"}], "nats": False}
    result = harness.evaluate(target, denoiser=denoiser, estimator=scoring, steps=1)

    ours = summed_loss(model, "<s> a b a a a", 3) + summed_loss(model, "<s> f a", 2)
    theirs = summed_loss(model, "<s> a b c d e", 3) + summed_loss(model, "<s> f a", 2)
    assert result["judge_perplexity"].value == pytest.approx(math.exp(ours / 4), rel=1e-5)
    assert result["data_judge_perplexity"].value == pytest.approx(math.exp(theirs / 4), rel=1e-5)
    assert result["sample_entropy"].value < result["data_sample_entropy"].value
    assert result.details["scores"]["judge_perplexity"]["better"] == "lower"


def test_the_judge_scores_every_token_of_a_text_longer_than_its_window():
    model, judge = write_judge(), harness.make("scorer", "judge", model="judge")
    judge.load("cpu")
    expected = summed_loss(model, "<s> a b c d e f a", 1) + summed_loss(model, "c d e f a b c d", 5)
    assert judge.score(harness.Sample(0, "a b c d e f a b c d")) == pytest.approx({"nll": expected, "tokens": 10})
    with pytest.raises(harness.HarnessError, match="unknown tokens"):
        judge.score(harness.Sample(0, "x y z"))


def test_a_masked_model_is_refused_as_a_judge():
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 8}
    write_judge(transformers.BertForMaskedLM, transformers.BertConfig(vocab_size=len(WORDS), **sizes))
    with pytest.raises(harness.HarnessError, match="not causal"):
        harness.make("scorer", "judge", model="judge").load("cpu")
