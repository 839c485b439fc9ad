"""What the loop demands of every planner. A breach stops the run, since its numbers would be mislabelled."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import PlannerFault
from harness.core.move import Move
from harness.core.planner import Planner
from harness.core.prediction import Prediction
from harness.core.step import Step
from harness.sampling.inputs import StepInputs

Answer = TypeVar("Answer")


def ask(inputs: StepInputs, question: Callable[[Planner, Step], Answer]) -> Answer:
    """The planner's answer, if it comes from the step alone and leaves the state as it was."""
    planner, memory = inputs.traits, dict(inputs.memory)
    with _watch(inputs):
        answer = inputs.sampler.stateless.answer(
            lambda: question(planner, Step(inputs)),
            lambda fresh: question(fresh, Step(replace(inputs, memory=memory))),
            len(inputs.state.masked),
        )
    for name, values in inputs.memory.items():
        if not isinstance(values, Tensor) or values.shape[:1] != inputs.state.masked.shape[:1]:
            raise PlannerFault(
                planner.name,
                "memory",
                f"must keep a tensor with a row for each of the step's {len(inputs.state.masked)} rows in "
                f"step.memory[{name!r}], not {_described(values)}.",
            )
    return answer


def legal_move(inputs: StepInputs, choice: Tensor | Move, rows: Tensor | slice = slice(None)) -> Move:
    """`choice` as a Move, if it is legal for those rows."""
    planner, masked = inputs.traits, inputs.state.masked[rows]
    move = choice if isinstance(choice, Move) else Move(choice)
    for mask in (move.reveal, *([] if move.remask is None else [move.remask])):
        if not isinstance(mask, Tensor) or mask.dtype != torch.bool or mask.shape != masked.shape:
            raise PlannerFault(
                planner.name,
                "legal",
                f"must return a boolean mask of shape {list(masked.shape)}, not {_described(mask)}.",
            )
    if planner.remasks and not isinstance(choice, Move):
        move = Move(choice & masked, remask=choice & ~masked)
    allowed = (inputs.open_block if planner.overwrites else inputs.candidates)[rows]
    illegal = move.reveal & ~allowed
    if move.remask is not None:
        planner.require(planner.remasks, "Move.remask", "remasks = True")
        illegal |= move.remask & (masked | move.reveal | ~inputs.open_block[rows])
    if illegal.any():
        raise PlannerFault(
            planner.name,
            "legal",
            "chose a position that is revealed, given, padding or outside the open block. Choose within "
            f"step.candidates{', and revise within step.revisable' * planner.revises()}.",
        )
    if planner.takes == "sizes":
        assert inputs.size is not None
        gain = count(move.reveal & masked if planner.overwrites else move.reveal)
        if (gain - (0 if move.remask is None else count(move.remask)) != inputs.size[rows]).any():
            raise PlannerFault(
                planner.name, "legal", 'declares takes = "sizes", but did not reveal step.size positions.'
            )
    _check_contents(inputs, move)
    return move


def _check_contents(inputs: StepInputs, move: Move) -> None:
    planner = inputs.traits
    if move.tokens is not None:
        planner.require(planner.chooses_tokens, "Move.tokens", "chooses_tokens = True")
        if not isinstance(move.tokens, Tensor) or move.tokens.shape != move.reveal.shape:
            raise PlannerFault(
                planner.name,
                "legal",
                f"must give tokens of shape {list(move.reveal.shape)}, not {_described(move.tokens)}.",
            )
        inputs.sampler.check_tokens(move.tokens[move.reveal & (move.tokens != -1)], inputs.state.tokens.dtype)
    if move.law is not None:
        planner.require(planner.reshapes, "Move.law", "reshapes = True")
        if not isinstance(move.law, Prediction) or (move.reveal & ~move.law.where).any():
            raise PlannerFault(planner.name, "legal", "must give a law that predicts every position that it reveals.")


@contextmanager
def _watch(inputs: StepInputs) -> Iterator[None]:
    """Catch a planner that edits the state, or draws from a generator that the seed does not govern."""
    name, state = inputs.traits.name, inputs.state
    tensors = (state.tokens, state.masked, state.generate, state.present)
    versions, generators = [tensor._version for tensor in tensors], _global_generators()
    yield
    if versions != [tensor._version for tensor in tensors]:
        raise PlannerFault(name, "unchanged", "changed the state in place. Work on a clone.")
    if generators != _global_generators():
        raise PlannerFault(
            name,
            "seeded",
            "(or the model) drew from a global random generator, which the seed does not govern. "
            "Use step.uniform() or step.gumbel(), and put models in eval mode.",
        )


def count(mask: Tensor) -> Tensor:
    """[B, N] -> [B] True entries a row. numpy does this several times faster than torch."""
    return torch.from_numpy(mask.numpy().view(np.uint8).sum(1, dtype=np.uint32).astype(np.int64))


def _described(value: object) -> str:
    return f"{value.dtype} {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__


def _global_generators() -> tuple[object, ...]:
    numpy_state = np.random.get_state(legacy=False)["state"]
    numpy_bytes = [np.asarray(part).tobytes() for part in numpy_state.values()]
    return torch.get_rng_state().numpy().tobytes(), numpy_bytes, random.getstate()
