"""Any law over a small space, given as a table of weights."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.common.files import digest
from harness.core.component import option
from harness.core.lattice import Lattice
from harness.core.registry import register
from harness.core.target import Space
from harness.sampling.noise import Noise
from harness.targets.arrays import load_array
from harness.targets.exact import PROFILE_STATES, ExactTarget


@register("table")
class TableTarget(ExactTarget):
    """Any law over a small space: an N-dimensional array of weights, normalised for you."""

    path: str | None = option(None, "a .npy file with one axis a position")
    weights: Any = option(None, "the array itself, in place of a file")

    def __post_init__(self) -> None:
        if (self.path is None) == (self.weights is None):
            raise HarnessError("target=table needs target.path (a .npy file of weights) or target.weights, not both.")
        key = "target.weights" if self.path is None else "target.path"
        table = load_array(self.path or self.weights, key)
        if len(set(table.shape)) > 1:
            raise HarnessError(
                f"{key}: every axis must have the same size, the vocabulary's; the shape is {list(table.shape)}. "
                f"Pad the shorter axes with zeros."
            )
        if not table.any():
            raise HarnessError(f"{key}: all weights are zero.")
        table = table / table.max()  # First, so that the sum cannot overflow.
        self.table = table / table.sum()
        self._positive = bool(self.table.all())
        self._lattice = Lattice(table.ndim, len(table))

    def options(self) -> dict[str, Any]:
        options = super().options()
        if self.weights is not None and self.table.size > 4096:
            options["weights"] = f"array {list(self.table.shape)} #{digest(self.table.tobytes())}"
        return options

    def space(self) -> Space:
        return Space(self.table.ndim, len(self.table))

    def has_full_support(self) -> bool:
        return self._positive

    def work(self) -> int:
        return super().work() + (0 if self._marginals is not None else self.table.size // 4)

    def draw(self, noise: Noise) -> Tensor:
        return self.support(torch.searchsorted(self._cumulative, noise.uniform(1)[:, 0] * self._cumulative[-1]))

    def log_marginal(self, tokens: Tensor, known: Tensor) -> Tensor:
        if self._marginals is not None:
            return self._marginals[self._lattice.encode(tokens, known)].log()
        return torch.tensor([part.sum() for part in self._slices(tokens, known)], dtype=torch.float64).log()

    def conditional_weights(self, tokens: Tensor, known: Tensor, where: Tensor) -> Tensor:
        length, vocab_size = self.shape
        if self._marginals is not None:
            rows, positions = where.nonzero(as_tuple=True)
            steps = self._lattice.places[positions, None] * torch.arange(1, vocab_size + 1)
            return self._marginals[self._lattice.encode(tokens, known)[rows, None] + steps]
        weights = [
            part.sum(tuple(axis for axis in range(length) if axis != position))
            for part, wanted in zip(self._slices(tokens, known), where.numpy(), strict=True)
            for position in np.flatnonzero(wanted)
        ]
        return torch.from_numpy(np.array(weights).reshape(-1, vocab_size))

    @cached_property
    def _cumulative(self) -> Tensor:
        return torch.from_numpy(self.table.cumsum())

    @cached_property
    def _marginals(self) -> Tensor | None:
        """The probability of every partial state, by its lattice code, if they fit in memory."""
        if self._lattice.size > PROFILE_STATES:
            return None
        marginals = self.table
        for axis in reversed(range(marginals.ndim)):
            marginals = np.concatenate([marginals.sum(axis, keepdims=True), marginals], axis)
        return torch.from_numpy(marginals.reshape(-1))

    def _slices(self, tokens: Tensor, known: Tensor) -> list[np.ndarray]:
        rows = torch.where(known, tokens, -1).tolist()
        return [self.table[tuple(slice(None) if t < 0 else slice(t, t + 1) for t in row)] for row in rows]
