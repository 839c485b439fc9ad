"""How often error bars hold the truth, in the cases that are hardest for them."""

import math
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch

import harness
from benchmarks.measure import Row


def coverage() -> Iterator[Row]:
    sticky = {"target": {"name": "markov", "length": 32, "stay": 0.9999}, "planner": "threshold"}
    yield _row("kl of threshold on markov, N=32, stay=0.9999, 64 samples", _holds("kl", _sticky_kl()), 100, sticky, 64)
    chain = {"target": {"name": "markov", "length": 32, "stay": 0.99}, "planner": "left_to_right"}
    truth = _left_to_right_kl(0.99, blocks=8, size=4)
    yield _row("kl of left_to_right on markov, N=32, stay=0.99, 32 samples", _holds("kl", truth), 200, chain, 32)
    for name, options in (("markov", {"stay": 0.99}), ("hmm", {})):
        # A prompt rules out the exact profile, so that dependence is sampled.
        config = {"target": {"name": name, "length": 10} | options, "given": {"prefix": 1}, "planner": "left_to_right"}
        truth = harness.evaluate(estimator="exact", **config)["dependence"].value
        yield _row(f"dependence on {name}, N=10, 32 samples", _holds("dependence", truth), 300, config, 32)
    blocks = {"target": {"name": "blocks", "length": 32, "block_size": 32}, "steps": 4}
    yield _row(
        "kl_lower on blocks, N=32, K=4", lambda run: run["kl_lower"].interval()[0] <= 7 * math.log(2), 25, blocks
    )
    matched = {"target": {"name": "mixture", "length": 24}, "planner": "threshold", "steps": 6, "match_steps": True}
    yield _row("match_steps keeps to K=6 on mixture, N=24", lambda run: run["calls"].value <= 6, 12, matched, 4000)
    with tempfile.TemporaryDirectory() as folder:
        cut = {"target": rare_fourth_token(Path(folder)), "tokens": {"top_k": 3}, "steps": 2}
        yield _row(
            "kl is proved infinite under top_k=3, with reference=model",
            lambda run: (run["kl"].value, run["kl"].kind) == (math.inf, "exact"),
            12,
            cut,
            32,
        )


def _row(
    work: str, good: Callable[[harness.Result], bool], seeds: int, config: dict[str, Any], samples: int | None = None
) -> Row:
    config = config | {"estimator": "monte_carlo", "samples": samples, "examples": 0}
    count = sum(good(harness.evaluate(seed=seed, **config)) for seed in range(seeds))
    return Row(work, f"{count} of {seeds} seeds", "the exact value", "92%", count >= 0.92 * seeds)


def _holds(name: str, truth: float) -> Callable[[harness.Result], bool]:
    return lambda run: run[name].interval()[0] <= truth <= run[name].interval()[1]


def _left_to_right_kl(stay: float, blocks: int, size: int) -> float:
    """For a symmetric binary chain. The first block has no context, and each other has the token before it."""

    def entropy_at(distance: int) -> float:
        same = (1 + (2 * stay - 1) ** distance) / 2
        return -same * math.log(same) - (1 - same) * math.log1p(-same)

    later = sum(entropy_at(distance) - entropy_at(1) for distance in range(1, size + 1))
    return (size - 1) * (math.log(2) - entropy_at(1)) + (blocks - 1) * later


def _sticky_kl() -> float:
    """`threshold` reveals the first token, and then the 31 others together."""
    return _left_to_right_kl(0.9999, 2, 31) - _left_to_right_kl(0.9999, 1, 31)


def rare_fourth_token(folder: Path) -> dict[str, Any]:
    """A model that gives its fourth token probability 0.0003 everywhere."""
    import transformers

    config = transformers.BertConfig(
        vocab_size=9,
        hidden_size=8,
        num_hidden_layers=1,
        num_attention_heads=1,
        intermediate_size=8,
        initializer_range=0.0,
    )
    model = transformers.BertForMaskedLM(config)
    with torch.no_grad():
        model.cls.predictions.bias[5:] = torch.tensor([0.5, 0.3, 0.1997, 0.0003]).log()
    model.save_pretrained(folder)
    (folder / "vocab.txt").write_text("\n".join(["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *"ACDE"]))
    return {
        "name": "pretrained",
        "model": str(folder),
        "vocab": str(folder / "vocab.txt"),
        "length": 6,
        "reference": "model",
    }
