"""What the loop demands of every planner. A breach stops the run, since its numbers would be mislabelled."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import PlannerFault
from harness.core.planner import Planner
from harness.core.state import State
from harness.core.step import Step


def check_choice(planner: Planner, step: Step, chosen: Tensor, rows: Tensor | slice = slice(None)) -> None:
    """`chosen` is a legal choice for those rows of `step`."""
    allowed = (step.generate if planner.remasks else step.candidates)[rows]
    if not isinstance(chosen, Tensor) or chosen.dtype != torch.bool or chosen.shape != allowed.shape:
        found = f"{chosen.dtype} {list(chosen.shape)}" if isinstance(chosen, Tensor) else type(chosen).__name__
        raise PlannerFault(
            planner.name, "legal", f"must return a boolean mask of shape {list(allowed.shape)}, not {found}."
        )
    if (chosen & ~allowed).any():
        raise PlannerFault(
            planner.name,
            "legal",
            "chose a position that is revealed, given, padding or outside the open block. "
            "Choose within step.candidates.",
        )
    if planner.takes == "sizes":
        gain = count(chosen) - (2 * count(chosen & ~step.masked[rows]) if planner.remasks else 0)
        if (gain != step.size[rows]).any():
            raise PlannerFault(
                planner.name, "legal", 'declares takes = "sizes", but did not reveal step.size positions.'
            )


@contextmanager
def watch(planner: Planner, state: State) -> Iterator[None]:
    """Catch a planner that edits the state, or draws from a generator that the seed does not govern."""
    tensors = (state.tokens, state.masked, state.generate)
    versions, generators = [tensor._version for tensor in tensors], _global_generators()
    yield
    if versions != [tensor._version for tensor in tensors]:
        raise PlannerFault(planner.name, "unchanged", "changed the state in place. Work on a clone.")
    if generators != _global_generators():
        raise PlannerFault(
            planner.name,
            "seeded",
            "(or the model) drew from a global random generator, which the seed does not govern. "
            "Use step.uniform() or step.gumbel(), and put models in eval mode.",
        )


def count(mask: Tensor) -> Tensor:
    """[B, N] -> [B] True entries a row. numpy does this several times faster than torch."""
    return torch.from_numpy(mask.numpy().view(np.uint8).sum(1, dtype=np.uint32).astype(np.int64))


def _global_generators() -> tuple[object, ...]:
    numpy_state = np.random.get_state(legacy=False)["state"]
    numpy_bytes = [np.asarray(part).tobytes() for part in numpy_state.values()]
    return torch.get_rng_state().numpy().tobytes(), numpy_bytes, random.getstate()
