"""Attention and hidden states, against transformers' own eager attention."""

import pytest
import torch

import harness
from harness.core.state import State
from harness.denoisers.checkpoint import Checkpoint

pytest.importorskip("transformers")
import transformers

from tests.models import tiny_families as tiny
from tests.models import tiny_models
from tests.models.tiny_families import FAMILIES

BOTH = ("attention", "hidden")


def ragged(rows, mask):
    tokens = torch.nn.utils.rnn.pad_sequence([torch.tensor(row) for row in rows], True, -1)
    return State(tokens.masked_fill(tokens == mask, -1), tokens == mask, tokens >= 0, tokens >= 0)


def assert_lined_up(denoiser, rows, mask, run, before, shift):
    state = ragged(rows, mask)
    distribution, inside = denoiser.look(state, state.masked, BOTH)
    assert torch.equal(distribution.entropy(), denoiser.predict(state, state.masked).entropy())
    for index, row in enumerate(rows):
        output, count = run(row), len(row)
        queries, keys = slice(before - shift, before - shift + count), slice(before, before + count)
        attention = torch.stack(output.attentions).mean((0, 1, 2))[queries, keys]
        torch.testing.assert_close(inside["attention"][index, :count, :count], attention, atol=1e-5, rtol=0)
        torch.testing.assert_close(
            inside["hidden"][index, :count], output.last_hidden_state[0, queries], atol=1e-4, rtol=0
        )
        assert not inside["attention"][index, count:].any()
        assert not inside["attention"][index, :, count:].any()


@pytest.mark.parametrize("padding", [0.0, 1.0])
def test_a_bert_with_its_frame(padding, monkeypatch):
    monkeypatch.setattr("harness.models.network.CPU_PADDING", padding)
    tiny_models.bert("model")
    eager = transformers.BertModel.from_pretrained("model", attn_implementation="eager")
    denoiser = tiny.denoiser_of({"name": "pretrained", "model": "model", "vocab": "vocab.txt"})
    rows = [[5, 4, 9, 4, 4, 20], [4, 7, 4], [4, 7, 4]]
    assert_lined_up(denoiser, rows, 4, lambda row: eager(torch.tensor([[2, *row, 3]]), output_attentions=True), 1, 0)


def test_dream_with_its_shift():
    denoiser = tiny.denoiser_of(tiny.write("dream"))
    config = transformers.Qwen2Config(**FAMILIES["dream"]["config"] | {"model_type": "qwen2"})
    eager = transformers.Qwen2Model.from_pretrained("model", config=config, attn_implementation="eager")

    def run(row):
        unmasked = torch.zeros(1, 1, len(row) + 1, len(row) + 1)
        return eager(torch.tensor([[28, *row]]), attention_mask=unmasked, output_attentions=True)

    assert_lined_up(denoiser, [FAMILIES["dream"]["ids"], [31, 2, 31]], 31, run, 1, 1)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_gives_the_states_that_it_predicts_from(family):
    denoiser, state = (
        tiny.denoiser_of(tiny.write(family) | {"prefix": [], "shift": 0}),
        ragged([FAMILIES[family]["ids"]], 31),
    )
    _, inside = denoiser.look(state, state.masked, BOTH)
    logits = denoiser.network.head(inside["hidden"][0])
    torch.testing.assert_close(logits, torch.tensor(FAMILIES[family]["logits"]), atol=1e-4, rtol=0)
    blocks = torch.arange(12) // FAMILIES[family].get("block_length", 12)
    assert torch.equal(inside["attention"][0] > 0, blocks[:, None] >= blocks)
    torch.testing.assert_close(inside["attention"][0].sum(1), torch.ones(12))
    assert list(denoiser.look(state, state.masked, ("hidden",))[1]) == ["hidden"]


def test_a_model_with_unfused_attention():
    torch.manual_seed(0)
    config = transformers.MPNetConfig(vocab_size=25, **tiny_models.SMALL)
    model = transformers.MPNetForMaskedLM(config).eval()
    tiny_models.bert("other")
    model.save_pretrained("model")
    denoiser = tiny.denoiser_of({"name": "pretrained", "model": "model", "vocab": "vocab.txt"})
    rows = [[5, 4, 9, 4]]
    assert_lined_up(
        denoiser, rows, 4, lambda row: model.mpnet(torch.tensor([[2, *row, 3]]), output_attentions=True), 1, 0
    )


def test_the_small_transformer():
    target = harness.make("target", "markov", length=6, vocab_size=3)
    harness.train(target, train={"path": "small", "updates": 2})
    denoiser, state = harness.make("denoiser", "checkpoint", path="small").bind(target), ragged([[0, 3, 3, 2, 1, 3]], 3)
    distribution, inside = denoiser.look(state, state.masked, BOTH)
    head = Checkpoint.load(denoiser._file).model.head
    torch.testing.assert_close(head(inside["hidden"][state.masked]).log_softmax(1).double(), distribution.log_probs())
    torch.testing.assert_close(inside["attention"].sum(2), torch.ones(1, 6))
