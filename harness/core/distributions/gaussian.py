"""Normal laws, for the continuous target."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.core.distributions.contract import Distribution, TokenRule


class Gaussian(Distribution):
    """Normal laws with `mean` [M] and `variance` [M]."""

    def __init__(self, mean: Tensor, variance: Tensor) -> None:
        self.mean, self.variance = mean, variance

    def __len__(self) -> int:
        return len(self.mean)

    @classmethod
    def joined(cls, parts: Sequence["Gaussian"]) -> "Gaussian":
        return Gaussian(torch.cat([part.mean for part in parts]), torch.cat([part.variance for part in parts]))

    def select(self, index: Tensor) -> "Gaussian":
        return Gaussian(self.mean[index], self.variance[index])

    def log_prob(self, tokens: Tensor) -> Tensor:
        return -0.5 * ((tokens - self.mean) ** 2 / self.variance + (2 * math.pi * self.variance).log())

    def draw(self, uniform: Tensor) -> Tensor:
        return self.mean + self.variance.sqrt() * torch.special.ndtri(uniform)

    def entropy(self) -> Tensor:
        return 0.5 * (2 * math.pi * math.e * self.variance).log()

    def kl(self, other: "Gaussian") -> Tensor:
        ratio = self.variance / other.variance
        return 0.5 * (ratio - 1 - ratio.log() + (self.mean - other.mean) ** 2 / other.variance)

    def under(self, rule: TokenRule) -> "Gaussian":
        if rule.top_k is not None or rule.top_p is not None or rule.temperature == 0:
            raise HarnessError("tokens.top_k, tokens.top_p and tokens.temperature=0 need a discrete target.")
        return Gaussian(self.mean, self.variance * rule.temperature)
