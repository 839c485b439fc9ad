"""Whole sequences, and the partly revealed view of them that planners and denoisers get."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.core.component import Options, option

HIDDEN = -1
"""What `State.tokens` holds at masked and padded positions."""


class RunMark:
    """Stands for one run of the loop. What is keyed weakly by it ends with the run."""

    def __init__(self, rows: int) -> None:
        self.rows = rows


@dataclass(frozen=True)
class Place:
    """Where in a run a state stands, for a denoiser that keeps keys and values between steps."""

    run: RunMark
    rows: Tensor
    """[B] each row's number in the run."""
    block: Tensor
    """[B, N] the generated positions of the open block, revealed ones included."""


@dataclass(frozen=True)
class State:
    """A batch of partly revealed sequences. Every tensor is [B, N] and lives on the CPU."""

    tokens: Tensor
    """Token ids, or float64 for a continuous target; HIDDEN where not known."""
    masked: Tensor
    """Positions still to be generated."""
    generate: Tensor
    """Positions that the row generates at all: neither prompt nor padding."""
    present: Tensor
    """Positions that are not padding. Padding is on the right."""
    place: Place | None = None
    """Set only on the loop's own states, and only for a denoiser that works block by block."""

    @classmethod
    def of(cls, tokens: Tensor, masked: Tensor) -> "State":
        """Unpadded rows without a prompt, hidden where `masked`."""
        everywhere = torch.ones_like(masked)
        return cls(tokens.masked_fill(masked, HIDDEN), masked, everywhere, everywhere)

    @property
    def known(self) -> Tensor:
        return self.present & ~self.masked

    def rows(self, index: Tensor) -> "State":
        return State(self.tokens[index], self.masked[index], self.generate[index], self.present[index])

    def hide(self, where: Tensor) -> "State":
        return replace(self, tokens=self.tokens.masked_fill(where, HIDDEN), masked=self.masked | where, place=None)


@dataclass(frozen=True)
class Sequences:
    """A batch of whole sequences, [B, N]."""

    tokens: Tensor
    generate: Tensor
    present: Tensor
    ids: np.ndarray
    """[B] sample ids. They name each row's noise, and pair rows across runs."""
    log_prob: Tensor | None = None
    """[B] log pi(generated part | given part), where drawing has already produced it."""

    @classmethod
    def unpadded(cls, tokens: Tensor, ids: np.ndarray, given: "Given") -> "Sequences":
        present = torch.ones(tokens.shape, dtype=torch.bool)
        return cls(tokens, given.generate(present), present, ids)

    def rows(self, index: Tensor) -> "Sequences":
        return Sequences(self.tokens[index], self.generate[index], self.present[index], self.ids[index.numpy()])

    def revealing(self, revealed: Tensor | None = None) -> State:
        """The state in which the given positions, and those in `revealed`, are known."""
        masked = self.generate.clone() if revealed is None else self.generate & ~revealed
        return State(self.tokens.masked_fill(masked | ~self.present, HIDDEN), masked, self.generate, self.present)


class Given(Options):
    """Positions that stay fixed, for prompts and infilling. The rest is generated and scored."""

    group = "given"
    prefix: int = option(0, "this many leading tokens are a prompt", at_least=0)
    suffix: int = option(0, "this many trailing tokens are given", at_least=0)
    positions: list[int] = option([], "further given positions, counted from 0")

    def __bool__(self) -> bool:
        return bool(self.prefix or self.suffix or self.positions)

    def generate(self, present: Tensor, prompt_lengths: Tensor | None = None) -> Tensor:
        """The positions to generate, [B, N]."""
        lengths = present.sum(1, keepdim=True)
        shortest = int(lengths.min())
        if outside := [position for position in self.positions if not 0 <= position < shortest]:
            raise HarnessError(f"given.positions {outside} lie outside a sequence of length {shortest}.")
        index = torch.arange(present.shape[1])
        generate = (index >= self.prefix) & (index < lengths - self.suffix)
        generate[:, self.positions] = False
        if prompt_lengths is not None:
            generate &= index >= prompt_lengths[:, None]
        if (empty := ~generate.any(1)).any():
            raise HarnessError(
                f"The given positions leave nothing to generate in a sequence of length "
                f"{int(lengths[empty].min())}. Lower given.prefix or given.suffix."
            )
        return generate
