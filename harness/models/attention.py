"""One forward pass, and the attention that every family's layers run in it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

IMPLEMENTATION = "mdm_harness"
"""The name under which transformers knows `attend`."""

Memory = Callable[[int, Tensor, Tensor], tuple[Tensor, Tensor]]
"""(layer, the window's keys and values [B, H, W, d]) -> those of all K positions."""


@dataclass(frozen=True)
class Pass:
    """A window of W tokens from each row, which attend to the row's first K. Without a cache the two are the same.

    Tensors are on the model's device.
    """

    ids: Tensor
    """[B, W]."""
    positions: Tensor
    """[B, W] each token's place in its row."""
    present: Tensor
    """[B, K] False at padding."""
    padded: bool
    """Whether `present` holds any False. Asking the device would make it wait."""
    block: int | None = None
    """The length of the blocks, if attention is block-causal."""
    memory: Memory | None = None

    @cached_property
    def mask(self) -> Tensor | None:
        """[B, 1, W or 1, K] True where a token may attend; None if that is everywhere."""
        keys = self.present[:, None, None, :]
        if self.block is None:
            return keys if self.padded else None
        blocks = torch.arange(keys.shape[-1], device=keys.device) // self.block
        return keys & (blocks <= (self.positions // self.block)[:, None, :, None])


def attend(
    layer: nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor | None = None,
    *,
    this_pass: Pass,
    **_: Any,
) -> tuple[Tensor, None]:
    """[B, H, W, d] -> [B, W, H, d], in the form that transformers calls.

    Only `this_pass` decides who attends to whom, so that a class written for causal models cannot stay causal.
    """
    query, key = query.to(value.dtype), key.to(value.dtype)
    if this_pass.memory is not None:
        key, value = this_pass.memory(layer.layer_idx, key, value)  # type: ignore[arg-type]
    if (group := query.shape[1] // key.shape[1]) > 1:
        key, value = (part[:, :, None].expand(-1, -1, group, -1, -1).flatten(1, 2) for part in (key, value))
    mask = None if this_pass.mask is None else this_pass.mask.to(query.device)
    return functional.scaled_dot_product_attention(query, key, value, mask).transpose(1, 2), None
