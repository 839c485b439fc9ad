"""Random numbers that depend on the seed, the sample and the purpose, and on nothing else.

Each number is a hash of its coordinates (the SplitMix64 output function), so a sample gets the same
numbers in any batch, in any shard and under any planner.
"""

import hashlib
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _mix(x: np.ndarray) -> np.ndarray:
    x ^= x >> np.uint64(30)
    x *= np.uint64(0xBF58476D1CE4E5B9)
    x ^= x >> np.uint64(27)
    x *= np.uint64(0x94D049BB133111EB)
    x ^= x >> np.uint64(31)
    return x


@dataclass(frozen=True)
class Noise:
    """One independent stream for each row, named by the row's sample id."""

    seed: int
    ids: np.ndarray
    purpose: tuple[str | int, ...] = ()

    def stream(self, *purpose: str | int) -> "Noise":
        """Noise that is independent of this one's and of any other purpose's."""
        return Noise(self.seed, self.ids, self.purpose + purpose)

    def rows(self, index: Tensor) -> "Noise":
        return Noise(self.seed, self.ids[index.numpy()], self.purpose)

    def uniform(self, width: int) -> Tensor:
        """[B, width] float64, strictly between 0 and 1. A wider draw extends a narrower one."""
        return self._uniform(self._keys()[:, None], np.arange(width)[None, :])

    def uniform_at(self, where: Tensor) -> Tensor:
        """`uniform(N)[where]`, at the cost of those entries alone."""
        rows, positions = np.nonzero(where.numpy())
        return self._uniform(self._keys()[rows], positions)

    def _keys(self) -> np.ndarray:
        name = "/".join(map(str, (self.seed, *self.purpose))).encode()
        key = np.uint64(int.from_bytes(hashlib.blake2b(name, digest_size=8).digest(), "little"))
        return _mix(key + self.ids.astype(np.uint64) * _GOLDEN)

    @staticmethod
    def _uniform(keys: np.ndarray, positions: np.ndarray) -> Tensor:
        bits = _mix(keys + (positions + 1).astype(np.uint64) * _GOLDEN) >> np.uint64(12)
        return torch.from_numpy((bits + 0.5) * 2.0**-52)
