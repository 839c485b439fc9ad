"""Any torch module or function as a denoiser."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from harness.common.errors import HarnessError
from harness.common.progress import notify
from harness.core.cost import report_work
from harness.core.denoiser import Denoiser
from harness.models.attention import Pass
from harness.models.denoiser import NetworkDenoiser
from harness.models.network import Network
from harness.models.passes import counted
from harness.models.rows import Convention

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
    passes: int | None = None,
) -> Denoiser:
    """A denoiser from `model`: ids [B, L] -> logits [B, L, width], or an object with `.logits`.

    The model never sees padding. The mask, `special_ids` and ids beyond the target's vocabulary are never
    predicted. `prefix` and `suffix` ids frame each sequence, and position i is read from output i - `shift`.
    A module is put in eval mode and moved to the run's device.

    A model that runs its network more than once, as for guidance, costs that many calls. They are counted by watching
    the torch modules that it calls. If it uses none, or they mislead, give the number as `passes`.
    """
    if passes is not None and (isinstance(passes, bool) or not isinstance(passes, int) or passes < 1):
        raise HarnessError(f"wrap: passes must be a whole number of at least 1, not {passes!r}.")
    return Wrapped().around(model, mask_id, (*special_ids, mask_id), tuple(prefix), tuple(suffix), shift, passes)


class Wrapped(NetworkDenoiser):
    def around(
        self,
        model: Callable[[Tensor], Any],
        mask_id: int,
        special: tuple[int, ...],
        prefix: tuple[int, ...],
        suffix: tuple[int, ...],
        shift: int,
        passes: int | None,
    ) -> "Wrapped":
        self.model, self.mask_id, self.special, self.frame = model, mask_id, special, (prefix, suffix, shift)
        self.declared_passes = passes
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
        convention = Convention(self.mask_id, allowed, *self.frame)
        self._latest, self._most_seen = [(1, 1)], 1
        if isinstance(self.model, nn.Module):
            return Network.around(self.model.eval().to(self.device), self._forward, convention, self.device)
        return Network(self._forward, convention, self.device, _ASSUMED_PARAMETERS)

    def calls_per_prediction(self) -> int:
        return self.declared_passes or 1

    def report(self, ran: Tensor, tokens: Tensor) -> None:
        (calls, rounds), self._latest = max(self._latest), [(1, 1)]
        report_work(calls=calls * ran, rounds=rounds * ran, tokens=calls * tokens)

    def _forward(self, this: Pass) -> Any:
        if self.declared_passes:
            self._latest.append((self.declared_passes, self.declared_passes))
            return self.model(this.ids)
        output, calls, rounds = counted(self.model, this.ids)
        if calls > self._most_seen:
            self._most_seen = calls
            notify(f"The wrapped model runs its network {calls} times for a prediction, and each counts as a call.")
        self._latest.append((calls, rounds))
        return output
