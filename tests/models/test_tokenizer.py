import json
from pathlib import Path

import pytest
import torch
import yaml

import harness
from harness.catalog import conf_folder, resolve
from harness.data import UnknownToken

pytest.importorskip("transformers")
from tokenizers import pre_tokenizers

from tests.models import tiny_families as tiny
from tests.models.tiny_families import CHAT_IDS, FAMILIES

EOS, END_OF_TURN = CHAT_IDS["<|endoftext|>"], CHAT_IDS["<|eot_id|>"]


def test_prompts_may_hold_special_tokens_and_answers_only_those_that_end_them():
    encoder = resolve("target", tiny.write_chat()).encoder()
    chat = encoder.encode_chat([{"role": "user", "content": "Hi é"}])
    assert encoder.decode(chat) == (
        "<|startoftext|><|start_header_id|>user<|end_header_id|>\n\nHi é<|eot_id|>"
        "<|start_header_id|>assistant<|end_header_id|>\n\n"
    )
    assert chat[:2] == [CHAT_IDS["<|startoftext|>"], CHAT_IDS["<|start_header_id|>"]]
    assert encoder.end_ids == (EOS, END_OF_TURN) == tuple(encoder.encode("<|endoftext|><|eot_id|>"))
    with pytest.raises(UnknownToken, match=r"startoftext.*may not predict"):
        encoder.encode("<|startoftext|>")
    with pytest.raises(UnknownToken, match="mdm_mask"):
        encoder.encode_prompt("a <|mdm_mask|>")


@pytest.mark.parametrize(
    ("options", "predicted"),
    [({}, {EOS, END_OF_TURN}), ({"predict_eos": False}, set()), ({"eos": ["<|eot_id|>"]}, {END_OF_TURN})],
)
def test_the_ends_are_the_only_special_tokens_predicted(options, predicted):
    denoiser = tiny.denoiser_of(tiny.write_chat() | options)
    log_probs = denoiser.network.distribution(torch.zeros(1, 272)).log_probs()[0]
    assert set(log_probs.isfinite().nonzero()[:, 0].tolist()) == {*range(256), *predicted}


def test_words_that_a_tokenizer_cannot_encode_are_named():
    encoder = resolve("target", tiny.write("llada")).encoder()
    with pytest.raises(UnknownToken, match="'t99' is not in the vocabulary"):
        encoder.encode("t1 t99 t2")
    with pytest.raises(harness.HarnessError, match="no chat template"):
        encoder.encode_chat([{"role": "user", "content": "t1"}])


def test_dream_reads_its_tokenizer_without_its_class_and_takes_bos_from_it():
    target = tiny.write_chat(family="dream", bos_token_id=256, eos_token_id=256, mask_token_id=258)
    Path("model/tokenizer.json").unlink()
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    Path("model/vocab.json").write_text(json.dumps({byte: index for index, byte in enumerate(alphabet)}))
    Path("model/merges.txt").write_text("#version: 0.2\n")
    special = ["<|endoftext|>", "<|beginoftext|>", "<|mask|>", "<|im_end|>"]
    settings = {
        "added_tokens_decoder": {256 + i: {"content": token, "special": True} for i, token in enumerate(special)},
        "auto_map": {"AutoTokenizer": ["tokenization_dream.DreamTokenizer", None]},
        "tokenizer_class": "DreamTokenizer",
        "bos_token": "<|beginoftext|>",
    }
    Path("model/tokenizer_config.json").write_text(json.dumps(settings))
    made = resolve("target", target)
    assert (made.checkpoint.ids.prefix, made.encoder().end_ids) == ((257,), (256, 259))
    assert made.encoder().encode_prompt("<|endoftext|>a") == [256, alphabet.index("a")]
    assert resolve("target", target | {"chat": True}).checkpoint.ids.prefix == ()


@pytest.mark.parametrize("name", [*FAMILIES, "fast_dllm"])
def test_published_settings_run(name):
    config = yaml.safe_load((conf_folder() / "experiment" / f"{name}.yaml").read_text())
    for choice in config.pop("defaults"):
        ((group, chosen),) = choice.items()
        group = group.removeprefix("override /")
        config[group] = {"name": chosen} | config.get(group, {})
    family = config["target"]["name"]
    if "length" in config["target"]:
        config["target"] |= tiny.write(family) | {"length": 8}
    else:
        Path("prompts.jsonl").write_text('{"question": "Two and two?"}')
        config["target"] |= tiny.write_chat(family=family) | {"gen_length": 8}
        config["target"] |= {"data": "prompts.jsonl", "prompt_column": "question"}
    result = harness.evaluate(**config | {"samples": 1, "steps": 8})
    assert 1 <= result["calls"].value <= 8
