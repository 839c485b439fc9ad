"""Running text, encoded a chunk at a time and cut into pieces of equal length.

A subword encoder may join characters across any place, and may treat the start of a text specially.
So a chunk ends only where the encoder is seen to end a token, and the next is encoded after the word
before it, whose tokens are then removed. The result is that of encoding the whole file at once.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np

from harness.common.errors import HarnessError
from harness.data.decoding import LONGEST_RECORD, TextFile
from harness.data.encoder import Encoder, UnknownToken, encodes
from harness.data.entries import Entry, Invalid, Notes

CHUNK = 1 << 16
_WORD_END = re.compile(r"(?<=\S)(?=\s)")
_WINDOW = 64


@dataclass(frozen=True)
class _Run:
    """Token ids and the line of each. An unknown token takes one place, and has its `error`."""

    ids: np.ndarray
    lines: np.ndarray
    error: UnknownToken | None = None


def read_text(file: TextFile, length: int, encoder: Encoder, notes: Notes) -> Iterator[Entry | Invalid]:
    piece = np.empty(length, dtype=np.int64)
    filled = line = 0
    invalid = None
    for run in _Tokenizer(file, encoder).runs():
        if run.error and not invalid:
            invalid = _unknown(run.error, int(run.lines[0]))
        done = 0
        while done < len(run.ids):
            if not filled:
                line = int(run.lines[done])
            taken = min(length - filled, len(run.ids) - done)
            piece[filled : filled + taken] = run.ids[done : done + taken]
            filled, done = filled + taken, done + taken
            if filled == length:
                yield invalid or Entry(line, piece.copy())
                filled, invalid = 0, None
    if invalid:
        yield invalid
    elif filled:
        notes.say(f"The last {filled} token{'s' * (filled > 1)} did not fill a piece and got dropped.")


def _unknown(error: UnknownToken, line: int) -> Invalid:
    remedy = "Correct the text"
    if error.token == "\n":
        remedy = "Line ends are tokens in running text. For a record a line, set target.format=lines"
    return Invalid(line, "with a token outside the vocabulary", str(error), remedy)


class _Tokenizer:
    def __init__(self, file: TextFile, encoder: Encoder) -> None:
        self.file = file
        self.encoder = encoder
        # Declared by encoders for which every place is safe; saves probing them.
        self.by_character: bool = getattr(encoder, "by_character", False)
        self.newlines = cache(lambda token: encoder.decode([token]).count("\n"))

    def runs(self) -> Iterator[_Run]:
        before, text, line = "", "", 1
        for chunk in self.file.chunks(CHUNK):
            text += chunk
            self.file.require_decoded(text, line)
            if cut := self._cut(text, len(text.rstrip()) - 1):
                place, context = cut
                yield from self._encode(before, text[:place], line)
                before, text, line = context, text[place:], line + text.count("\n", 0, place)
            elif len(text) > LONGEST_RECORD:
                raise self._uncuttable(line)
        # Editors end a file with a line end, whether or not that is a token.
        yield from self._encode(before, text if encodes(self.encoder, "\n") else text.rstrip("\n"), line)

    def _cut(self, text: str, limit: int) -> tuple[int, str] | None:
        """The last safe place up to `limit`, and the context in which to encode what follows it."""
        if self.by_character:
            return (limit, "") if limit > 0 else None
        ends = [found.start() for found in _WORD_END.finditer(text)]
        for i in range(len(ends) - 2, 0, -1):
            if ends[i] <= limit:
                context, after = text[ends[i - 1] : ends[i]], text[ends[i] : ends[i + 1]]
                try:
                    head = self.encoder.encode(context)
                    if self.encoder.encode(context + after)[: len(head)] == head:
                        return ends[i], context
                except UnknownToken:
                    continue
        # Text with no spaces, such as a genome: safe only where each character is a token.
        place = limit - _WINDOW
        window = text[place - _WINDOW : limit]
        if place > _WINDOW and len(ends) < 3 and encodes(self.encoder, window):
            context = window[:_WINDOW]
            head, whole = self.encoder.encode(context), self.encoder.encode(window)
            if len(head) == _WINDOW and len(whole) == 2 * _WINDOW and whole[:_WINDOW] == head:
                return place, context
        return None

    def _encode(self, before: str, text: str, line: int) -> Iterator[_Run]:
        try:
            ids = self._after(before, text, line)
        except UnknownToken:
            yield from self._encode_around_unknown(before, text, line)
        else:
            yield _Run(ids, line + self._lines(ids, text))

    def _after(self, before: str, text: str, line: int) -> np.ndarray:
        head = self.encoder.encode(before) if before else []
        ids = self.encoder.encode(before + text)
        if ids[: len(head)] != head:
            raise self._uncuttable(line)
        return np.array(ids[len(head) :], dtype=np.int64)

    def _encode_around_unknown(self, before: str, text: str, line: int) -> Iterator[_Run]:
        """Encode what lies between the unknown words (or characters), each of which is left out."""
        start = 0
        for unit in re.finditer(r"(?s)." if self.by_character else r"\s*\S+|\s+", text):
            try:
                self.encoder.encode(unit.group())
            except UnknownToken as error:
                ids = self._after(before, text[start : unit.start()], line)
                yield _Run(ids, line + self._lines(ids, text[start : unit.start()]))
                line += text.count("\n", start, unit.start())
                inside = unit.group().count("\n", 0, max(0, unit.group().find(error.token)))
                yield _Run(np.array([-1]), np.array([line + inside]), error)
                before, start, line = "", unit.end(), line + unit.group().count("\n")
        ids = self._after(before, text[start:], line)
        yield _Run(ids, line + self._lines(ids, text[start:]))

    def _lines(self, ids: np.ndarray, text: str) -> np.ndarray:
        """For each token, how many line ends of `text` precede it."""
        total = text.count("\n")
        if not total:
            return np.zeros(len(ids), dtype=np.int64)
        distinct, index = np.unique(ids, return_inverse=True)
        ends = np.array([self.newlines(int(token)) for token in distinct], dtype=np.int64)[index]
        if ends.sum() == total:
            return np.cumsum(ends) - ends
        # The encoder drops line ends. Its tokens for each line tell where they were, or nearly.
        counts = [len(self.encoder.encode(part)) for part in text.split("\n")]
        return np.searchsorted(np.cumsum(counts), np.arange(len(ids)), side="right").clip(max=total)

    def _uncuttable(self, line: int) -> HarnessError:
        return HarnessError(
            f"{self.file.path}, from line {line}: there is no place where this tokenizer can safely resume. "
            "Tokenize the text yourself and give the ids as a .npy file, or write a record a line."
        )
