"""What every format's reader yields, and what it has to say on the way."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from harness.data.encoder import Messages

Value = str | np.ndarray


@dataclass(frozen=True)
class Entry:
    """A record as the file has it: text or token ids, not yet checked against a vocabulary."""

    line: int
    # None if the record is a prompt or a template alone.
    body: Value | None
    prompt: Value | Messages = ""
    # (line, text) of the parts of a wrapped record, so that a message can name the very line.
    parts: Sequence[tuple[int, str]] = ()
    # Whether white space around the body is layout, not data.
    trim: bool = False
    template: Value | None = None
    # The record's other columns; None if the file has no columns.
    fields: dict[str, Any] | None = None

    def values(self) -> list[Value]:
        """Every text or list of ids that will be encoded."""
        prompts: list[Value] = (
            [turn["content"] for turn in self.prompt] if isinstance(self.prompt, list) else [self.prompt]
        )
        if self.body is not None or self.template is None:
            return prompts if self.body is None else [*prompts, self.body]
        return [*prompts, self.template.replace("_", "") if isinstance(self.template, str) else self.template]


@dataclass(frozen=True)
class Invalid:
    """A record that can't be scored: an error, or a count under `reason` when the user opts to skip."""

    line: int
    reason: str
    problem: str
    remedy: str


class Notes:
    """The notices of one pass over a file. Its size does not grow with the file."""

    def __init__(self, unit: str = "line") -> None:
        self.unit = unit
        self.missing = 0
        """Records left out so far for a missing value. They keep their numbers in the file."""
        self._said: list[str] = []
        self._counted: dict[str, tuple[int, str]] = {}

    def say(self, notice: str) -> None:
        self._said.append(notice)

    def count(self, what: str, line: int, detail: str = "") -> None:
        """Count one more case of `what`, a sentence with {} for the count, and remember the first."""
        count, first = self._counted.get(what, (0, f"{self.unit} {line}{detail and ': '}{detail}"))
        self._counted[what] = count + 1, first

    def notices(self) -> list[str]:
        counted = [
            f"{what.format(count).replace('(s)', '' if count == 1 else 's')} "
            f"({'' if count == 1 else 'first at '}{first})."
            for what, (count, first) in self._counted.items()
        ]
        return self._said + counted
