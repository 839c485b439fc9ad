"""The `train.` keys."""

from typing import Literal

from harness.common.errors import HarnessError
from harness.core.component import Options, option


class TrainOptions(Options):
    group = "train"
    path: str | None = option(
        None, "the checkpoint's file or folder; by default under checkpoints/, named after the settings"
    )
    updates: int = option(1200, "optimiser steps", at_least=1)
    batch_tokens: int = option(2048, "tokens in a batch", at_least=1)
    learning_rate: float = option(3e-3, "the peak; it warms up, then falls to 0 along a cosine", above=0)
    width: int = option(96, "the model's width", at_least=2)
    layers: int = option(3, "transformer blocks", at_least=1)
    heads: int = option(4, "attention heads", at_least=1)
    order: Literal["random", "planner"] = option(
        "random", "planner: learn only the contexts that the planner and schedule use"
    )
    holdout: float = option(0.1, "the share of a file's records that is kept out of training", above=0, below=1)
    max_records: int = option(100_000, "train on a seeded subset of this many records at most", at_least=1)
    measurements: int = option(12, "how many times to measure and save along the way", at_least=1)

    def __post_init__(self) -> None:
        if self.width % (2 * self.heads):
            raise HarnessError(f"train.width={self.width} must be a multiple of twice train.heads={self.heads}.")
