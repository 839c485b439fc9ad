"""A stationary Markov chain, with exact conditionals at any length."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.core.component import option
from harness.core.registry import register
from harness.core.target import Space
from harness.limits import check_table
from harness.sampling.noise import Noise
from harness.targets.arrays import load_stochastic
from harness.targets.exact import ExactTarget
from harness.theory.closed_forms import markov_profile

_POWER_BYTES = 2 * 2**30


@register("markov")
class MarkovTarget(ExactTarget):
    """A Markov chain with a stationary start: dependence that is local."""

    length: int = option(32, "N", at_least=1, at_most=10**6)
    vocab_size: int | None = option(None, "V; 2 unless `transition` says otherwise", at_least=2)
    stay: float = option(0.9, "without `transition`: the chance that a token repeats", at_least=0, at_most=1)
    transition: list[list[float]] | str | None = option(None, "the V x V matrix, or a .npy file of it")

    def __post_init__(self) -> None:
        self.refuse_both("transition", "stay")
        self.matrix = transition_matrix(self.transition, self.vocab_size, self.stay, "vocab_size")
        self.stationary = stationary_law(self.matrix)
        self._positive = bool(self.matrix.all())

    def space(self) -> Space:
        return Space(self.length, len(self.matrix))

    def has_full_support(self) -> bool:
        return self._positive

    def closed_form_profile(self) -> np.ndarray:
        return markov_profile(self.matrix.numpy(), self.stationary.numpy(), self.length)

    def draw(self, noise: Noise) -> Tensor:
        return draw_chain(self.matrix, self.stationary, noise.uniform(self.length))

    def log_marginal(self, tokens: Tensor, known: Tensor) -> Tensor:
        places = np.flatnonzero(known.numpy())
        values, rows = tokens.numpy().reshape(-1)[places], places // self.length
        gaps = np.minimum(np.diff(places, prepend=0), len(self._powers) - 1)
        size = len(self.matrix)
        terms = self._log_powers[(gaps * size + np.roll(values, 1)) * size + values]
        first = np.flatnonzero(np.diff(rows, prepend=-1))
        terms[first] = self.stationary.log().numpy()[values[first]]
        return torch.from_numpy(np.bincount(rows, terms, minlength=len(tokens)).astype(np.float64))

    def conditional_weights(self, tokens: Tensor, known: Tensor, where: Tensor) -> Tensor:
        """Only the nearest known position on each side matters: P^d[left, x] P^e[x, right]."""
        # Sentinels before and after the batch give every position a neighbour in the flat list.
        places = np.concatenate([[-1], np.flatnonzero(known.numpy()), [known.numel()]])
        asked = np.flatnonzero(where.numpy())
        after = np.searchsorted(places, asked)
        flat, size, farthest = tokens.numpy().reshape(-1), len(self.matrix), len(self._powers) - 1
        weights = []
        for neighbour, table in zip((places[after - 1], places[after]), self._neighbour_tables, strict=True):
            index = np.minimum(np.abs(asked - neighbour), farthest) * size + flat.take(neighbour, mode="clip")
            index[neighbour // self.length != asked // self.length] = len(table) - 1
            weights.append(table.index_select(0, torch.from_numpy(index)))
        return weights[0].mul_(weights[1])

    @cached_property
    def _powers(self) -> Tensor:
        """P^0, P^1, ..., up to the length or until they stop changing."""
        powers = [torch.eye(len(self.matrix), dtype=torch.float64)]
        while len(powers) < self.length and not _is_settled(powers[-1]):
            if 4 * 8 * self.matrix.numel() * len(powers) > _POWER_BYTES:
                raise HarnessError(
                    "The powers of this transition matrix need over 2 GB. Lower target.length or target.vocab_size."
                )
            power = powers[-1] @ self.matrix
            powers.append(power / power.sum(1, keepdim=True))
        return torch.stack(powers)

    @cached_property
    def _log_powers(self) -> np.ndarray:
        return self._powers.log().numpy().reshape(-1)

    @cached_property
    def _neighbour_tables(self) -> tuple[Tensor, Tensor]:
        """Row d V + x: the factor from token x at distance d. The last row is for no neighbour on that side."""
        left = torch.cat([self._powers.flatten(0, 1), self.stationary[None]])
        return left, torch.cat([self._powers.mT.flatten(0, 1), torch.ones_like(left[:1])])


def _is_settled(power: Tensor) -> bool:
    return torch.allclose(power, power[:1].expand_as(power), rtol=4e-15, atol=0)


def transition_matrix(given: list[list[float]] | str | None, size: int | None, stay: float, size_key: str) -> Tensor:
    """The user's matrix, or one that stays with probability `stay` and otherwise moves uniformly."""
    if given is None:
        size = size or 2
        check_table(size**2, f"target.{size_key}={size}")
        return torch.full((size, size), (1 - stay) / (size - 1), dtype=torch.float64).fill_diagonal_(stay)
    matrix = load_stochastic(given, "target.transition")
    if matrix.shape[0] != matrix.shape[1]:
        raise HarnessError(f"target.transition must be square, not {list(matrix.shape)}.")
    if size not in (None, len(matrix)):
        raise HarnessError(f"target.{size_key}={size}, but target.transition has {len(matrix)} rows. Set only one.")
    return matrix


def stationary_law(matrix: Tensor) -> Tensor:
    """The stationary law; of several, the one that a uniform start leads to."""
    if torch.equal(matrix, matrix.T):
        return torch.full_like(matrix[0], 1 / len(matrix))
    # The lazy chain has the same stationary laws and no period, so repeated squaring converges.
    limit = (matrix + torch.eye(len(matrix), dtype=torch.float64)) / 2
    for _ in range(128):
        previous, limit = limit, limit @ limit
        limit /= limit.sum(1, keepdim=True)
        if torch.allclose(limit, previous, rtol=1e-15, atol=0):
            break
    return limit.mean(0)


def draw_chain(matrix: Tensor, start: Tensor, uniform: Tensor) -> Tensor:
    """[B, N] uniform numbers -> [B, N] paths."""
    cumulative = torch.cat([matrix, start[None]]).cumsum(1).numpy()
    cumulative = cumulative / cumulative[:, -1:]
    columns = np.ascontiguousarray(uniform.numpy().T)
    path = np.empty(columns.shape, dtype=np.int64)
    current = np.full(len(uniform), len(matrix))
    for position, column in enumerate(columns):
        path[position] = current = (cumulative[current] < column[:, None]).sum(1)
    return torch.from_numpy(np.ascontiguousarray(path.T))
