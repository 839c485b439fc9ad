"""The loop's cost beside bare forward passes."""

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import torch

import harness
from benchmarks.measure import Row, best_of
from harness.models.loading import library, locate

_VOCABULARY, _BATCH, _LENGTH, _STEPS = 50_258, 4, 128, 8
_CHAINS = 16


def sampling() -> Iterator[Row]:
    transformers = library()
    torch.manual_seed(0)
    config = transformers.BertConfig(
        vocab_size=_VOCABULARY, hidden_size=256, num_hidden_layers=4, num_attention_heads=4, intermediate_size=1024
    )
    model, ids = transformers.BertForMaskedLM(config).eval(), torch.randint(_VOCABULARY, (_BATCH, _LENGTH))

    @torch.no_grad()
    def bare() -> None:
        for _ in range(_STEPS):
            model(input_ids=ids)

    with tempfile.TemporaryDirectory() as folder:
        model.save_pretrained(folder)
        vocab = Path(folder, "tokens.txt")
        vocab.write_text("\n".join([*(f"t{index}" for index in range(_VOCABULARY - 1)), "[MASK]"]))
        target = harness.make("target", "pretrained", model=folder, vocab=vocab, length=_LENGTH)
        for planner, limit in (("random", 0.5), ("confidence", 1.0)):
            ours, baseline = best_of(
                5, partial(harness.sample, target, planner=planner, steps=_STEPS, samples=_BATCH), bare
            )
            yield _ratio(f"Sampling a BERT with 50,258 tokens, {planner}", ours, baseline, limit)


def scoring() -> Iterator[Row]:
    """Random residues at the lengths of heavy chains: a forward pass costs the same whatever they are."""
    generator = torch.Generator().manual_seed(0)
    rows = [
        torch.randint(5, 25, (length,), generator=generator)
        for length in torch.randint(112, 132, (_CHAINS,), generator=generator).tolist()
    ]
    model = (
        library().BertForMaskedLM.from_pretrained(locate("package:antiberty/trained_models/AntiBERTy_md_smooth")).eval()
    )

    @torch.no_grad()
    def bare() -> None:
        for row in rows:
            for _ in range(_STEPS):
                model(input_ids=torch.cat([torch.tensor([2]), row, torch.tensor([3])])[None])

    with tempfile.TemporaryDirectory() as folder:
        data = Path(folder, "chains.txt")
        data.write_text("\n".join("".join("ACDEFGHIKLMNPQRSTVWY"[token - 5] for token in row) for row in rows))
        target = harness.make("target", "antiberty", data=data)
        ours, baseline = best_of(
            2, partial(harness.evaluate, target, planner="confidence", steps=_STEPS, samples=_CHAINS, examples=0), bare
        )
    yield _ratio(f"Scoring {_CHAINS} chains of unequal lengths with AntiBERTy", ours, baseline, 1.1)


def _ratio(work: str, ours: float, baseline: float, limit: float) -> Row:
    return Row(
        work,
        f"{ours:.2f} s, {ours / baseline:.2f}x",
        f"{baseline:.2f} s, bare passes",
        f"{limit}x",
        ours <= limit * baseline,
    )
