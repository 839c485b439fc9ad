"""One-position distributions, for a flat list of M positions. Results are float64, on the CPU."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.core.component import Options, option
from harness.core.ties import TIE_TOLERANCE, rank

_SMALL_VOCABULARY = 1024
_CHUNK_ENTRIES = 2**19  # Small enough for a reduction's temporaries to stay in cache.


class TokenRule(Options):
    """How a prediction becomes the law that a token is drawn from. Planners see it only with `shape_scores`."""

    group = "tokens"
    temperature: float = option(1.0, "probabilities to the power 1/T; 0 is greedy", at_least=0)
    top_k: int | None = option(None, "keep the k likeliest tokens", at_least=1)
    top_p: float | None = option(None, "keep the fewest likeliest tokens with this mass", above=0, at_most=1)
    shape_scores: bool = option(False, "planners see predictions after the options above, as in Dream")

    def __bool__(self) -> bool:
        return self.temperature != 1 or self.top_k is not None or self.top_p not in (None, 1)


class Distribution(ABC):
    @abstractmethod
    def __len__(self) -> int:
        """M."""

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
        """The law after temperature, top-k and top-p, in that order."""


class Categorical(Distribution):
    """softmax(logits), for logits [M, V] on any device. -inf rules a token out.

    `removed` [M] is the log weight of ids that were ruled out beforehand, on the scale of `logits`.
    """

    def __init__(self, logits: Tensor, removed: Tensor | None = None) -> None:
        if logits.ndim != 2:
            raise HarnessError(f"Logits must have shape [positions, vocabulary], not {list(logits.shape)}.")
        # Large vocabularies stay in float32, which is all the precision that a network gives.
        small = logits.shape[1] <= _SMALL_VOCABULARY
        self.logits = logits.cpu().double() if small or logits.dtype == torch.float64 else logits.float()
        self.removed = removed
        self._peak = self.logits.amax(-1, keepdim=True)
        if not self._peak.isfinite().all():
            fault = "NaN" if self._peak.isnan().any() else "+inf, or -inf for every allowed token,"
            raise HarnessError(f"The model returned {fault} in its logits. Check its weights, and try a wider dtype.")

    def __len__(self) -> int:
        return len(self.logits)

    def select(self, index: Tensor) -> "Categorical":
        removed = None if self.removed is None else self.removed[index]
        return Categorical(self.logits[index.to(self.logits.device)], removed)

    def log_prob(self, tokens: Tensor) -> Tensor:
        logits = self.logits.gather(1, tokens.to(self.logits.device)[:, None])
        return _exact(logits - self._peak)[:, 0] - self._log_total

    def log_probs(self) -> Tensor:
        """[M, V]."""
        return _exact(self.logits - self._peak) - self._log_total[:, None]

    def draw(self, uniform: Tensor) -> Tensor:
        return self._by_chunk(lambda shifted, rows: inverse_cdf(shifted.exp_().cpu(), uniform[rows]))

    def argmax(self) -> Tensor:
        """[M] the likeliest tokens; of those that tie, the lowest id."""
        if self.logits.dtype == torch.float64:
            return (self.logits >= self._peak - TIE_TOLERANCE).max(-1).indices.cpu()
        return self.logits.argmax(-1).cpu()

    def confidence(self) -> Tensor:
        """[M] the largest probability."""
        return (-self._log_total).exp()

    def margin(self) -> Tensor:
        """[M] the largest probability less the second."""
        if self.logits.shape[1] == 1:
            return self.confidence()
        second = self._by_chunk(lambda shifted, _: _exact(shifted.topk(2).values[:, 1]))
        return -second.expm1() * self.confidence()

    def entropy(self) -> Tensor:
        def weighted_logit(shifted: Tensor, _: slice) -> Tensor:
            return _exact(shifted.exp().mul_(shifted.clamp_(min=-1e30)).sum(-1))

        return self._log_total - self._by_chunk(weighted_logit) * self.confidence()

    def kl(self, other: "Categorical") -> Tensor:
        def divergence(shifted: Tensor, rows: slice) -> Tensor:
            mine = _exact(shifted) - self._log_total[rows, None]
            theirs = _exact(other.logits[rows] - other._peak[rows]) - other._log_total[rows, None]
            terms = torch.where(theirs == -math.inf, math.inf, mine.exp() * (mine - theirs))
            return terms.masked_fill_(mine == -math.inf, 0.0).sum(-1).clamp_(min=0)

        return self._by_chunk(divergence)

    def removed_mass(self) -> Tensor | None:
        """[M] the probability that the model gave to ids that were ruled out."""
        if self.removed is None:
            return None
        return torch.sigmoid(self.removed - _exact(self._peak)[:, 0] - self._log_total)

    def under(self, rule: TokenRule) -> "Categorical":
        if not rule:
            return self
        logits = _exact(self.logits - self._peak) / (rule.temperature or 1)
        top_k = 1 if rule.temperature == 0 else rule.top_k
        if top_k is None and rule.top_p is None:
            return Categorical(logits)
        ranks = rank(logits, logits > -math.inf)
        if top_k is not None:
            logits = logits.masked_fill(ranks >= top_k, -math.inf)
        if rule.top_p is not None and rule.top_p < 1:
            ordered = torch.empty_like(logits).scatter_(1, ranks, logits.softmax(-1))
            # The allowance stops rounding from adding a token when the mass reaches top_p exactly.
            kept = 1 + (ordered.cumsum(-1) < rule.top_p - 1e-12).sum(-1, keepdim=True)
            logits = logits.masked_fill(ranks >= kept, -math.inf)
        return Categorical(logits)

    @cached_property
    def _log_total(self) -> Tensor:
        def log_total(shifted: Tensor, _: slice) -> Tensor:
            if shifted.dtype == torch.float64:
                return shifted.exp_().sum(-1).log()
            # Summing the rest apart from the peak keeps confidences near 1 distinct in float32.
            weights = shifted.exp_()
            peaks = weights.floor()
            return (_exact(peaks.sum(-1)) + _exact(weights.sub_(peaks).sum(-1))).log()

        return self._by_chunk(log_total)

    def _by_chunk(self, reduce: Callable[[Tensor, slice], Tensor]) -> Tensor:
        count, width = self.logits.shape
        size = max(1, (_CHUNK_ENTRIES if self.logits.is_cpu else 64 * _CHUNK_ENTRIES) // width)
        chunks = [slice(start, start + size) for start in range(0, max(count, 1), size)]
        return torch.cat([reduce(self.logits[rows] - self._peak[rows], rows) for rows in chunks])


class Gaussian(Distribution):
    """Normal laws with `mean` [M] and `variance` [M]."""

    def __init__(self, mean: Tensor, variance: Tensor) -> None:
        self.mean, self.variance = mean, variance

    def __len__(self) -> int:
        return len(self.mean)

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


def _exact(values: Tensor) -> Tensor:
    # The CPU comes first, because some devices have no float64.
    return values.cpu().double()


def inverse_cdf(weights: Tensor, uniform: Tensor) -> Tensor:
    """One draw from each row of unnormalised `weights` [M, V]. Weight 0 is never drawn."""
    cumulative = weights.cumsum(-1, dtype=torch.float64)
    return torch.searchsorted(cumulative, uniform[:, None] * cumulative[:, -1:])[:, 0]
