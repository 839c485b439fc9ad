"""Ordering by score, under one rule for ties."""

import math

import torch
from torch import Tensor

TIE_TOLERANCE = 1e-12
"""Float64 scores this close, relative to max(1, |score|), differ only by rounding."""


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
