"""Laws over a large vocabulary. Nothing of size positions x vocabulary leaves the logits' device."""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from harness.core.distributions.blocks import Blocks, at_least_single, by_chunk, chunks, keep_top_k, keep_top_p
from harness.core.distributions.categorical import (
    MASS_ALLOWANCE,
    SMALL_VOCABULARY,
    Categorical,
    check_logits,
    divergence_of,
    outline_of,
)
from harness.core.distributions.contract import TokenRule
from harness.core.transfer import Parcel, to_device, widest


class _Shared:
    """What the selections of one `Wide` have in common, so that nothing is computed or fetched twice."""

    def __init__(self, logits: Tensor, removed: Tensor | None, queue: list[list[Tensor]]) -> None:
        self.blocks, self.queue = Blocks(logits), queue
        blocks, wide, outline = self.blocks, widest(logits.device), outline_of(logits, self.blocks.peaks)
        columns = [blocks.peak, blocks.best, blocks.weights.sum(1, keepdim=True, dtype=wide), outline]
        self._summary = Parcel(torch.cat([column.to(wide) for column in columns], 1), queue)
        self._removed = None if removed is None else Parcel(removed, queue)
        self.shaped: dict[tuple[object, ...], Categorical] = {}
        self.known, self.known_logit = np.full(len(logits), -1), np.zeros(len(logits))
        """The token that was last drawn at each position, and its logit less the peak."""
        if logits.is_cpu:
            _ = self.summary

    @cached_property
    def removed(self) -> Tensor | None:
        return None if self._removed is None else self._removed.open()

    @cached_property
    def summary(self) -> Tensor:
        """[M, ...] the peak, the best token, the weight of the others, and the outline."""
        summary = self._summary.open()
        check_logits(summary[:, 0], self.removed)
        return summary

    def fetch(self, tensor: Tensor) -> Tensor:
        """To the CPU, in one copy with the summary, whose check comes before anything is used."""
        fetched = Parcel(tensor, self.queue).open()
        _ = self.summary
        return fetched


class Wide(Categorical):
    """Some rows of logits over a large vocabulary. They keep their device and dtype, and only summaries leave it."""

    dense = False

    def __init__(self, logits: Tensor, removed: Tensor | None = None, precision: torch.dtype | None = None) -> None:
        self._shared = _Shared(logits if logits.is_floating_point() else logits.float(), removed, [])
        self._rows, self._whole = torch.arange(len(logits)), True
        self.precision, self.device, self.width = precision or logits.dtype, logits.device, logits.shape[1]

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def logits(self) -> Tensor:  # type: ignore[override]
        logits = self._shared.blocks.logits
        return at_least_single(logits if self._whole else logits[self._device_rows])

    @property
    def removed(self) -> Tensor | None:  # type: ignore[override]
        return None if self._shared.removed is None else self._shared.removed[self._rows]

    def select(self, index: Tensor) -> "Wide":
        return self._view(self._shared, self._rows[index], whole=False)

    def log_prob(self, tokens: Tensor) -> Tensor:
        shared, rows = self._shared, self._rows.numpy()
        if np.array_equal(shared.known[rows], tokens.numpy()):
            return torch.from_numpy(shared.known_logit[rows]) - self._log_total
        if "summary" in vars(shared) and torch.equal(tokens, self.argmax()):
            return -self._log_total
        logits = shared.fetch(shared.blocks.logits[self._device_rows, to_device(tokens, self.device)])
        return logits - self._peak - self._log_total

    def draw(self, uniform: Tensor) -> Tensor:
        shared, rows = self._shared, self._rows.numpy()
        tokens, logits = shared.fetch(shared.blocks.draw(self._device_rows, uniform)).T
        shared.known[rows], shared.known_logit[rows] = tokens.numpy(), logits.numpy()
        return tokens.long()

    def argmax(self) -> Tensor:
        return self._shared.summary[self._rows, 1].long()

    def kl(self, other: Categorical) -> Tensor:
        if self.device.type == "cpu" and other.device != self.device:
            return Categorical.kl(self, other)  # Which moves these logits to the other's device.
        if not isinstance(other, Wide) or other.device != self.device:
            other = Wide(to_device(other.logits.to(widest(self.device)), self.device))
        theirs, wide = other, widest(self.device)

        def divergence(shifted: Tensor, rows: slice) -> Tensor:
            return divergence_of(shifted.to(wide).log_softmax(1), theirs._shifted(rows).to(wide).log_softmax(1))

        return self._by_chunk(divergence).clamp_(min=0)

    def under(self, rule: TokenRule) -> Categorical:  # type: ignore[override]
        if not rule:
            return self
        key, shaped = (rule.temperature, rule.top_k, rule.top_p, rule.top_p_first), self._shared.shaped
        if key in shaped:
            return shaped[key] if self._whole else shaped[key].select(self._rows)
        return shaped.setdefault(key, self._shape(rule)) if self._whole else self._shape(rule)

    def _shape(self, rule: TokenRule) -> Categorical:
        shared, temperature = self._shared, min(max(rule.temperature, 1e-30), 1e30)
        if rule.temperature == 0:
            certain = Categorical(torch.zeros(len(self), 1, dtype=torch.float64))
            return Shortlist(self.argmax()[:, None], certain, self.width, self.device)
        if rule.top_k is not None and rule.top_k <= SMALL_VOCABULARY:
            ids, logits = shared.blocks.top(self._device_rows, rule.top_k)
            parcel, total = Parcel(ids, shared.queue), None
            if rule.top_p_first and rule.top_p is not None:
                total = Parcel(self._reduced(lambda shifted, _: shifted.div_(temperature).exp_().sum(1)), shared.queue)
            law = Categorical(shared.fetch(logits))._shaped(
                rule, None if total is None else total.open().log()[:, None]
            )
            return Shortlist(parcel.open().long(), law, self.width, self.device)
        cuts: list[Callable[[Tensor], Tensor]] = []
        if rule.top_k is not None and rule.top_k < self.width:
            cuts.append(partial(keep_top_k, count=rule.top_k))
        if rule.top_p is not None and rule.top_p < 1:
            cuts.append(partial(keep_top_p, mass=max(rule.top_p - MASS_ALLOWANCE, 1e-30)))
        shaped = shared.blocks.peak.new_empty(len(self), self.width)
        for rows in chunks(shaped):
            shifted = self._shifted(rows).div_(temperature)
            for cut in reversed(cuts) if rule.top_p_first else cuts:
                cut(shifted)
            shaped[rows] = shifted
        return self._view(_Shared(shaped, None, shared.queue), torch.arange(len(self)), whole=True)

    def _view(self, shared: _Shared, rows: Tensor, whole: bool) -> "Wide":
        view = Wide.__new__(Wide)
        vars(view).update(_shared=shared, _rows=rows, _whole=whole)
        vars(view).update(precision=self.precision, device=self.device, width=self.width)
        return view  # type: ignore[return-value]

    @cached_property
    def _device_rows(self) -> Tensor:
        return to_device(self._rows, self.device)

    @property
    def _peak(self) -> Tensor:  # type: ignore[override]
        return self._shared.summary[self._rows, 0]

    @cached_property
    def _log_total(self) -> Tensor:
        return self._shared.summary[self._rows, 2].log1p()

    def _runner_up(self) -> Tensor:
        return self._shared.fetch(self._shared.blocks.top(self._device_rows, 2)[1].amin(1)) - self._peak

    def _outline(self) -> Tensor:
        return self._shared.summary[self._rows, 3:]

    def _shifted(self, rows: slice) -> Tensor:
        return self._shared.blocks.shifted(rows if self._whole else self._device_rows[rows])

    def _by_chunk(self, reduce: Callable[[Tensor, slice], Tensor]) -> Tensor:
        return self._shared.fetch(self._reduced(reduce))

    def _reduced(self, reduce: Callable[[Tensor, slice], Tensor]) -> Tensor:
        shape = self._shared.blocks.logits[:1].expand(len(self), -1)
        return by_chunk(shape, lambda rows: reduce(self._shifted(rows), rows))


class Shortlist(Categorical):
    """A `law` [M, k] over a few `ids` [M, k], rising, of a large vocabulary. It is held on the CPU."""

    dense = False

    def __init__(self, ids: Tensor, law: Categorical, width: int, device: torch.device) -> None:
        self._ids, self._law, self.width, self.device = ids, law, width, device
        self._peak, self.removed, self.precision = law._peak, None, law.precision

    def __len__(self) -> int:
        return len(self._ids)

    @cached_property
    def logits(self) -> Tensor:  # type: ignore[override]
        # An id is listed twice only as filler, with -inf.
        ids, listed = to_device(self._ids, self.device), to_device(self._law.logits.float(), self.device)
        return listed.new_full((len(self), self.width), -math.inf).scatter_reduce_(1, ids, listed, "amax")

    def select(self, index: Tensor) -> "Shortlist":
        return Shortlist(self._ids[index], self._law.select(index), self.width, self.device)

    def log_prob(self, tokens: Tensor) -> Tensor:
        return self._law.log_probs().masked_fill_(self._ids != tokens[:, None], -math.inf).amax(1)

    def draw(self, uniform: Tensor) -> Tensor:
        return self._ids.gather(1, self._law.draw(uniform)[:, None])[:, 0]

    def argmax(self) -> Tensor:
        return self._ids.gather(1, self._law.argmax()[:, None])[:, 0]

    def entropy(self) -> Tensor:
        return self._law.entropy()

    def kl(self, other: Categorical) -> Tensor:
        return Wide(self.logits).kl(other)

    def under(self, rule: TokenRule) -> "Shortlist":
        return Shortlist(self._ids, self._law.under(rule), self.width, self.device)

    @cached_property
    def _log_total(self) -> Tensor:
        return self._law._log_total

    def _runner_up(self) -> Tensor:
        return self._law._runner_up()
