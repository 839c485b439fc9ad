"""Probes: other states that a planner asks the denoiser about. None is computed twice."""

from dataclasses import dataclass

import torch
from torch import Tensor

from harness.common.errors import PlannerFault
from harness.core.cost import Meter, charge
from harness.core.prediction import Prediction
from harness.core.state import State
from harness.sampling.sampler import Sampler

_FEWEST_IN_A_PASS = 16


@dataclass(frozen=True)
class _Answer:
    prediction: Prediction
    row: int


class Evaluated:
    """The states that have been evaluated for each row of a step."""

    def __init__(self) -> None:
        self._answers: dict[tuple[int, bytes], dict[bytes, _Answer]] = {}
        """By row and tokens, then by the positions that were predicted."""

    def __bool__(self) -> bool:
        return any(self._answers.values())

    def get(self, sampler: Sampler, owners: Tensor, states: State, where: Tensor) -> Prediction:
        """The predictions for `states`, which belong to the rows `owners`. The new ones make up one round."""
        slots = [self._answers.setdefault(key, {}) for key in _keys(owners, states.tokens)]
        wanted = [row.tobytes() for row in where.numpy()]
        needed = where.any(1).tolist()
        new: dict[tuple[int, bytes], int] = {}
        for number, (slot, positions) in enumerate(zip(slots, wanted, strict=True)):
            if needed[number] and positions not in slot:
                new.setdefault((id(slot), positions), number)
        if new:
            numbers, work = torch.tensor(list(new.values())), Meter(len(new))
            # A pass is about as large as the loop's own, which was sized to fit in memory.
            for part in torch.arange(len(new)).split(max(_FEWEST_IN_A_PASS, int(owners.max()) + 1)):
                with Meter(len(part)).running() as meter:
                    found = sampler.prediction(states.rows(numbers[part]), where[numbers[part]])
                work.add(meter, part)
                for row, number in enumerate(numbers[part].tolist()):
                    slots[number][wanted[number]] = _Answer(found, row)
            charge(work, owners[numbers])
        return self._gathered([slot.get(key) for slot, key in zip(slots, wanted, strict=True)], where)

    def carried(self, rows: Tensor, tokens: Tensor) -> "Evaluated":
        """For the next step, whose row i is our `rows[i]` and holds `tokens[i]`: what is known of that very state."""
        kept = Evaluated()
        for number, key in enumerate(_keys(rows, tokens)):
            if answers := self._answers.get(key):
                kept._answers[number, key[1]] = answers
        return kept

    def holds(self, rows: Tensor, tokens: Tensor, where: Tensor) -> Tensor:
        """[M] whether each of these states has been evaluated for its row, at `where`."""
        found = zip(_keys(rows, tokens), where.numpy(), strict=True)
        return torch.tensor([wanted.tobytes() in self._answers.get(key, ()) for key, wanted in found], dtype=torch.bool)

    def _gathered(self, answers: list[_Answer | None], where: Tensor) -> Prediction:
        """None stands for a state with nothing to predict."""
        groups: dict[int, tuple[Prediction, list[int], list[int]]] = {}
        for number, answer in enumerate(answers):
            if answer is not None:
                _, numbers, rows = groups.setdefault(id(answer.prediction), (answer.prediction, [], []))
                numbers.append(number)
                rows.append(answer.row)
        parts = [prediction.rows(torch.tensor(rows)) for prediction, _, rows in groups.values()]
        order = [number for _, numbers, _ in groups.values() for number in numbers]
        if blank := [number for number, answer in enumerate(answers) if answer is None]:
            parts.append(self._blank(where[blank]))
        return Prediction.stacked(parts).rows(torch.tensor(order + blank).argsort())

    def _blank(self, where: Tensor) -> Prediction:
        like = next(answer.prediction for slot in self._answers.values() for answer in slot.values())
        internals = {name: values.new_zeros(len(where), *values.shape[1:]) for name, values in like.internals.items()}
        return Prediction(like.distribution.select(torch.zeros(0, dtype=torch.long)), where, internals)


def probed_states(sampler: Sampler, state: State, reveal: Tensor, tokens: Tensor, hide: Tensor | None) -> State:
    """[C B, N]: `state` with `tokens` at `reveal` and masks at `hide`, each [C or 1, B, N]."""
    name, masks = sampler.planner.name, [reveal, torch.zeros_like(reveal[:1]) if hide is None else hide]
    counts = {len(part) for part in (*masks, tokens)} - {1}
    if (
        any(part.shape[1:] != state.masked.shape for part in (*masks, tokens))
        or any(mask.dtype != torch.bool for mask in masks)
        or len(counts) > 1
    ):
        raise PlannerFault(
            name, "legal", f"must probe with boolean masks and tokens of shape {list(state.masked.shape)} each."
        )
    reveal, hide, tokens = (part.flatten(0, 1) for part in torch.broadcast_tensors(*masks, tokens))
    states = state.rows(torch.arange(len(state.masked)).repeat(len(reveal) // len(state.masked)))
    if (reveal & ~states.generate).any() or (hide & ~states.present).any():
        raise PlannerFault(name, "legal", "probed a position that is given or padding. Reveal within step.generate.")
    sampler.check_tokens(tokens[reveal], state.tokens.dtype)
    return State(tokens.where(reveal, states.tokens), states.masked & ~reveal, states.generate, states.present).hide(
        hide
    )


def _keys(rows: Tensor, tokens: Tensor) -> list[tuple[int, bytes]]:
    return list(zip(rows.tolist(), (row.tobytes() for row in tokens.numpy()), strict=True))
