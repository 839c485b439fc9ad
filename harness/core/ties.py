"""Ordering by score, under one rule for ties."""

import math

import torch
from torch import Tensor

TIE_TOLERANCE = 1e-12
"""Float64 scores this close, relative to max(1, |score|), differ only by rounding."""
_SINGLE_NOISE = 64 * torch.finfo(torch.float32).eps
"""Rounding, relative to the largest logit, that builds up through a network in float32."""
_HALF_ULPS = 2
"""In 16 bits, sums are kept in float32, so that only the last rounding of two logits shows."""
_NEGLIGIBLE_LOGIT = -100.0


def rank(scores: Tensor, among: Tensor, groups: Tensor | None = None) -> Tensor:
    """The place of each position, from 0, by falling score: [B, N] -> [B, N].

    Scores that differ only by rounding are ties, and ties go to the lowest position. Positions outside
    `among` come last. If integer `groups` are given, a lower group comes first whatever its scores.
    """
    single = scores.dtype == torch.float32
    scores = scores.double().clamp(-1e300, 1e300).masked_fill(~among, -math.inf)
    ordered, order = scores.sort(dim=1, descending=True, stable=True)
    size = ordered[:, :-1].abs()
    tolerance = 2 * torch.finfo(torch.float32).eps * size if single else TIE_TOLERANCE * size.clamp(min=1)
    gaps = ordered[:, :-1] - ordered[:, 1:]
    width = scores.shape[1]
    if groups is not None or ((gaps > 0) & (gaps <= tolerance)).any():
        level = torch.nn.functional.pad((gaps > tolerance).cumsum(1), (1, 0))
        if groups is not None:
            level += groups.masked_fill(~among, width).gather(1, order) * width
        order = order.gather(1, (level * width + order).argsort(dim=1))
    return torch.empty_like(order).scatter_(1, order, torch.arange(width).expand_as(order))


def twins(outline: Tensor, best: Tensor, log_total: Tensor, owners: Tensor, precision: torch.dtype) -> Tensor | None:
    """[M] each position's first twin: the lowest of its sequence whose logits are its own, up to rounding.

    Planners are shown the twin's prediction, so that their scores tie exactly. A tolerance on the scores would not do:
    bfloat16 logits near 20 are 0.125 apart, and most confidences in a sequence are that close to another.
    `outline` [M, F] stands for the logits, with the `best` tokens [M] and `log_total` [M], which is -log confidence.
    `owners` [M] is rising.
    """
    peak = outline.amax(1, keepdim=True)
    shifted = (outline - peak).clamp(min=_NEGLIGIBLE_LOGIT)
    scale = outline.abs().masked_fill(shifted == _NEGLIGIBLE_LOGIT, 0.0).amax(1)
    tolerance = torch.maximum(_HALF_ULPS * torch.finfo(precision).eps * scale, _SINGLE_NOISE * scale.clamp(min=1))
    # On the logits' own scale, so that confidences near 1 are told apart.
    others = log_total.expm1().log().clamp(min=_NEGLIGIBLE_LOGIT)
    marks = torch.cat([shifted, others[:, None]], 1)
    first = torch.arange(len(marks))
    suspects = _with_a_close_neighbour(marks.mean(1), tolerance, owners)
    for members in suspects.split(owners[suspects].unique_consecutive(return_counts=True)[1].tolist()):
        close = torch.cdist(marks[members], marks[members], p=math.inf) <= tolerance[members, None]
        close &= best[members, None] == best[members]
        first[members] = members[close.max(1).indices]
    return None if torch.equal(first, torch.arange(len(marks))) else first


def _with_a_close_neighbour(values: Tensor, tolerance: Tensor, owners: Tensor) -> Tensor:
    """The positions, rising, whose value is within the tolerance of another in their sequence."""
    order = values.argsort()
    order = order[owners[order].argsort(stable=True)]
    allowed = torch.maximum(tolerance[order][1:], tolerance[order][:-1])
    close = (values[order].diff() <= allowed) & (owners[order].diff() == 0)
    return torch.cat([order[1:][close], order[:-1][close]]).unique()
