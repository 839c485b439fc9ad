"""The denoiser's predictions, laid out [B, N] for planners."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.core.distributions import Categorical, Distribution, TokenRule


class Prediction:
    """Predictions at the positions of `where`. Each summary is computed on first use, and is 0 elsewhere."""

    def __init__(self, distribution: Distribution, where: Tensor, internals: dict[str, Tensor] | None = None) -> None:
        self.distribution, self.where = distribution, where
        self.internals = internals or {}
        """The `attention` and `hidden` states of the same pass, if they were asked for."""
        self._unshaped: Prediction | None = None

    @classmethod
    def stacked(cls, parts: Sequence["Prediction"]) -> "Prediction":
        """The rows of all parts."""
        if len(parts) == 1:
            return parts[0]
        distribution = type(parts[0].distribution).joined([part.distribution for part in parts])
        internals = {name: torch.cat([part.internals[name] for part in parts]) for name in parts[0].internals}
        return cls(distribution, torch.cat([part.where for part in parts]), internals)

    @cached_property
    def argmax(self) -> Tensor:
        """[B, N] the likeliest token; the lowest id of a tie."""
        return self.spread(self._categorical("argmax").argmax())

    @cached_property
    def confidence(self) -> Tensor:
        """[B, N] the largest probability."""
        return self._tied(self._categorical("confidence").confidence())

    @cached_property
    def margin(self) -> Tensor:
        """[B, N] the largest probability less the second."""
        return self._tied(self._categorical("margin").margin())

    @cached_property
    def entropy(self) -> Tensor:
        """[B, N] in nats."""
        return self._tied(self.distribution.entropy())

    @cached_property
    def probs(self) -> Tensor:
        """[B, N, V]. Large on a real model: prefer a summary."""
        return self._tied(self._categorical("probs").log_probs().exp())

    def log_prob(self, tokens: Tensor) -> Tensor:
        """[B, N] the log probability of `tokens` [B, N]."""
        return self.spread(self.as_ranked().log_prob(tokens[self.where]))

    def kl(self, other: "Prediction") -> Tensor:
        """[B, N] KL(this prediction, `other`); infinite where either has none."""
        both = self.where & other.where
        divergence = torch.full(both.shape, math.inf, dtype=torch.float64)
        return divergence.masked_scatter_(both, self.at(both).kl(other.at(both)))

    def boosted(self, tokens: Tensor, bonus: Tensor) -> "Prediction":
        """With `bonus` added to the denoiser's own logits of `tokens`, both [B, N, J]."""
        logits = self.unshaped._categorical("boosted")
        return Prediction(logits.boosted(tokens[self.where], bonus[self.where]), self.where)

    def shaped(self, rule: TokenRule) -> "Prediction":
        """As a planner sees it after `rule`."""
        shaped = Prediction(self.distribution.under(rule), self.where, self.internals)
        shaped._unshaped = self
        return shaped

    @property
    def unshaped(self) -> "Prediction":
        return self._unshaped or self

    def law(self, rule: TokenRule) -> Distribution:
        """What tokens are drawn from under `rule`."""
        return self.unshaped.distribution.under(rule)

    def as_ranked(self) -> Distribution:
        """The distributions, with those that differ from an earlier one by rounding alone made equal to it."""
        return self.distribution if self._twins is None else self.distribution.select(self._twins)

    def at(self, positions: Tensor) -> Distribution:
        """The flat distributions at some of the predicted positions."""
        return self.distribution.select(positions[self.where].nonzero()[:, 0])

    def rows(self, index: Tensor) -> "Prediction":
        where = self.where[index]
        places = self.spread(torch.arange(int(self.where.sum())))[index][where]
        internals = {name: values[index] for name, values in self.internals.items()}
        rows = Prediction(self.distribution.select(places), where, internals)
        rows._unshaped = self._unshaped and self._unshaped.rows(index)
        return rows

    def spread(self, values: Tensor) -> Tensor:
        """[M, ...] -> [B, N, ...]."""
        spread = values.new_zeros(*self.where.shape, *values.shape[1:])
        spread[self.where] = values
        return spread

    @cached_property
    def _twins(self) -> Tensor | None:
        if self._unshaped is not None:
            return self._unshaped._twins
        return self.distribution.twins(self.where.nonzero()[:, 0]) if len(self.distribution) else None

    def _tied(self, values: Tensor) -> Tensor:
        return self.spread(values if self._twins is None else values[self._twins])

    def _categorical(self, summary: str) -> Categorical:
        if not isinstance(self.distribution, Categorical):
            raise HarnessError(
                f"The planner reads '{summary}', which a continuous target does not have. Try planner=entropy."
            )
        return self.distribution
