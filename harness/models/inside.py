"""Attention and hidden states, recorded from a forward pass without changing it."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

_SOFTMAXES = (functional.softmax, torch.softmax, Tensor.softmax)


@contextmanager
def recording(wants: Sequence[str], trunk: nn.Module | None, shape: Sequence[int]) -> Iterator[dict[str, Tensor]]:
    """For ids of `shape` [B, L]. On leaving, the dict holds those of `wants` that were seen, as float32 on the CPU.

    "attention" [B, L, L] is the mean over all layers and heads, and "hidden" [B, L, D] what `trunk` returned.
    """
    found: dict[str, Tensor] = {}
    watcher = _AttentionWatcher(*shape)

    def keep(_: nn.Module, __: Any, output: Any) -> None:
        states = output if isinstance(output, Tensor) else output[0]
        if states.ndim == 3 and states.shape[:2] == tuple(shape):
            found["hidden"] = states

    with ExitStack() as stack:
        if "hidden" in wants and trunk is not None:
            stack.enter_context(trunk.register_forward_hook(keep))
        if "attention" in wants:
            stack.enter_context(watcher)
        yield found
    if watcher.total is not None:
        found["attention"] = watcher.total / watcher.layers
    found |= {name: values.cpu().float() for name, values in found.items()}


class _AttentionWatcher(TorchFunctionMode):
    """Fused attention never forms its weights, so they are computed beside it, one layer at a time."""

    def __init__(self, rows: int, length: int) -> None:
        super().__init__()
        self.rows, self.length, self.layers = rows, length, 0
        self.total: Tensor | None = None

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        result = func(*args, **(kwargs or {}))
        if func is functional.scaled_dot_product_attention:
            self._add(_weights(*args, **(kwargs or {})))
        elif func in _SOFTMAXES:
            self._add(result)
        return result

    def _add(self, weights: Tensor) -> None:
        if weights.ndim == 4 and (len(weights), *weights.shape[2:]) == (self.rows, self.length, self.length):
            mean = weights.mean(1, dtype=torch.float32)
            self.total = mean if self.total is None else self.total.add_(mean.to(self.total.device))
            self.layers += 1


def _weights(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Tensor:
    """What `scaled_dot_product_attention`, with these arguments, multiplies the values by."""
    if enable_gqa:
        key = key.repeat_interleave(query.shape[-3] // key.shape[-3], -3)
    scores = (query.float() @ key.float().mT).mul_(query.shape[-1] ** -0.5 if scale is None else scale)
    if is_causal:
        attn_mask = torch.ones(scores.shape[-2:], dtype=torch.bool, device=scores.device).tril()
    if attn_mask is not None:
        scores = scores.masked_fill_(~attn_mask, -math.inf) if attn_mask.dtype == torch.bool else scores + attn_mask
    return scores.softmax(-1).nan_to_num_()
