from pathlib import Path

import pytest

import harness
from harness.catalog import resolve
from harness.models.checks import check_checkpoint
from tests.support import real_data

pytest.importorskip("transformers")
from tests.models import tiny_families as tiny


def statuses(target):
    return [finding.status for finding in check_checkpoint(resolve("target", target))]


def test_real_weights_pass_and_fail_once_they_are_called_wrongly(monkeypatch):
    monkeypatch.setattr("harness.models.checks._RECORDS", 2)
    Path("chains.txt").write_text(
        "".join(Path(real_data("antibody_heavy_chains.txt")).read_text().splitlines(True)[:2])
    )
    target = {"name": "antiberty", "data": "chains.txt"}
    assert statuses(target) == ["passed", "passed", "passed", "passed", "skipped"]
    assert statuses(target | {"shift": 1})[1] == "failed"
    with pytest.raises(harness.HarnessError, match=r"English.*target\.data"):
        statuses({"name": "antiberty"})


@pytest.mark.parametrize(("family", "cache"), [("llada", "skipped"), ("dream", "skipped"), ("sdar", "passed")])
def test_random_weights_are_consistent_but_restore_nothing(family, cache):
    assert statuses(tiny.write_chat(family=family) | {"chat": True}) == ["passed", "failed", "passed", "passed", cache]


def test_leaking_padding_and_a_stale_cache_are_found(monkeypatch):
    target = tiny.write_chat(family="sdar") | {"attention_block": 16}
    monkeypatch.setattr("harness.models.attention.Pass.mask", None)
    assert statuses(target)[3:] == ["failed", "failed"]


def test_the_command(cli):
    tiny.write_chat()
    outcome = cli("check", "target=llada", "target.model=model")
    assert outcome.code == 1
    assert "family llada" in outcome.out
    assert "ends <|endoftext|>=257 <|eot_id|>=260" in outcome.out
    assert "fails 1 of 5 checks" in outcome.out
