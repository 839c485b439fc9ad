"""Models of no known family, with code of their own or without."""

import json
from pathlib import Path

import pytest
import torch

import harness

pytest.importorskip("transformers")
import transformers

from tests.models import tiny_families
from tests.models import tiny_models as tiny
from tests.models.test_pretrained import RESIDUES, ids_of, logits_of, network_of, nll_by_record

CODE = """
import torch
from transformers import BertConfig, BertForMaskedLM


class OwnConfig(BertConfig):
    model_type = "own"


class Own(BertForMaskedLM):
    config_class = OwnConfig
"""
OWN = {"name": "pretrained", "model": "model", "vocab": "vocab.txt", "data": "data.txt", "trust_remote_code": True}
OWN |= {"allowed": tiny.LETTERS}


@pytest.fixture(autouse=True)
def _data(_in_scratch_folder):
    Path("data.txt").write_text("\n".join(tiny.RECORDS))


def with_own_code(methods, width=25):
    """A BERT whose checkpoint ships a subclass with these methods. Returns the plain BERT."""
    model = tiny.bert("model", width)
    Path("model/own.py").write_text(CODE + methods)
    classes = {"AutoConfig": "own.OwnConfig", "AutoModel": "own.Own", "AutoModelForMaskedLM": "own.Own"}
    config = json.loads(Path("model/config.json").read_text())
    config |= {"model_type": "own", "auto_map": classes, "transformers_version": "4.46.2"}
    Path("model/config.json").write_text(json.dumps(config))
    return model


def plain(logits, prefix=(2,), suffix=(3,), shift=0):
    expected = [tiny.plain_nll(logits, ids_of(each), 4, RESIDUES, 4, prefix, suffix, shift) for each in tiny.RECORDS]
    return pytest.approx(expected, rel=1e-4)


OVERRIDE = """
    @classmethod
    def from_pretrained(cls, *arguments, **keywords):
        model = super().from_pretrained(*arguments, **keywords)
        model.cls.predictions.bias.data[5] += 3
        return model
"""


def test_code_runs_only_if_allowed_and_may_override_from_pretrained():
    model = with_own_code(OVERRIDE)
    with pytest.raises(harness.HarnessError, match="trust_remote_code=true"):
        nll_by_record(OWN | {"trust_remote_code": False})
    model.cls.predictions.bias.data[5] += 3
    assert nll_by_record(OWN) == plain(logits_of(model))


def test_a_missing_weight_is_found_behind_an_override():
    from safetensors.torch import load_file, save_file

    with_own_code(OVERRIDE)
    weights = load_file("model/model.safetensors")
    del weights["bert.encoder.layer.1.output.dense.weight"]
    save_file(weights, "other", {"format": "pt"})
    Path("other").replace("model/model.safetensors")
    with pytest.raises(harness.HarnessError, match=r"no weights for bert\.encoder\.layer\.1\.output\.dense\.weight"):
        nll_by_record(OWN)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ("from transformers.utils import a_name_that_is_gone\n", "a_name_that_is_gone"),
        ("    def forward(self, **_):\n        return self.config.gone\n", "no attribute 'gone'"),
        (
            "    def __init__(self, config):\n        super().__init__(config)\n"
            "        self.register_buffer('inv_freq', torch.ones(4), persistent=False)\n",
            "leaves inv_freq uninitialised",
        ),
    ],
    ids=["import", "forward", "buffer"],
)
def test_failing_code_names_the_release_that_it_was_written_for(methods, message):
    with_own_code(methods)
    with pytest.raises(harness.HarnessError, match=rf"{message}.*written for transformers 4\.46\.2"):
        nll_by_record(OWN)
    assert not torch.are_deterministic_algorithms_enabled()


TIMED = """
    def forward(self, input_ids, timesteps, return_dict):
        return super().forward(input_ids).logits * (1 + timesteps[:, None, None])
"""


def test_the_time_argument_can_be_the_masked_share():
    model = with_own_code(TIMED)
    timed = OWN | {"attention": "none", "time_argument": "timesteps", "time": "masked_share"}
    assert nll_by_record(timed) == plain(lambda ids: logits_of(model)(ids) * (1 + (ids == 4).sum() / (len(ids) - 2)))
    with pytest.raises(harness.HarnessError, match=r"target\.time_argument"):
        nll_by_record(OWN)


def test_a_preset_lends_its_conventions_to_a_descendant_with_its_own_code():
    model = with_own_code("")
    dream = OWN | {"name": "dream", "dtype": "float32", "prefix": [2], "mask_id": 4}
    assert nll_by_record(dream) == plain(logits_of(model), suffix=(), shift=1)


def test_a_model_that_ignores_its_attention_mask_is_never_padded(monkeypatch):
    monkeypatch.setattr("harness.models.network.CPU_PADDING", 1.0)
    model = with_own_code("    def forward(self, input_ids, **_):\n        return super().forward(input_ids)\n")
    assert nll_by_record(OWN) == plain(logits_of(model))
    assert any("Padding changes" in notice for notice in harness.evaluate(OWN).notices)


def test_the_sparse_head_is_dropped_where_it_would_change_logits():
    mixing = "    def forward(self, **inputs):\n        return super().forward(**inputs).logits.cumsum(1)\n"
    model = with_own_code(mixing, width=1100)
    assert network_of(OWN).head is None
    assert nll_by_record(OWN) == plain(lambda ids: logits_of(model)(ids).cumsum(0))


@pytest.mark.parametrize("dtype", ["float32", "bfloat16"])
def test_a_causal_model_is_refused_unless_asked_for(dtype):
    torch.manual_seed(0)
    transformers.LlamaForCausalLM(transformers.LlamaConfig(vocab_size=25, **tiny.SMALL)).save_pretrained("model")
    Path("vocab.txt").write_text("\n".join(tiny.BERT_TOKENS))
    target = OWN | {"trust_remote_code": False, "dtype": dtype}
    with pytest.raises(harness.HarnessError, match="is a causal llama model"):
        nll_by_record(target)
    target |= {"auto_class": "AutoModelForCausalLM"}
    with pytest.raises(harness.HarnessError, match=r"is causal.*target\.causal=true"):
        nll_by_record(target)
    assert (nll_by_record(target | {"causal": True}) != nll_by_record(target | {"attention": "4d"})).all()


def test_block_causal_attention_through_a_4d_mask():
    reference = tiny_families.FAMILIES["sdar"]
    target = tiny_families.write("sdar", model_type="qwen3", architectures=None, auto_map={})
    Path("data.txt").write_text(tiny_families.text_of(reference["sequence"]))
    target |= {"name": "pretrained", "data": "data.txt", "auto_class": "AutoModelForCausalLM", "attention_block": 4}
    with pytest.raises(harness.HarnessError, match=r"needs target\.attention=4d"):
        nll_by_record(target)
    found = nll_by_record(target | {"attention": "4d"}, planner="left_to_right", steps=6)
    assert found == pytest.approx([reference["nll"]], abs=2e-4)
