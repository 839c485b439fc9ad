"""A data file as validated records, and seeded subsets of them."""

import hashlib
import heapq
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from harness.common.errors import HarnessError
from harness.data.columns import accepted
from harness.data.encoder import Encoder, UnknownToken
from harness.data.entries import Entry, Invalid, Notes
from harness.data.formats import Reader
from harness.data.source import Source

_WORD = (1 << 64) - 1
_SEPARATED = re.compile(r"\[?(\d++|[^\W\d])((, ?| )(\d++|[^\W\d])){2,}\]?")
_UNKNOWN = "with a token outside the vocabulary"


@dataclass(frozen=True)
class Record:
    """`number` counts valid records from 0; `line` is where it starts (the row of an array), from 1."""

    number: int
    line: int
    tokens: np.ndarray
    prompt_length: int
    digest: int


@dataclass(frozen=True)
class Selection:
    """`total` counts the valid records, the `excluded` among them; `skipped` counts the invalid ones."""

    records: list[Record]
    total: int
    skipped: int
    excluded: int
    notices: list[str]
    lengths: frozenset[int] = frozenset()
    """The lengths, prompts aside, that occur among all records that were not excluded."""


class Corpus:
    """The records of a file, read afresh on each pass. Lengths count the prompt."""

    def __init__(
        self, source: Source, encoder: Encoder, max_length: int | None = None, skip_invalid: bool = False
    ) -> None:
        if source.length is not None and max_length is not None and source.length > max_length:
            raise HarnessError(
                f"target.length={source.length} is more than the model takes. Set it to {max_length} or less."
            )
        self.source = source
        self.encoder = encoder
        self.max_length = max_length
        self.skip_invalid = skip_invalid
        self._reader = Reader(source, encoder)
        # Reading up to the first entry settles the layout, so a wrong column fails before any long work.
        self._notes = self._reader.notes()
        next(self._reader.entries(self._notes), None)

    @property
    def notices(self) -> list[str]:
        """How the file is read; after a whole pass, also what was left out."""
        return self._notes.notices()

    def __iter__(self) -> Iterator[Record]:
        return (record for record in self._scan() if record is not None)

    def select(
        self, count: int, seed: int, *, from_end: bool = False, exclude: Callable[[int], bool] | None = None
    ) -> Selection:
        """The `count` records with the smallest seeded keys (largest if `from_end`), in file order.

        `exclude` is given each record's digest. One pass, which validates every record.
        """
        if count < 0:
            raise HarnessError(f"samples must not be negative, but is {count}.")
        total = skipped = excluded = 0
        lengths: set[int] = set()

        def usable() -> Iterator[Record]:
            nonlocal total, skipped, excluded
            for record in self._scan():
                skipped += record is None
                total += record is not None
                if record is not None and exclude is not None and exclude(record.digest):
                    excluded += 1
                elif record is not None:
                    lengths.add(len(record.tokens) - record.prompt_length)
                    yield record

        records = choose(usable(), count, seed, from_end=from_end)
        return Selection(records, total, skipped, excluded, self.notices, frozenset(lengths))

    def _scan(self) -> Iterator[Record | None]:
        """Each record in file order, with None for one that is skipped."""
        notes = self._reader.notes()
        number = 0
        for entry in self._reader.entries(notes):
            record = entry if isinstance(entry, Invalid) else self._record(entry, number, notes)
            if isinstance(record, Record):
                number += 1
                yield record
            elif self.skip_invalid:
                notes.count(f"Skipped {{}} record(s) {record.reason}", record.line, record.problem)
                yield None
            else:
                raise HarnessError(
                    f"{self.source.path}, {notes.unit} {record.line}: {record.problem}. "
                    f"{record.remedy}, or set target.skip_invalid=true to leave such records out."
                )
        self._notes = notes
        if not number:
            raise HarnessError(" ".join([f"{self.source.path} has no valid records.", *notes.notices()]))

    def _record(self, entry: Entry, number: int, notes: Notes) -> Record | Invalid:
        parts = []
        for value in self._reader.values(entry, notes):
            if isinstance(value, str):
                try:
                    parts.append(np.array(self.encoder.encode(value) if value else [], dtype=np.int64))
                except UnknownToken as error:
                    line = next((line for line, text in entry.parts if error.token in text), entry.line)
                    return Invalid(line, _UNKNOWN, str(error), "Correct the record")
            elif (allowed := accepted(self.encoder, value)).all():
                parts.append(value)
            else:
                problem = f"the token id {value[allowed.argmin()]} is special or not in the vocabulary"
                return Invalid(entry.line, _UNKNOWN, problem, "Remove padding and other special ids")
        prompt, body = parts
        tokens = np.concatenate(parts)
        found, wanted = f"the record has {len(tokens)} tokens", self.source.length
        if not len(body):
            return Invalid(entry.line, "with no tokens", "the record has no tokens to score", "Remove it")
        if wanted is not None and len(tokens) != wanted:
            problem = f"{found}, but target.length is {wanted}"
            return Invalid(entry.line, "of another length", problem, "Unset target.length")
        if self.max_length is not None and len(tokens) > self.max_length:
            problem = f"{found}, but the model takes at most {self.max_length}"
            return Invalid(entry.line, "too long for the model", problem, "Shorten it")
        text = entry.body.strip() if number == 0 and isinstance(entry.body, str) else ""
        if _SEPARATED.fullmatch(text) and len(body) > len(text.split()):
            notes.say(
                "The records look like separate tokens, but are encoded as text, separators included. "
                "If that is wrong, remove the separators, or give token ids as JSON Lines or .npy."
            )
        return Record(number, entry.line, tokens, len(prompt), record_digest(tokens))


def choose(records: Iterable[Record], count: int, seed: int, *, from_end: bool = False) -> list[Record]:
    """The `count` records with the smallest seeded keys (largest if `from_end`), in their own order."""
    stream = _hash(str(int(seed)).encode())
    heap: list[tuple[int, Record]] = []
    for record in records:
        key = _key(stream, record.number)
        keep = heapq.heappush if len(heap) < count else heapq.heappushpop
        keep(heap, (key if from_end else -key, record))
    return sorted((record for _, record in heap), key=lambda record: record.number)


# Stored results depend on the functions below: they must never change.
def record_digest(tokens: np.ndarray) -> int:
    return _hash(tokens.astype("<i8", copy=False).tobytes()) >> 1


def _hash(content: bytes) -> int:
    return int.from_bytes(hashlib.blake2b(content, digest_size=8).digest(), "little")


def _key(stream: int, number: int) -> int:
    """SplitMix64. It is one-to-one in `number`, so keys never tie."""
    key = (stream + (number + 1) * 0x9E3779B97F4A7C15) & _WORD
    key = ((key ^ key >> 30) * 0xBF58476D1CE4E5B9) & _WORD
    key = ((key ^ key >> 27) * 0x94D049BB133111EB) & _WORD
    return key ^ key >> 31
