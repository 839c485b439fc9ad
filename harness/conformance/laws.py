"""Checks of what a planner says about its own randomness."""

from collections import Counter
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from harness.core.move import Move
from harness.core.planner import DrawPlanner, Draws, Planner
from harness.core.step import Step
from harness.sampling.guards import legal_move
from harness.sampling.inputs import StepInputs
from harness.sampling.noise import Noise

_DRAWS = 4000


class Failed(Exception):
    pass


def require(condition: bool, failure: str) -> None:
    if not condition:
        raise Failed(failure)


def inputs_of(step: Step) -> StepInputs:
    assert isinstance(step._inputs, StepInputs)
    return step._inputs


def signature(choice: Tensor | Move) -> list[bytes]:
    """What each row does, in a form that can be compared and counted."""
    move = choice if isinstance(choice, Move) else Move(choice)
    tokens = None if move.tokens is None else move.tokens * move.reveal
    parts = [part.double() for part in (move.reveal, move.remask, tokens) if part is not None]
    return [row.tobytes() for row in torch.cat(parts, 1).numpy()]


def compare_with_law(planner: Planner, step: Step) -> None:
    """In the first row's state, the frequencies of `select` against the probabilities of `law`."""
    inputs, draws = inputs_of(step), _DRAWS if planner.is_random() else 1
    if planner.reads == "drawn":
        inputs.draw()
    one = inputs.rows(torch.zeros(1, dtype=torch.long))
    choices, expected = planner.law(Step(one)), Counter[bytes]()
    listed = signature(legal_move(one, choices.move or choices.chosen, choices.rows))
    for choice, log_prob in zip(listed, choices.log_prob.tolist(), strict=True):
        expected[choice] += draws * np.exp(log_prob)
    many = replace(inputs.rows(torch.zeros(draws, dtype=torch.long)), noise=Noise(0, np.arange(draws)))
    seen = Counter(signature(legal_move(many, planner.select(Step(many)))))
    for choice in expected.keys() | seen.keys():
        mean = expected[choice]
        require(
            mean > 0 and abs(seen[choice] - mean) <= 5 * np.sqrt(mean) + 3,
            "law() does not give the frequencies of select()",
        )


def compare_draw_scores(planner: Planner, step: Step) -> None:
    """A draw must score the same beside the other positions' draws as it does alone, beside all tokens."""
    assert isinstance(planner, DrawPlanner)
    together, log_probs = planner.score(step), step.prediction.probs.log()
    for row, position in step.candidates[:2].nonzero()[:, :, None]:
        rivals = Draws(torch.arange(log_probs.shape[2])[None], log_probs[row, position], (row, position))
        unseen = Step(replace(inputs_of(step), drawn=step.drawn.roll(1, 0) * step.masked))
        alone = planner.score_draws(unseen, rivals)[0, step.drawn[row, position]]
        require(
            torch.allclose(alone.double(), together[row, position], rtol=1e-6, atol=1e-9),
            "the score of one draw depends on other draws. Use a ScorePlanner, which claims no likelihood",
        )
