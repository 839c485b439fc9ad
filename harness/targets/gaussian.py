"""The exchangeable Gaussian of the paper's appendix."""

import math

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import HarnessError, Unavailable
from harness.core.component import option
from harness.core.distributions import Distribution, Gaussian
from harness.core.registry import register
from harness.core.state import State
from harness.core.target import Space
from harness.sampling.noise import Noise
from harness.targets.exact import KnownLaw
from harness.theory.closed_forms import gaussian_profile


@register("gaussian")
class GaussianTarget(KnownLaw):
    """Standard normal positions with one pairwise correlation. Probabilities are densities here."""

    length: int = option(32, "N", at_least=1, at_most=10**6)
    rho: float = option(0.5, "the correlation, strictly between -1/(N-1) and 1")

    def __post_init__(self) -> None:
        lowest = -1 / max(self.length - 1, 1)
        if not lowest < self.rho < 1:
            raise HarnessError(
                f"target.rho must lie strictly between {lowest:.6g} and 1 at length {self.length}, not {self.rho}: "
                f"otherwise the law has no density."
            )

    def space(self) -> Space:
        return Space(self.length, None)

    def has_full_support(self) -> bool:
        return True

    def profile(self) -> np.ndarray:
        return gaussian_profile(self.length, self.rho)

    def support_size(self) -> int:
        raise Unavailable("a continuous target cannot be enumerated")

    def draw(self, noise: Noise) -> Tensor:
        normal = torch.special.ndtri(noise.uniform(self.length))
        mean = normal.mean(1, keepdim=True)
        return math.sqrt(1 - self.rho) * (normal - mean) + math.sqrt(1 + (self.length - 1) * self.rho) * mean

    def log_marginal(self, tokens: Tensor, known: Tensor) -> Tensor:
        """The covariance has eigenvalue 1 + (m-1) rho along the mean, and 1 - rho across it."""
        count = known.sum(1).double()
        mean = (tokens * known).sum(1) / count.clamp(min=1)
        spread = (((tokens - mean[:, None]) * known) ** 2).sum(1)
        along, across = 1 + (count - 1) * self.rho, 1 - self.rho
        log_determinant = along.log() + (count - 1) * math.log(across)
        return -0.5 * (count * math.log(2 * math.pi) + log_determinant + spread / across + count * mean**2 / along)

    def conditionals(self, state: State, where: Tensor) -> Distribution:
        count, rows = state.known.sum(1).double(), where.nonzero()[:, 0]
        along = 1 + (count - 1) * self.rho
        mean = self.rho * (state.tokens * state.known).sum(1) / along
        return Gaussian(mean[rows], ((1 - self.rho) * (1 + count * self.rho) / along)[rows])
