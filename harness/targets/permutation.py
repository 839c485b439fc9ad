"""A uniformly random permutation."""

import math

import numpy as np
import torch
from torch import Tensor

from harness.core.component import option
from harness.core.registry import register
from harness.core.target import Space
from harness.sampling.noise import Noise
from harness.targets.exact import ExactTarget
from harness.theory.closed_forms import permutation_profile


@register("permutation")
class PermutationTarget(ExactTarget):
    """A uniform permutation of N tokens: dependence that grows towards the end."""

    length: int = option(32, "N, and V", at_least=1, at_most=10**6)

    def space(self) -> Space:
        return Space(self.length, self.length)

    def closed_form_profile(self) -> np.ndarray:
        return permutation_profile(self.length)

    def draw(self, noise: Noise) -> Tensor:
        return noise.uniform(self.length).argsort(1)

    def support_size(self) -> int:
        return math.factorial(self.length)

    def support(self, index: Tensor) -> Tensor:
        """Decodes `index` in the factorial number system."""
        tokens = torch.empty(len(index), 0, dtype=torch.long)
        for radix in range(1, self.length + 1):
            index, first = index // radix, (index % radix)[:, None]
            tokens = torch.cat([first, tokens + (tokens >= first)], 1)
        return tokens

    def log_marginal(self, tokens: Tensor, known: Tensor) -> Tensor:
        left = self.length - known.sum(1).double()
        log_prob = torch.lgamma(left + 1) - torch.lgamma(torch.tensor(self.length + 1.0, dtype=torch.float64))
        return log_prob.masked_fill((self._uses(tokens, known) > 1).any(1), -math.inf)

    def conditional_weights(self, tokens: Tensor, known: Tensor, where: Tensor) -> Tensor:
        return (self._uses(tokens, known) == 0)[where.nonzero()[:, 0]].double()

    def _uses(self, tokens: Tensor, known: Tensor) -> Tensor:
        return torch.zeros_like(tokens).scatter_add_(1, tokens * known, known.long())
