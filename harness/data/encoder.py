"""The contract between a data file and a model's vocabulary."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from harness.common.errors import HarnessError

Messages = list[dict[str, str]]
"""A conversation: the `role` and `content` of each turn."""


class UnknownToken(HarnessError):
    """`token` is the part of the text, as it was written, that has no id."""

    def __init__(self, token: str) -> None:
        super().__init__(token)
        self.token = token

    def __str__(self) -> str:
        # A no-break space or a Cyrillic A can't be told from its twin on a terminal.
        code = f" (U+{ord(self.token):04X})" if len(self.token) == 1 and not self.token.isascii() else ""
        return f"the token {shown(self.token)}{code} is not in the vocabulary"


class Encoder(Protocol):
    """An encoder may also have `encode_prompt` and `accepts_in_prompt`, which let special tokens through;
    `encode_chat(messages)`; and `end_ids`, the tokens that end an answer, of which the first pads it.
    """

    def encode(self, text: str) -> list[int]:
        """Token ids, with no prefix or suffix added. Raises UnknownToken."""

    def decode(self, ids: Sequence[int]) -> str:
        """The text of these ids."""

    def accepts(self, ids: np.ndarray) -> np.ndarray:
        """A boolean for each id: may it occur in data?"""


def end_ids(encoder: Encoder) -> tuple[int, ...]:
    return tuple(getattr(encoder, "end_ids", ()))


def encodes(encoder: Encoder, text: str) -> bool:
    try:
        encoder.encode(text)
    except UnknownToken:
        return False
    return True


def shared_start(first: Sequence[object], second: Sequence[object]) -> int:
    """How many leading tokens, or characters, the two have in common."""
    pairs = enumerate(zip(first, second, strict=False))
    return next((place for place, (ours, theirs) in pairs if ours != theirs), min(len(first), len(second)))


def shown(text: str) -> str:
    """A value from a file, short enough for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")
