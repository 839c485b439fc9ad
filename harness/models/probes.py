"""A few short forward passes that find out what a model of no known family does."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from harness.common.errors import HarnessError
from harness.common.progress import notify
from harness.models.network import Network
from harness.models.rows import Rows

_WIDE_OUTPUT = 1000
_LENGTH = 12
_ONE_WAY = 0.02
"""A model is causal if later tokens move earlier logits by less than this share of the reverse."""


def verify(network: Network, model: Any, longest: int | None, may_be_causal: bool) -> None:
    """Refuse a causal model. Keep padding, and the head at the needed positions alone, only if they change no logit."""
    length = min(_LENGTH, longest or _LENGTH)
    tokens = ordinary_tokens(network, 2, length)
    present = torch.arange(length) < torch.tensor([[length], [(length + 1) // 2]])
    masked = present & (torch.arange(length) % 3 != 1)
    ids = tokens.masked_fill(masked, network.convention.mask_id)
    rows = framed(network, ids, present, present)
    first, second = (network.run(rows.take(torch.tensor([row]))).logits for row in (0, 1))
    if not may_be_causal and network.convention.block is None and is_causal(network, length):
        raise HarnessError(
            "The model is causal: its predictions ignore the tokens after them, so it is no masked diffusion model as "
            "it is called. If it should see both ways, try target.attention=4d; for a block-causal model, add "
            "target.attention_block. To use it as it is, set target.causal=true."
        )
    if network.pads and not _agrees(lambda: network.together(rows).logits, torch.cat([first, second])):
        network.pads = False
        notify("Padding changes this model's predictions, so it is given sequences of one length at a time.")
    sparse = framed(network, ids[:1], present[:1], masked[:1])
    if first.shape[1] >= _WIDE_OUTPUT and (head := _output_layer(model)) is not None:
        network.head = head
        if not _agrees(lambda: network.run(sparse).logits, first[sparse.wanted[0][rows.wanted[0]].to(first.device)]):
            network.head = None
    network.trunk = model.base_model if model.base_model is not model else None
    try:
        seen = network.run(sparse, ("attention", "hidden")).inside
    except Exception:  # A model that cannot be watched still predicts.
        seen = {}
    network.attends, network.trunk = "attention" in seen, network.trunk if "hidden" in seen else None


def is_causal(network: Network, length: int) -> bool:
    one, other = ordinary_tokens(network, 2, length)
    late, everywhere = torch.arange(length) >= length // 2, torch.ones(1, length, dtype=torch.bool)

    def moved(changed: Tensor, read: Tensor) -> float:
        before, after = (
            network.run(framed(network, ids[None], everywhere, read[None])).logits.float()
            for ids in (one, other.where(changed, one))
        )
        return float((before - after).nan_to_num(0, 0, 0).abs().mean())

    shift = network.convention.shift
    if length < 2 * (shift + 2):
        return False
    return moved(late, ~late) < _ONE_WAY * moved(~late, torch.arange(length) >= length // 2 + shift)


def ordinary_tokens(network: Network, rows: int, length: int) -> Tensor:
    ordinary = network.convention.allowed.nonzero()[:, 0]
    steps = torch.arange(length) * 7919 + torch.arange(rows)[:, None] * (len(ordinary) // 2)
    return ordinary[steps % len(ordinary)]


def framed(network: Network, ids: Tensor, present: Tensor, where: Tensor) -> Rows:
    """Without the first positions, if a shift leaves them no output."""
    convention = network.convention
    readable = torch.arange(ids.shape[1]) >= convention.shift - len(convention.prefix)
    return convention.frame(ids, present, where & readable)


def _output_layer(model: Any) -> nn.Module | None:
    try:
        layer = model.get_output_embeddings()
    except (AttributeError, NotImplementedError):
        return None
    return layer if isinstance(layer, nn.Module) else None


def _agrees(shortcut: Callable[[], Tensor], expected: Tensor) -> bool:
    try:
        found = shortcut()
    except Exception:  # Whatever way a model objects to the shortcut, the plain path remains.
        return False
    # Huge negative logits that stand for -inf must not widen the tolerance.
    scale = float(expected.where(expected.abs() < 1e4, 1.0).abs().max().clamp(min=1))
    tolerance = max(1e-5, 4 * torch.finfo(expected.dtype).eps) * scale
    return found.shape == expected.shape and torch.allclose(found, expected, rtol=0, atol=tolerance, equal_nan=True)
