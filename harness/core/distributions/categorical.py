"""Laws over a vocabulary."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.core.distributions.blocks import (
    by_block,
    by_chunk,
)
from harness.core.distributions.contract import Distribution, TokenRule
from harness.core.ties import TIE_TOLERANCE, rank, twins
from harness.core.transfer import Parcel, to_device, widest

SMALL_VOCABULARY = 1024
_OUTLINE_WIDTH = 32
MASS_ALLOWANCE = 1e-12  # Stops rounding from adding a token when the mass reaches top_p exactly.


class Categorical(Distribution):
    """softmax(logits), for logits [M, V] on any device. -inf rules a token out.

    `removed` [M] is the log weight of ids that were ruled out beforehand, on the scale of `logits`.
    `precision` is the dtype that the logits were computed in, if it is narrower than their own.

    A small vocabulary is handled here, in float64 on the CPU. A large one stays on its device: see `wide.py`.
    """

    wide: ClassVar[type["Categorical"]]
    """The class for large vocabularies. It is a subclass, so the package sets this."""
    dense: ClassVar[bool] = True
    """Whether `logits` is held in float64 on the CPU."""
    device = torch.device("cpu")

    def __new__(cls, logits: Tensor | None = None, *_: object, **__: object) -> "Categorical":
        large = logits is not None and logits.ndim == 2 and logits.shape[1] > SMALL_VOCABULARY
        exact = logits is not None and logits.is_cpu and logits.dtype == torch.float64
        return super().__new__(cls.wide if cls is Categorical and large and not exact else cls)

    def __init__(self, logits: Tensor, removed: Tensor | None = None, precision: torch.dtype | None = None) -> None:
        if logits.ndim != 2:
            raise HarnessError(f"Logits must have shape [positions, vocabulary], not {list(logits.shape)}.")
        queue: list[list[Tensor]] = []
        parcel = Parcel(logits, queue)
        self.removed = None if removed is None else Parcel(removed, queue).open()
        self.logits = parcel.open()
        self.precision = precision or logits.dtype
        self._peak = self.logits.amax(-1)
        check_logits(self._peak, self.removed)

    def __len__(self) -> int:
        return len(self.logits)

    @classmethod
    def joined(cls, parts: Sequence["Categorical"]) -> "Categorical":
        if len(parts) == 1:
            return parts[0]
        removed = [part.removed for part in parts if part.removed is not None]
        logits = torch.cat([part.logits for part in parts])
        return Categorical(logits, torch.cat(removed) if len(removed) == len(parts) else None, parts[0].precision)

    def select(self, index: Tensor) -> "Categorical":
        return Categorical(self.logits[index], None if self.removed is None else self.removed[index], self.precision)

    def boosted(self, ids: Tensor, bonus: Tensor) -> "Categorical":
        """With `bonus` [M, J] added to the logits of `ids` [M, J]."""
        logits = self.logits
        ids, bonus = to_device(ids, logits.device), to_device(bonus.to(logits.dtype), logits.device)
        return Categorical(logits.scatter_add(1, ids, bonus), self.removed, self.precision)

    def log_prob(self, tokens: Tensor) -> Tensor:
        return self.logits.gather(1, tokens[:, None])[:, 0] - self._peak - self._log_total

    def log_probs(self) -> Tensor:
        """[M, V], on the CPU."""
        return self.logits.cpu().double() - self._peak[:, None] - self._log_total[:, None]

    def draw(self, uniform: Tensor) -> Tensor:
        return self._by_chunk(lambda shifted, rows: inverse_cdf(shifted.exp_(), uniform[rows]))

    def argmax(self) -> Tensor:
        """[M] the likeliest tokens; of those that tie, the lowest id."""
        return (self.logits >= self._peak[:, None] - TIE_TOLERANCE).max(-1).indices

    def confidence(self) -> Tensor:
        """[M] the largest probability."""
        return (-self._log_total).exp()

    def margin(self) -> Tensor:
        """[M] the largest probability less the second."""
        return -self._runner_up().expm1() * self.confidence()

    def entropy(self) -> Tensor:
        weighted = self._by_chunk(lambda shifted, _: shifted.exp().mul_(shifted.clamp_(min=-1e30)).sum(-1))
        return self._log_total - weighted * self.confidence()

    def kl(self, other: "Categorical") -> Tensor:
        if not other.dense:
            return self.wide(to_device(self.logits.to(widest(other.device)), other.device)).kl(other)

        def divergence(shifted: Tensor, rows: slice) -> Tensor:
            theirs = other.logits[rows] - other._peak[rows, None] - other._log_total[rows, None]
            return divergence_of(shifted - self._log_total[rows, None], theirs)

        return self._by_chunk(divergence).clamp_(min=0)

    def removed_mass(self) -> Tensor | None:
        """[M] the probability that the model gave to ids that were ruled out."""
        if self.removed is None:
            return None
        return torch.sigmoid(self.removed - self._peak - self._log_total)

    def twins(self, owners: Tensor) -> Tensor | None:
        if self.precision == torch.float64 or not self.precision.is_floating_point:
            return None
        return twins(self._outline(), self.argmax(), self._log_total, owners, self.precision)

    def under(self, rule: TokenRule) -> "Categorical":
        return self._shaped(rule) if rule else self

    def _shaped(self, rule: TokenRule, log_total: Tensor | None = None) -> "Categorical":
        """If these are only the likeliest tokens, `log_total` [M, 1] is the tempered weight of all, over the peak's."""
        if rule.temperature == 0:
            return Categorical(torch.full_like(self.logits, -math.inf).scatter_(1, self.argmax()[:, None], 0.0))
        logits = (self.logits - self._peak[:, None]) / rule.temperature
        if rule.top_k is None and rule.top_p is None:
            return Categorical(logits)
        ranks = rank(logits, logits > -math.inf)
        if rule.top_p_first and log_total is None:
            log_total = logits.logsumexp(1, keepdim=True)
        if rule.top_k is not None:
            logits = logits.masked_fill(ranks >= rule.top_k, -math.inf)
        if rule.top_p is not None and rule.top_p < 1:
            shares = logits.softmax(-1) if log_total is None else (logits - log_total).exp()
            ordered = torch.empty_like(logits).scatter_(1, ranks, shares)
            kept = 1 + (ordered.cumsum(-1) < rule.top_p - MASS_ALLOWANCE).sum(-1, keepdim=True)
            logits = logits.masked_fill(ranks >= kept, -math.inf)
        return Categorical(logits)

    @cached_property
    def _log_total(self) -> Tensor:
        return self._by_chunk(lambda shifted, _: shifted.exp_().sum(-1).log())

    def _runner_up(self) -> Tensor:
        """[M] the second largest logit, less the peak."""
        if self.logits.shape[1] == 1:
            return torch.full_like(self._peak, -math.inf)
        return self._by_chunk(lambda shifted, _: shifted.topk(2).values[:, 1])

    def _outline(self) -> Tensor:
        return outline_of(self.logits)

    def _by_chunk(self, reduce: Callable[[Tensor, slice], Tensor]) -> Tensor:
        return by_chunk(self.logits, lambda rows: reduce(self.logits[rows] - self._peak[rows, None], rows))


def check_logits(peak: Tensor, removed: Tensor | None) -> None:
    if peak.isnan().any() or (removed is not None and removed.isnan().any()):
        fault = "NaN"
    elif not peak.isfinite().all():
        fault = "+inf, or -inf for every allowed token,"
    else:
        return
    raise HarnessError(f"The model returned {fault} in its logits. Check its weights, and try a wider dtype.")


def divergence_of(mine: Tensor, theirs: Tensor) -> Tensor:
    """[M] KL, from log probabilities [M, V]."""
    terms = torch.where(theirs == -math.inf, math.inf, mine.exp() * (mine - theirs))
    return terms.masked_fill_(mine == -math.inf, 0.0).sum(-1)


def outline_of(logits: Tensor, peaks: Tensor | None = None) -> Tensor:
    """Enough to tell predictions apart: the largest logit in a few stretches of ids, and in a few combs of them.

    `peaks`, the largest of each short stretch, spares a pass.
    """
    if logits.shape[1] <= _OUTLINE_WIDTH:
        return logits
    peaks = logits if peaks is None else peaks
    stretches = by_block(peaks, torch.amax, -(-peaks.shape[1] // _OUTLINE_WIDTH))
    whole = logits.shape[1] // _OUTLINE_WIDTH
    combs = logits[:, : whole * _OUTLINE_WIDTH].unflatten(1, (whole, _OUTLINE_WIDTH)).amax(1)
    return torch.cat([stretches, combs.to(stretches.dtype), logits[:, whole * _OUTLINE_WIDTH :].to(stretches.dtype)], 1)


def inverse_cdf(weights: Tensor, uniform: Tensor) -> Tensor:
    """One draw from each row of unnormalised `weights` [M, V]. Weight 0 is never drawn."""
    cumulative = weights.cumsum(-1, dtype=torch.float64)
    return torch.searchsorted(cumulative, uniform[:, None] * cumulative[:, -1:])[:, 0]
