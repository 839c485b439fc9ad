"""What a planner carries from step to step, numbered so that it can be part of a partial state's code.

A code is the lattice's, plus the lattice's size times (2 n + e). Here n numbers the memory, the earlier states and
the open block, and e is 1 if the state has already been evaluated as a probe.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import Unavailable
from harness.core.cost import Meter
from harness.core.lattice import Lattice
from harness.core.move import Move
from harness.core.planner import Planner
from harness.sampling.inputs import StepInputs
from harness.sampling.sampler import Sampler

_BLOCK, _EARLIER = "\0block", "\0earlier"


def carries(planner: Planner) -> bool:
    return bool(planner.history or planner.remembers or planner.probes or planner.lingers())


@dataclass
class Carried:
    sampler: Sampler
    lattice: Lattice
    generate: Tensor

    def __post_init__(self) -> None:
        self._table = {_BLOCK: torch.zeros(1, dtype=torch.long), _EARLIER: torch.zeros(1, 0, dtype=torch.long)}
        self._numbers: dict[bytes, int] = {}
        self._coming: list[dict[str, Tensor]] = []

    def inputs(self, codes: Tensor, index: int, sizes: Tensor | None) -> StepInputs:
        inputs = StepInputs(self.sampler, self.lattice.decode(codes, self.generate), index, sizes)
        inputs.memory = {name: values[self._number(codes)] for name, values in self._table.items()}
        block, earlier = inputs.memory.pop(_BLOCK), inputs.memory.pop(_EARLIER)
        inputs.block = block if self.sampler.planner.lingers() else None
        with Meter(len(codes)).running():  # The sampler itself has these from its earlier steps.
            states = (self.lattice.decode(column, self.generate) for column in earlier.T)
            inputs.history = tuple(StepInputs(self.sampler, state, index).predict() for state in states)
        return inputs

    def open_block(self, codes: Tensor) -> Tensor:
        return self._table[_BLOCK][self._number(codes)]

    def was_probed(self, codes: Tensor) -> Tensor:
        return codes // self.lattice.size % 2 == 1

    def store(self, codes: Tensor, inputs: StepInputs, rows: Tensor, move: Move) -> Tensor:
        """`codes` [C] with what the rows `rows` of `inputs` carry on after `move`."""
        planner, own = self.sampler.planner, codes % self.lattice.size
        values = {name: inputs.memory[name][rows] for name in sorted(inputs.memory)}
        values[_EARLIER] = torch.cat([own[:, None], self._table[_EARLIER][self._number(codes)]], 1)[
            :, : planner.history
        ]
        values[_BLOCK] = self.open_block(codes) + (inputs.settles(move, rows) if planner.lingers() else 0)
        if self._coming and _layout(values) != _layout(self._coming[0]):
            raise Unavailable("the planner's memory has different shapes in different states")
        flat = np.concatenate(
            [
                part.reshape(len(own), -1).contiguous().numpy().view(np.uint8)
                for part in values.values()
                if part.numel()
            ],
            1,
        )
        _, first, which = np.unique(flat.view(f"V{flat.shape[1]}")[:, 0], return_index=True, return_inverse=True)
        known = len(self._numbers)
        numbers = torch.tensor([self._numbers.setdefault(flat[row].tobytes(), len(self._numbers)) for row in first])
        self._coming.append({name: part[torch.from_numpy(first)[numbers >= known]] for name, part in values.items()})
        return own + 2 * self.lattice.size * numbers[which]

    def mark_probed(self, codes: Tensor, inputs: StepInputs, rows: Tensor, block: Tensor | None) -> Tensor:
        """`codes`, marked where the row `rows` of `inputs` that it comes from has evaluated it."""
        following = StepInputs(self.sampler, self.lattice.decode(codes, self.generate), inputs.index + 1, block=block)
        return codes + self.lattice.size * inputs.evaluated.holds(rows, following.state.tokens, following.where)

    def end_step(self) -> None:
        if self._coming:
            self._table = {name: torch.cat([part[name] for part in self._coming]) for name in self._coming[0]}
        self._numbers, self._coming = {}, []

    def _number(self, codes: Tensor) -> Tensor:
        return codes // (2 * self.lattice.size)


def _layout(values: dict[str, Tensor]) -> list[tuple[str, torch.dtype, torch.Size]]:
    return [(name, part.dtype, part.shape[1:]) for name, part in values.items()]
