"""The boundary to any network that maps token ids to logits.

Indices are worked out on the CPU and sent without waiting. Logits stay on the device, which nothing here waits for.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from harness.common.errors import HarnessError
from harness.common.progress import notify
from harness.core.distributions import Categorical
from harness.core.transfer import to_device
from harness.models.attention import Pass
from harness.models.devices import devices_of, is_out_of_memory, release_memory
from harness.models.inside import recording
from harness.models.kv_cache import Store
from harness.models.rows import Convention, Rows

Forward = Callable[[Pass], Any]
"""A pass -> logits [B, W, width], or an object with `.logits`."""

CPU_PADDING, ACCELERATOR_PADDING = 0.03, 0.25
"""The share of a row that may be padding. A CPU pays for it in full; an accelerator gains more from batching."""


@dataclass(frozen=True)
class Output:
    logits: Tensor
    """[M, width] at the wanted outputs, in row-major order."""
    inside: dict[str, Tensor] = field(default_factory=dict)
    """"attention" [B, L, L] and "hidden" [B, L, D], if they were asked for, on the CPU."""


class Network:
    def __init__(self, forward: Forward, convention: Convention, device: str | torch.device, parameters: int) -> None:
        self.forward, self.convention, self.parameters = forward, convention, parameters
        self.device = torch.device(device)
        """Where ids are sent."""
        self.devices = [self.device]
        """Where the weights are."""
        self.precision: torch.dtype | None = None
        """The narrowest type that it computes in, if that is known."""
        self.pads = convention.pad_id is not None
        self.head: nn.Module | None = None
        """The output layer, if it may be applied at the wanted positions alone."""
        self.trunk: nn.Module | None = None
        """What gives the last hidden states."""
        self.attends = False
        """Whether its attention can be recorded."""
        self.cache_bytes = 0
        """Of one token's keys and values; 0 if it cannot cache them."""
        self.width = len(convention.allowed)
        """Of its logits, once it has given some."""
        self._most_tokens = math.inf
        self._ruled_out: dict[tuple[torch.device, int], Tensor] = {}

    @classmethod
    def around(cls, model: nn.Module, forward: Forward, convention: Convention, device: str) -> "Network":
        """With what can be read off the module that `forward` calls."""
        weights, devices = list(model.parameters()), devices_of(model, device)
        network = cls(forward, convention, devices[0], sum(each.numel() for each in weights))
        types = {each.dtype for each in weights if each.is_floating_point() and each.dtype.itemsize > 1}
        network.devices, network.precision = devices, max(types, key=lambda kind: torch.finfo(kind).eps, default=None)
        return network

    def work(self, length: int) -> int:
        return max(1000, self.parameters * length // (50 if self.device.type == "cpu" else 5000))

    def memory(self, length: int) -> int:
        width = round(math.sqrt(self.parameters / 100))
        return length * (12 * len(self.convention.allowed) + 64 * width + 64 * length)

    def run(self, rows: Rows, wants: Sequence[str] = (), store: Store | None = None) -> Output:
        """Rows that are equal are run once, and rows of like lengths together."""
        distinct, copies = rows.distinct() if store is None else (rows, torch.arange(len(rows)))
        places, pieces, filled = torch.empty(distinct.wanted.shape, dtype=torch.long), [], 0
        inside: dict[str, Tensor] = {}
        for group, output in self._passes(distinct, wants, store):
            local, positions = distinct.wanted[group].nonzero(as_tuple=True)
            places[group[local], positions] = torch.arange(filled, filled + len(local))
            pieces.append(output.logits)
            filled += len(local)
            for name, values in output.inside.items():
                length = rows.ids.shape[1]
                shape = (len(distinct), length, length if name == "attention" else values.shape[2])
                whole = inside.setdefault(name, values.new_zeros(shape))
                whole[group, : values.shape[1], : values.shape[2]] = values
        logits, index = pieces[0] if len(pieces) == 1 else torch.cat(pieces), places[copies][rows.wanted]
        if not torch.equal(index, torch.arange(len(logits))):
            logits = logits[to_device(index, logits.device)]
        return Output(logits, {name: values[copies] for name, values in inside.items()})

    def distribution(self, logits: Tensor) -> Categorical:
        """Over the allowed ids. `logits` is overwritten."""
        allowed, width = self.convention.allowed, logits.shape[1]
        if (logits.device, width) not in self._ruled_out:
            if allowed[width:].any():
                raise HarnessError(
                    f"The model gives {width} logits, but the vocabulary has ids up to {int(allowed.nonzero().max())}."
                )
            ids = (~nn.functional.pad(allowed, (0, width - len(allowed)))).nonzero()[:, 0]
            self.width, self._ruled_out[logits.device, width] = width, to_device(ids, logits.device)
        if not len(ruled_out := self._ruled_out[logits.device, width]):
            return Categorical(logits, precision=self.precision)
        removed = logits[:, ruled_out].to(torch.promote_types(logits.dtype, torch.float32)).logsumexp(1)
        return Categorical(logits.index_fill_(1, ruled_out, -math.inf), removed, self.precision)

    def _passes(self, rows: Rows, wants: Sequence[str], store: Store | None) -> Iterator[tuple[Tensor, Output]]:
        slack = 0.0 if not self.pads else CPU_PADDING if self.device.type == "cpu" else ACCELERATOR_PADDING
        widths, waiting = rows.stop - rows.start, rows.wanted.any(1) | bool(wants)
        while waiting.any():
            width = int(widths[waiting].max())
            group = (waiting & (widths >= width * (1 - slack))).nonzero()[:, 0]
            if len(group) * width > self._most_tokens:
                group = group[: max(1, int(self._most_tokens // width))]
            output = self._try_pass(rows if len(group) == len(rows) else rows.take(group), wants, store)
            if output is not None:
                waiting[group] = False
                yield group, output
            elif len(group) == 1:
                raise HarnessError(
                    f"{self.device} ran out of memory on one sequence of {width} tokens. Try a lower batch_size, "
                    f"shorter sequences, target.dtype=bfloat16, target.device_map=auto or target.quantization=4bit."
                )
            else:
                self._most_tokens = len(group) // 2 * width
                release_memory(self.device)
                notify(f"{self.device} ran out of memory, so forward passes take fewer sequences at a time.")

    def _try_pass(self, rows: Rows, wants: Sequence[str], store: Store | None) -> Output | None:
        """None if memory ran out. The error is dropped here, since its traceback holds the pass's tensors."""
        try:
            return self.together(rows, wants, store)
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
            return None

    @torch.no_grad()
    def together(self, rows: Rows, wants: Sequence[str] = (), store: Store | None = None) -> Output:
        """One forward pass over all the rows, padded to the longest."""
        send = partial(to_device, device=self.device)
        positions = rows.start[:, None] + torch.arange(int((rows.stop - rows.start).max()))
        present = torch.arange(int(rows.lengths.max())) < rows.lengths[:, None]
        memory = None if store is None else store.memory(rows, positions, present.shape[1])
        ids = rows.ids.gather(1, positions.clamp(max=rows.ids.shape[1] - 1))
        this = Pass(send(ids), send(positions), send(present), not present.all(), self.convention.block, memory)
        local, places = rows.wanted.nonzero(as_tuple=True)
        at = torch.stack([local, places - rows.start[local]])

        def pick(values: Tensor) -> Tensor:
            return values[tuple(to_device(at, values.device))]

        with ExitStack() as stack:
            inside = stack.enter_context(recording(wants, self.trunk, ids.shape)) if wants else {}
            if self.head is not None:
                stack.enter_context(
                    self.head.register_forward_pre_hook(lambda _, inputs: (pick(inputs[0])[None], *inputs[1:]))
                )
            output = self.forward(this)
        logits = getattr(output, "logits", output)
        shape = tuple(ids.shape) if self.head is None else (1, len(local))
        if not isinstance(logits, Tensor) or logits.ndim != 3 or logits.shape[:2] != shape:
            found = list(logits.shape) if isinstance(logits, Tensor) else type(logits).__name__
            raise HarnessError(
                f"The model must return logits of shape [{shape[0]}, {shape[1]}, vocabulary], not {found}. "
                f"For a transformers model, choose a target.auto_class with a language-model head."
            )
        return Output(pick(logits) if self.head is None else logits[0], inside)
