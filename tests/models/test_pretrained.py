import json
import math
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import harness
from tests.support import REFERENCE, assert_within_error, real_data

pytest.importorskip("transformers")
from tests.models import tiny_models as tiny

RESIDUES = list(range(5, 25))
BERT = {"name": "pretrained", "model": "model", "vocab": "vocab.txt", "data": "data.txt"}


@pytest.fixture(autouse=True)
def _data(_in_scratch_folder):
    Path("data.txt").write_text("\n".join(tiny.RECORDS))


def ids_of(record, tokens=tiny.BERT_TOKENS):
    return [tokens.index(letter) for letter in record]


def nll_by_record(target, **config):
    per_sample = harness.evaluate(target, **{"planner": "confidence", "steps": 4, "examples": 0} | config).per_sample
    return per_sample["nll"][np.argsort(per_sample["id"])]


def logits_of(model):
    return lambda ids: model(input_ids=ids[None]).logits[0]


def network_of(target):
    return harness.make(
        "target", target["name"], **{key: value for key, value in target.items() if key != "name"}
    ).network("cpu")


@pytest.mark.parametrize("width", [25, 3000])
def test_bert_matches_plain_forward_passes(width):
    model = tiny.bert("model", width)
    target = BERT | {"allowed": tiny.LETTERS}
    expected = [tiny.plain_nll(logits_of(model), ids_of(record), 4, RESIDUES, 4, [2], [3]) for record in tiny.RECORDS]
    assert nll_by_record(target) == pytest.approx(expected, rel=1e-5)
    assert (network_of(target).head is not None) == (width == 3000)


def test_padding_changes_nothing(monkeypatch):
    tiny.bert("model")
    alone = nll_by_record(BERT, batch_size=1)
    monkeypatch.setattr("harness.models.network.CPU_PADDING", 1.0)
    assert network_of(BERT).pads
    assert nll_by_record(BERT) == pytest.approx(alone, rel=1e-5)


def test_modernbert_preset_takes_its_frame_from_the_tokenizer():
    model = tiny.modernbert("model")
    expected = [tiny.plain_nll(logits_of(model), ids_of(record), 4, RESIDUES, 4, [2], [3]) for record in tiny.RECORDS]
    assert nll_by_record({"name": "modernbert", "model": "model", "data": "data.txt"}) == pytest.approx(
        expected, rel=1e-5
    )


def test_esm_preset():
    model, target = tiny.esm("model"), {"name": "esm2", "model": "model", "data": "data.txt"}
    Path("data.txt").write_text("\n".join(tiny.RECORDS).lower())
    allowed = sorted(ids_of(tiny.LETTERS, tiny.ESM_TOKENS))
    expected = [
        tiny.plain_nll(logits_of(model), ids_of(record, tiny.ESM_TOKENS), 32, allowed, 4, [0], [2])
        for record in tiny.RECORDS
    ]
    assert nll_by_record(target) == pytest.approx(expected, rel=1e-5)
    with pytest.raises(harness.HarnessError, match="NaN"):
        nll_by_record(target | {"prefix": [], "suffix": []})
    Path("data.txt").write_text("ACD\nACXD\n")
    with pytest.raises(harness.HarnessError, match=r"line 2.*X"):
        nll_by_record(target)


@pytest.mark.parametrize("planner", ["random", "sampled_confidence", "p2"])
def test_special_ids_and_ids_beyond_the_vocabulary_are_never_sampled(planner):
    model = tiny.bert("model", 30)
    with torch.no_grad():
        model.cls.predictions.bias[[0, 2, 4, 27]] = 12.0
    model.save_pretrained("model")
    samples = harness.sample(BERT, planner=planner, steps=3, samples=40)
    assert len({each["text"] for each in samples}) > 30
    assert {token for each in samples for token in each["tokens"]} <= set(RESIDUES)
    assert harness.evaluate(BERT)["removed_mass"].value > 0.9


def test_prompts_stay_fixed_and_are_not_scored():
    model = tiny.bert("model")
    Path("pairs.jsonl").write_text(
        "".join(json.dumps({"q": record[:2], "a": record[2:]}) + "\n" for record in tiny.RECORDS)
    )
    expected = [
        tiny.plain_nll(logits_of(model), ids_of(record), 4, RESIDUES, 4, [2], [3], given=2) for record in tiny.RECORDS
    ]
    assert nll_by_record(BERT, given={"prefix": 2}) == pytest.approx(expected, rel=1e-5)
    assert nll_by_record(BERT | {"data": "pairs.jsonl", "column": "a", "prompt_column": "q"}) == pytest.approx(
        expected, rel=1e-5
    )
    samples = harness.sample(BERT, given={"prefix": 1, "suffix": 1}, samples=5)
    assert {(each["text"][0], len(each["text"]), each["text"][-1]) for each in samples} == {
        (r[0], len(r), r[-1]) for r in tiny.RECORDS
    }
    assert all(each["order"][0] == each["order"][-1] == -1 < min(each["order"][1:-1]) for each in samples)


def test_labels_say_likelihood_or_bound_and_never_give_a_proxy_as_kl():
    tiny.bert("model")
    exact, bound = (harness.evaluate(BERT, planner=name, steps=2) for name in ("confidence", "random"))
    assert (exact["nll"].kind, bound["nll"].kind, bound["perplexity"].kind) == (
        "estimate",
        "upper_bound",
        "upper_bound",
    )
    assert "exact likelihood" in exact["nll"].note
    per_token = exact.per_sample["nll"].sum() / sum(map(len, tiny.RECORDS))
    assert (exact["nll_per_token"].value, exact["perplexity"].value) == pytest.approx((per_token, math.exp(per_token)))
    assert all("not identifiable" in exact.unavailable[name] for name in ("kl", "kl_joint", "e_learn", "e_fact", "tv"))
    assert exact.bounds["worst_case"].value == pytest.approx((8 - 2) * math.log(20))
    assert exact.bounds["worst_case"].holds is None


def test_the_dtype_is_recorded_and_changes_the_identity():
    tiny.bert("model")
    single, half = (harness.evaluate(BERT | {"dtype": dtype}, steps=2) for dtype in ("float32", "bfloat16"))
    assert half.config["target"]["dtype"] == "bfloat16"
    assert half.identity["run"] != single.identity["run"]
    assert half["nll"].value != single["nll"].value == pytest.approx(half["nll"].value, rel=0.05)


def test_the_models_own_law_as_reference():
    model = tiny.bert("model")
    target = BERT | {"data": None, "length": 3, "reference": "model", "allowed": "AC"}
    sequences = [[5 + bit for bit in bits] for bits in np.ndindex(2, 2, 2)]
    serial, parallel = (
        np.array(
            [tiny.plain_nll(logits_of(model), x, 4, [5, 6], steps, [2], [3], by_confidence=False) for x in sequences]
        )
        for steps in (3, 1)
    )
    result = harness.evaluate(target, planner="left_to_right", steps=1, samples=3000)
    assert_within_error(result["kl_joint"], np.exp(-serial) @ (parallel - serial))
    assert result["kl_joint"].value > 5 * result["kl_joint"].stderr
    assert "not identifiable" in result.unavailable["e_fact"]
    assert harness.evaluate(target, planner="left_to_right", steps=3, samples=20)["kl"].value == pytest.approx(
        0, abs=1e-5
    )


class _RunsCode:
    def __reduce__(self):
        return Path.touch, (Path("ran"),)


def test_weights_never_load_through_unrestricted_pickle():
    model = tiny.bert("model")
    Path("model/model.safetensors").unlink()
    torch.save(model.state_dict() | {"extra": _RunsCode()}, "model/pytorch_model.bin")
    with pytest.raises(harness.HarnessError, match="safetensors"):
        harness.evaluate(BERT)
    assert not Path("ran").exists()


def test_bad_checkpoints_and_records():
    model = tiny.bert("model")
    Path("long.txt").write_text("ACD\n" + "A" * 15)
    for change, message in [
        ({"vocab": None}, r"target\.vocab"),
        ({"data": "long.txt"}, "line 2.*at most 14"),
        ({"data": None}, r"needs target\.data"),
        ({"data": "absent.txt"}, "absent.txt does not exist"),
        ({"model": "./absent"}, "neither a checkpoint folder"),
        ({"auto_class": "AutoModelForMaskedML"}, "Did you mean AutoModelForMaskedLM"),
        ({"shift": 2}, "prefix token"),
    ]:
        with pytest.raises(harness.HarnessError, match=message):
            harness.evaluate(BERT | change)
    assert any(
        "Skipped 1" in notice for notice in harness.evaluate(BERT | {"data": "long.txt", "skip_invalid": True}).notices
    )
    model.bert.save_pretrained("headless")
    with pytest.raises(harness.HarnessError, match="would be random"):
        harness.evaluate(BERT | {"model": "headless"})
    with torch.no_grad():
        model.bert.encoder.layer[0].output.dense.bias[0] = math.nan
    model.save_pretrained("model")
    with pytest.raises(harness.HarnessError, match="NaN"):
        harness.evaluate(BERT)


@pytest.mark.parametrize(("module", "extra"), [("transformers", "models"), ("antiberty", "antiberty")])
def test_a_missing_extra_gives_the_install_command(module, extra, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(harness.HarnessError, match=rf"pip install '\.\[{extra}\]'"):
        harness.make("target", "antiberty" if module == "antiberty" else "esm2", data="data.txt")


@pytest.mark.parametrize(("planner", "expected"), REFERENCE["antiberty"]["nll"].items())
def test_antiberty_reference_values(planner, expected):
    Path("four.txt").write_text("".join(Path(real_data("antibody_heavy_chains.txt")).read_text().splitlines(True)[:4]))
    result = harness.evaluate(
        {"name": "antiberty", "data": "four.txt"}, planner=planner.split("=")[1], steps=8, examples=0
    )
    assert result["nll"].value == pytest.approx(expected, abs=0.01)
