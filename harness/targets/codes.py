"""Uniform laws on codes: a free message of k tokens determines the whole sequence."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.core.component import option
from harness.core.lattice import digits
from harness.core.registry import register
from harness.core.target import Space
from harness.sampling.noise import Noise
from harness.targets.exact import ExactTarget
from harness.theory.closed_forms import blocks_profile, code_profile


class CodeTarget(ExactTarget):
    """Given some tokens, each other position is either forced or uniform."""

    length: int = option(32, "N", at_least=1, at_most=10**6)

    def message_length(self) -> int:
        raise NotImplementedError

    def encode(self, message: Tensor) -> Tensor:
        """[B, k] -> [B, N]."""
        raise NotImplementedError

    def infer(self, tokens: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        """[B, N] the token that the known ones force at each position, or -1; and [B] how many of them are free."""
        raise NotImplementedError

    def draw(self, noise: Noise) -> Tensor:
        return self.encode((noise.uniform(self.message_length()) * self.shape[1]).long())

    def support_size(self) -> int:
        return int(self.shape[1] ** self.message_length())

    def support(self, index: Tensor) -> Tensor:
        return self.encode(digits(index, self.shape[1], self.message_length()))

    def log_marginal(self, tokens: Tensor, known: Tensor) -> Tensor:
        forced, free = self.infer(tokens, known)
        contradicted = (known & (forced >= 0) & (forced != tokens)).any(1)
        return (-free.double() * math.log(self.shape[1])).masked_fill(contradicted, -math.inf)

    def conditional_weights(self, tokens: Tensor, known: Tensor, where: Tensor) -> Tensor:
        forced = self.infer(tokens, known)[0][where][:, None]
        return ((forced < 0) | (forced == torch.arange(self.shape[1]))).double()


@register("blocks")
class BlocksTarget(CodeTarget):
    """Independent blocks of equal tokens: the worst case for left-to-right order (Lemma 4)."""

    vocab_size: int = option(2, "V", at_least=2)
    block_size: int = option(4, "consecutive positions that share a token; the last block may be short", at_least=1)

    def space(self) -> Space:
        return Space(self.length, self.vocab_size)

    def closed_form_profile(self) -> np.ndarray:
        return blocks_profile(self.length, min(self.block_size, self.length), self.vocab_size)

    def message_length(self) -> int:
        return -(-self.length // self.block_size)

    def encode(self, message: Tensor) -> Tensor:
        return message[:, torch.arange(self.length) // self.block_size]

    def infer(self, tokens: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        blocks = (torch.arange(self.length) // self.block_size).expand_as(tokens)
        message = torch.full((len(tokens), self.message_length()), -1)
        message.scatter_reduce_(1, blocks, torch.where(known, tokens, -1), "amax")
        return self.encode(message), (message >= 0).sum(1)


@register("parity")
class ParityTarget(CodeTarget):
    """Uniform tokens that sum to 0 mod V: all the dependence is in the last one."""

    vocab_size: int = option(2, "V", at_least=2)

    def space(self) -> Space:
        return Space(self.length, self.vocab_size)

    def closed_form_profile(self) -> np.ndarray:
        return np.append(np.full(self.length - 1, -math.log(self.vocab_size)), 0.0)

    def message_length(self) -> int:
        return self.length - 1

    def encode(self, message: Tensor) -> Tensor:
        return torch.cat([message, -message.sum(1, keepdim=True) % self.vocab_size], 1)

    def infer(self, tokens: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        values, count = tokens * known, known.sum(1, keepdim=True)
        forced = (values - values.sum(1, keepdim=True)) % self.vocab_size
        others_known = count - known.long() == self.length - 1
        return torch.where(others_known, forced, -1), count[:, 0].clamp(max=self.length - 1)


@register("reed_solomon")
class ReedSolomonTarget(CodeTarget):
    """A random polynomial of degree below k, at 0..N-1 mod a prime: any k tokens are free and fix the rest."""

    vocab_size: int | None = option(
        None, "the field's size, a prime; by default the first from N up", at_least=2, at_most=2**16
    )
    dimension: int | None = option(None, "k; half the length by default", at_least=1)

    def __post_init__(self) -> None:
        self.field = self.vocab_size or _next_prime(self.length)
        if self.field < self.length:
            raise HarnessError(
                f"A Reed-Solomon code cannot be longer than its field: target.length={self.length} exceeds "
                f"target.vocab_size={self.field}. Use target.vocab_size={_next_prime(self.length)}."
            )
        if _next_prime(self.field) != self.field:
            raise HarnessError(f"target.vocab_size={self.field} is not a prime. The next is {_next_prime(self.field)}.")
        if self.message_length() > self.length:
            raise HarnessError(f"target.dimension={self.dimension} must be at most target.length={self.length}.")

    def space(self) -> Space:
        return Space(self.length, self.field)

    def work(self) -> int:
        return self.length * (self.field + self.message_length())

    def closed_form_profile(self) -> np.ndarray:
        return code_profile(self.length, self.message_length(), self.field)

    def message_length(self) -> int:
        return self.dimension or max(1, self.length // 2)

    def encode(self, message: Tensor) -> Tensor:
        values = torch.zeros(len(message), self.length, dtype=torch.long)
        for coefficient in message.T:
            values = (values * torch.arange(self.length) + coefficient[:, None]) % self.field
        return values

    def infer(self, tokens: Tensor, known: Tensor) -> tuple[Tensor, Tensor]:
        dimension, count = self.message_length(), known.sum(1)
        forced, ready = torch.full_like(tokens, -1), count >= dimension
        nodes = known[ready] & (known[ready].cumsum(1) <= dimension)
        forced[ready] = self._interpolate(tokens[ready] * nodes, nodes)
        return forced, count.clamp(max=dimension)

    def _interpolate(self, values: Tensor, nodes: Tensor) -> Tensor:
        """Lagrange's formula in barycentric form. Discrete logarithms turn its products into a matrix product."""
        powers, log_differences, inverse_differences = self._field_tables
        order = self.field - 1
        log_products = (nodes.double() @ log_differences.T).long()
        weighted = values * powers[-log_products % order] % self.field
        sums = (weighted.double() @ inverse_differences.T).long() % self.field
        return torch.where(nodes, values, sums * powers[log_products % order] % self.field)

    @cached_property
    def _field_tables(self) -> tuple[Tensor, Tensor, Tensor]:
        """Powers of a generator; and log(x - y) and 1/(x - y) as [N, N] floats, 0 on the diagonal."""
        order = self.field - 1
        candidates = ([pow(base, exponent, self.field) for exponent in range(order)] for base in range(1, self.field))
        powers = torch.tensor(next(cycle for cycle in candidates if len(set(cycle)) == order))
        logs = torch.zeros(self.field, dtype=torch.long).scatter_(0, powers, torch.arange(order))
        points = torch.arange(self.length)
        log_differences = logs[(points[:, None] - points) % self.field]
        return powers, log_differences.double(), powers[-log_differences % order].double().fill_diagonal_(0)


def _next_prime(number: int) -> int:
    number = max(number, 2)
    while any(number % divisor == 0 for divisor in range(2, math.isqrt(number) + 1)):
        number += 1
    return number
