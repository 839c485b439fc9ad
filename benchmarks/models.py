"""The loop's cost beside bare forward passes."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import torch

import harness
from benchmarks.measure import Row, best_of
from harness.models.loading import library, locate

_LENGTH, _STEPS = 128, 8
_TOKEN_RULES = (
    ("greedy", {"temperature": 0}, 0.8),
    ("temperature 1", {}, 0.9),
    ("top-p 0.95", {"top_p": 0.95}, 2.0),
    ("top-p 0.95 with top-k 50", {"top_p": 0.95, "top_k": 50}, 1.0),
)
_CHAINS = 16


def sampling() -> Iterator[Row]:
    with _random_bert(50_258, batch=4, prompt=0) as (sample, bare):
        for planner, limit in (("random", 0.5), ("confidence", 1.0)):
            ours, baseline = best_of(5, partial(sample, planner=planner), bare)
            yield _ratio(f"Sampling a BERT with 50,258 tokens, {planner}", ours, baseline, limit)


def token_rules() -> Iterator[Row]:
    """LLaDA's vocabulary and planner, under the settings that its users run."""
    with _random_bert(126_464, batch=2, prompt=16) as (sample, bare):
        works = [partial(sample, planner="sampled_confidence", tokens=tokens) for _, tokens, _ in _TOKEN_RULES]
        baseline, *times = best_of(3, bare, *works)
    for (name, _, limit), ours in zip(_TOKEN_RULES, times, strict=True):
        yield _ratio(f"Sampling a BERT with 126,464 tokens, sampled_confidence, {name}", ours, baseline, limit)


@contextmanager
def _random_bert(
    vocabulary: int, batch: int, prompt: int
) -> Iterator[tuple[Callable[..., object], Callable[[], None]]]:
    """`harness.sample` on that model, and as many bare forward passes."""
    transformers = library()
    torch.manual_seed(0)
    config = transformers.BertConfig(
        vocab_size=vocabulary, hidden_size=256, num_hidden_layers=4, num_attention_heads=4, intermediate_size=1024
    )
    model, ids = transformers.BertForMaskedLM(config).eval(), torch.randint(vocabulary - 1, (batch, prompt + _LENGTH))

    @torch.no_grad()
    def bare() -> None:
        for _ in range(_STEPS):
            model(input_ids=ids)

    with tempfile.TemporaryDirectory() as folder:
        model.save_pretrained(folder)
        vocab, data = Path(folder, "tokens.txt"), Path(folder, "records.npy")
        vocab.write_text("\n".join([*(f"t{index}" for index in range(vocabulary - 1)), "[MASK]"]))
        np.save(data, ids.numpy())
        target = harness.make("target", "pretrained", model=folder, vocab=vocab, data=data)
        yield partial(harness.sample, target, steps=_STEPS, samples=batch, given={"prefix": prompt}), bare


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
