"""Any torch module or function as a denoiser."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from harness.common.errors import HarnessError
from harness.core.denoiser import Denoiser
from harness.models.network import Convention, Network, NetworkDenoiser

_ASSUMED_PARAMETERS = 10**6
"""A plain function's size cannot be seen."""


def wrap(
    model: Callable[[Tensor], Any],
    *,
    mask_id: int,
    special_ids: Sequence[int] = (),
    prefix: Sequence[int] = (),
    suffix: Sequence[int] = (),
    shift: int = 0,
) -> Denoiser:
    """A denoiser from `model`: ids [B, L] -> logits [B, L, width], or an object with `.logits`.

    The model never sees padding. The mask, `special_ids` and ids beyond the target's vocabulary are never
    predicted. `prefix` and `suffix` ids frame each sequence, and position i is read from output i - `shift`.
    A module is put in eval mode and moved to the run's device.
    """
    return Wrapped().around(model, mask_id, (*special_ids, mask_id), tuple(prefix), tuple(suffix), shift)


class Wrapped(NetworkDenoiser):
    def around(
        self,
        model: Callable[[Tensor], Any],
        mask_id: int,
        special: tuple[int, ...],
        prefix: tuple[int, ...],
        suffix: tuple[int, ...],
        shift: int,
    ) -> "Wrapped":
        self.model, self.mask_id, self.special, self.frame = model, mask_id, special, (prefix, suffix, shift)
        return self

    def identity(self) -> str:
        # A live object can change unseen, so nothing computed with it is ever reused.
        return uuid.uuid4().hex

    def connect(self) -> Network:
        vocab_size = self.target.id_count()
        if vocab_size is None:
            raise HarnessError("A wrapped model needs a discrete target.")
        allowed = ~torch.isin(torch.arange(vocab_size), torch.tensor(self.special))
        if not allowed.all() and self.target.provides("conditionals"):
            raise HarnessError(
                f"The ids 0..{vocab_size - 1} are the target's tokens. Use a mask_id of {vocab_size} or more."
            )
        parameters = _ASSUMED_PARAMETERS
        if isinstance(self.model, nn.Module):
            parameters = sum(parameter.numel() for parameter in self.model.eval().to(self.device).parameters())
        return Network(
            lambda ids, _: self.model(ids),
            Convention(self.mask_id, allowed, *self.frame),
            self.device,
            parameters,
        )
