"""Where an answer ends: at an end-of-text token, or at a stop string."""

from bisect import bisect_left, bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from harness.core.state import State


@dataclass(frozen=True)
class Ending:
    render: Callable[[list[Any]], str]
    end_ids: Sequence[int] = ()
    stop: Sequence[str] = ()

    def __bool__(self) -> bool:
        return bool(self.end_ids or self.stop)

    def cut(self, tokens: list[Any]) -> tuple[str, list[Any]]:
        """The answer's text, and the tokens that lie wholly in it. What follows its end has no say in either."""
        tokens = tokens[: next((i for i, token in enumerate(tokens) if token in self.end_ids), None)]
        text = self.render(tokens)
        if not self._stops(text):
            return text, tokens
        counts = range(len(tokens) + 1)
        text = self.render(tokens[: bisect_left(counts, True, key=lambda n: self._stops(self.render(tokens[:n])))])
        text = before_stop(text, self.stop)
        return text, tokens[: bisect_right(counts, len(text), key=lambda n: len(self.render(tokens[:n]))) - 1]

    def reached(self, state: State) -> Tensor:
        """[B] whether the revealed start of each answer holds its end, so that no later step can change the answer."""
        settled = state.generate & (state.masked.cumsum(1) == 0)
        ended = (settled & torch.isin(state.tokens, torch.tensor(self.end_ids, dtype=torch.long))).any(1)
        if self.stop:
            for row in (~ended).nonzero()[:, 0].tolist():
                ended[row] = self._stops(self.render(state.tokens[row, settled[row]].tolist()))
        return ended & ~infills(state.generate, state.present)

    def _stops(self, text: str) -> bool:
        return any(stop in text for stop in self.stop)


def infills(generate: Tensor, present: Tensor) -> Tensor:
    """[B] whether a given position follows a generated one. Such a row has no end to cut at."""
    return (present & ~generate & (generate.cumsum(1) > 0)).any(1)


def before_stop(text: str, stop: Sequence[str]) -> str:
    return text[: min((text.index(each) for each in stop if each in text), default=None)]


def stop_strings(given: Sequence[str] | str) -> list[str]:
    r"""A shell passes \n as two characters."""
    return [each.replace("\\n", "\n") for each in listed(given) if each]


def listed(given: Any) -> list[Any]:
    """An option that takes a list also takes one item without brackets."""
    return [given] if isinstance(given, str | dict) else list(given)
