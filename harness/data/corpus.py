"""A data file as validated records, and seeded subsets of them."""

import hashlib
import heapq
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from harness.common.errors import HarnessError
from harness.data.bodies import UNKNOWN, Body, Unusable, encode_body, encode_prompt
from harness.data.encoder import Encoder, UnknownToken
from harness.data.entries import Entry, Invalid, Notes
from harness.data.formats import Reader
from harness.data.source import Source

_WORD = (1 << 64) - 1
_SEPARATED = re.compile(r"\[?(\d++|[^\W\d])((, ?| )(\d++|[^\W\d])){2,}\]?")


@dataclass(frozen=True)
class Record:
    """`number` counts valid records from 0; `line` is where it starts (the row of an array), from 1."""

    number: int
    line: int
    tokens: np.ndarray
    prompt_length: int
    digest: int
    index: int | None = None
    """Its number in the file, from 0, counting the records that were left out."""
    entry: Entry | None = None
    body: Body | None = None

    @property
    def blanks(self) -> np.ndarray | None:
        """Which tokens after the prompt are generated; None for all."""
        return None if self.body is None else self.body.blanks

    @property
    def generated(self) -> int:
        return len(self.tokens) - self.prompt_length if self.blanks is None else int(self.blanks.sum())


@dataclass(frozen=True)
class Selection:
    """`total` counts the valid records, the `excluded` among them; `skipped` counts the invalid ones."""

    records: list[Record]
    total: int
    skipped: int
    excluded: int
    notices: list[str]
    lengths: frozenset[int] = frozenset()
    """The numbers of positions to generate that occur among all records that were not excluded."""


class Corpus:
    """The records of a file, read afresh on each pass. Lengths count the prompt.

    Without `needs_answers`, a record is valid even if it has no answer, or one that does not fit `gen_length`.
    """

    def __init__(
        self,
        source: Source,
        encoder: Encoder,
        max_length: int | None = None,
        skip_invalid: bool = False,
        needs_answers: bool = True,
    ) -> None:
        if source.length is not None and max_length is not None and source.length > max_length:
            raise HarnessError(
                f"target.length={source.length} is more than the model takes. Set it to {max_length} or less."
            )
        if source.gen_length is not None and max_length is not None and source.gen_length > max_length:
            raise HarnessError(f"target.gen_length={source.gen_length} is more than the model takes, {max_length}.")
        self.source, self.needs_answers = source, needs_answers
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
                    lengths.add(record.generated)
                    yield record

        records = choose(usable(), count, seed, from_end=from_end)
        return Selection(records, total, skipped, excluded, self.notices, frozenset(lengths))

    def _scan(self) -> Iterator[Record | None]:
        """Each record in file order, with None for one that is skipped."""
        notes = self._reader.notes()
        number = 0
        for place, entry in enumerate(self._reader.entries(notes)):
            index = place + notes.missing
            record = entry if isinstance(entry, Invalid) else self._record(entry, number, index, notes)
            if isinstance(record, Record):
                number += 1
                yield record
            elif self.skip_invalid:
                notes.count(f"Skipped {{}} record(s) {record.reason}", record.line, record.problem)
                yield None
            else:
                raise HarnessError(
                    f"{self.source.path}, {notes.unit} {record.line}: {record.problem} (record {index}, from 0). "
                    f"{record.remedy}, or set target.skip_invalid=true to leave such records out."
                )
        self._notes = notes
        if not number:
            raise HarnessError(" ".join([f"{self.source.path} has no valid records.", *notes.notices()]))

    def _record(self, entry: Entry, number: int, index: int, notes: Notes) -> Record | Invalid:
        entry = self._reader.cleaned(entry, notes)
        if self.source.chat and not len(entry.prompt):
            raise HarnessError(
                "target.chat needs prompts. Set target.prompt_column, or target.gen_length for a file of prompts alone."
            )
        try:
            prompt = encode_prompt(self.encoder, entry.prompt, self.source.chat)
            body = encode_body(self.encoder, self.source, entry.body, entry.template)
            self._check_length(len(prompt), len(body.tokens))
            if body.lack and self.needs_answers:
                raise self._lacking(body)
        except UnknownToken as error:
            line = next((line for line, text in entry.parts if error.token in text), entry.line)
            return Invalid(line, UNKNOWN, str(error), "Correct the record")
        except Unusable as error:
            return Invalid(entry.line, *error.args)
        text = entry.body.strip() if number == 0 and isinstance(entry.body, str) else ""
        if _SEPARATED.fullmatch(text) and body.answer is not None and len(body.answer) > len(text.split()):
            notes.say(
                "The records look like separate tokens, but are encoded as text, separators included. "
                "If that is wrong, remove the separators, or give token ids as JSON Lines or .npy."
            )
        tokens = np.concatenate([prompt, body.tokens])
        return Record(number, entry.line, tokens, len(prompt), record_digest(tokens), index, entry, body)

    def _lacking(self, body: Body) -> Exception:
        assert body.lack is not None
        if body.answer is not None:
            return body.lack
        return HarnessError(
            f"{self.source.path} has no reference answers to score. Set target.column if it has, or generate "
            f"from its prompts with estimator=generate or `mdm-harness sample`. A pretrained model can also be its "
            f"own reference: target.reference=model."
        )

    def _check_length(self, prompt: int, body: int) -> None:
        found, wanted, most = f"the record has {prompt + body} tokens", self.source.length, self.max_length
        if not body:
            raise Unusable("with no tokens", "the record has no tokens to score", "Remove it")
        if wanted is not None and prompt + body != wanted:
            raise Unusable("of another length", f"{found}, but target.length is {wanted}", "Unset target.length")
        if most is not None and prompt + body > most:
            remedy = "Shorten it"
            if self.source.gen_length:
                found = f"the prompt has {prompt} tokens and target.gen_length adds {body}"
                remedy = "Shorten the prompt, lower target.gen_length"
            raise Unusable("too long for the model", f"{found}, but the model takes at most {most}", remedy)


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
