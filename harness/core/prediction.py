"""The denoiser's predictions, laid out [B, N] for planners."""

import math
from functools import cached_property

import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.core.distributions import Categorical, Distribution


class Prediction:
    """Predictions at the positions of `where`. Each summary is computed on first use, and is 0 elsewhere."""

    def __init__(self, distribution: Distribution, where: Tensor) -> None:
        self.distribution, self.where = distribution, where

    @cached_property
    def confidence(self) -> Tensor:
        """[B, N] the largest probability."""
        return self.spread(self._categorical("confidence").confidence())

    @cached_property
    def margin(self) -> Tensor:
        """[B, N] the largest probability less the second."""
        return self.spread(self._categorical("margin").margin())

    @cached_property
    def entropy(self) -> Tensor:
        """[B, N] in nats."""
        return self.spread(self.distribution.entropy())

    @cached_property
    def probs(self) -> Tensor:
        """[B, N, V]. Large on a real model: prefer a summary."""
        return self.spread(self._categorical("probs").log_probs().exp())

    def log_prob(self, tokens: Tensor) -> Tensor:
        """[B, N] the log probability of `tokens` [B, N]."""
        return self.spread(self.distribution.log_prob(tokens[self.where]))

    def kl(self, other: "Prediction") -> Tensor:
        """[B, N] KL(this prediction, `other`); infinite where either has none."""
        both = self.where & other.where
        divergence = torch.full(both.shape, math.inf, dtype=torch.float64)
        return divergence.masked_scatter_(both, self.at(both).kl(other.at(both)))

    def at(self, positions: Tensor) -> Distribution:
        """The flat distributions at some of the predicted positions."""
        return self.distribution.select(positions[self.where].nonzero()[:, 0])

    def rows(self, index: Tensor) -> "Prediction":
        where = self.where[index]
        places = self.spread(torch.arange(int(self.where.sum())))[index][where]
        return Prediction(self.distribution.select(places), where)

    def spread(self, values: Tensor) -> Tensor:
        """[M, ...] -> [B, N, ...]."""
        spread = values.new_zeros(*self.where.shape, *values.shape[1:])
        spread[self.where] = values
        return spread

    def _categorical(self, summary: str) -> Categorical:
        if not isinstance(self.distribution, Categorical):
            raise HarnessError(
                f"The planner reads '{summary}', which a continuous target does not have. Try planner=entropy."
            )
        return self.distribution
