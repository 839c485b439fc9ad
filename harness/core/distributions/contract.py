"""What every one-position distribution offers, and the rule that shapes it for drawing."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Self

from torch import Tensor

from harness.core.component import Options, option


class TokenRule(Options):
    """How a prediction becomes the law that a token is drawn from. Planners see it only with `shape_scores`."""

    group = "tokens"
    temperature: float = option(1.0, "probabilities to the power 1/T; 0 is greedy", at_least=0)
    top_k: int | None = option(None, "keep the k likeliest tokens", at_least=1)
    top_p: float | None = option(None, "keep the fewest likeliest tokens with this mass", above=0, at_most=1)
    top_p_first: bool = option(False, "take top_p's mass before top_k cuts, as Dream does", added=True)
    shape_scores: bool = option(False, "planners see predictions after the options above, as in Dream")

    def __bool__(self) -> bool:
        return self.temperature != 1 or self.top_k is not None or self.top_p not in (None, 1)

    def untruncated(self) -> Self:
        """The nearest rule that rules no token out, and so has a finite error."""
        return self.changing(temperature=self.temperature or 1.0, top_k=None, top_p=None)


class Distribution(ABC):
    @abstractmethod
    def __len__(self) -> int:
        """M."""

    @classmethod
    @abstractmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The positions of `parts`, one after another."""

    @abstractmethod
    def select(self, index: Tensor) -> Self:
        """The distributions at some of the positions."""

    @abstractmethod
    def log_prob(self, tokens: Tensor) -> Tensor:
        """[M] tokens -> [M] log probabilities or densities."""

    @abstractmethod
    def draw(self, uniform: Tensor) -> Tensor:
        """[M] uniform numbers -> [M] tokens, by the inverse distribution function."""

    @abstractmethod
    def entropy(self) -> Tensor:
        """[M], in nats."""

    @abstractmethod
    def kl(self, other: Self) -> Tensor:
        """[M] KL(self, other)."""

    @abstractmethod
    def under(self, rule: TokenRule) -> Self:
        """The law after temperature, top-k and top-p, in that order unless `top_p_first`."""

    def twins(self, owners: Tensor) -> Tensor | None:
        """[M] the first position of the same sequence whose prediction differs from this one's only by rounding.

        `owners` [M], rising, numbers each position's sequence. None if every position is its own first.
        """
        return None
