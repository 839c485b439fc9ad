"""Targets whose sequences are the records of a file."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from harness.common.errors import HarnessError
from harness.common.files import digest, existing_file
from harness.common.progress import notify
from harness.core.component import option
from harness.core.registry import register
from harness.core.state import Given, Sequences
from harness.core.target import Pool, Request, Space, Target
from harness.data import Corpus, Encoder, Record, Selection, Source, Vocabulary
from harness.data.corpus import choose, record_digest
from harness.data.source import Format

_PROMPT_OPTIONS = ("prompt_column", "prompt_template", "gen_length", "chat", "template_column", "infill")


@dataclass(frozen=True)
class RecordPool(Pool):
    """A file's sequences, with what the file says about each."""

    records: Sequence[Record] = ()
    """In the pool's order."""
    unscorable: str = ""
    """Why not every record has an answer to replay, so that `batch` raises and only `prompts` may be used."""


class SequenceFile(Target):
    data: str | None = option(None, "the file of sequences")
    column: str | None = option(None, "the field with the sequence or reference answer; found by itself if unambiguous")
    length: int | None = option(
        None, "cut running text to this length; otherwise, the length that records must have", at_least=1
    )
    vocab: str | None = option(None, "a vocabulary file: one token a line, or JSON")
    format: Format = "auto"
    encoding: str | None = option(None, "such as cp1252, if the file is not Unicode")
    sheet: str | None = option(None, "a workbook's sheet; by default the first that is not empty", added=True)
    skip_invalid: bool = option(False, "leave out records that cannot be used, and count them")

    def __post_init__(self) -> None:
        for name in ("data", "vocab"):
            if (path := getattr(self, name)) is not None and not path.startswith("package:"):
                existing_file(path, self.key(name))

    def source(self) -> Source:
        if self.data is None:
            raise HarnessError(f"target={self.name} needs target.data, a file of sequences.")
        return Source(self.data, self.column, None, self.length, self.format, self.encoding, self.sheet)

    @cached_property
    def vocabulary(self) -> Vocabulary:
        """The vocabulary file, or else the characters that occur in the data."""
        return Vocabulary.from_file(self.vocab) if self.vocab else Vocabulary.from_source(self.source())

    def encoder(self) -> Encoder:
        return self.vocabulary

    def corpus(self, needs_answers: bool = True) -> Corpus:
        return Corpus(self.source(), self.encoder(), self.longest(), self.skip_invalid, needs_answers)

    def longest(self) -> int | None:
        """The longest record that is accepted."""
        return None

    def sequences(self, request: Request) -> Pool:
        # A target that knows log pi draws its own answers.
        own_answers = self.provides("log_prob")
        corpus = self.corpus(needs_answers=(request.scored or request.fitting) and not own_answers)
        selection = corpus.select(request.count, request.seed, from_end=request.fitting, exclude=request.exclude)
        usable = selection.total - selection.excluded
        if request.spare_half and request.count > usable // 2:
            selection = corpus.select(usable // 2, request.seed, from_end=request.fitting, exclude=request.exclude)
        for notice in selection.notices:
            notify(notice)
        if self.varies_given() and not (request.scored or request.fitting) and request.count < usable:
            notify(f"A seeded {request.count:,} of the {usable:,} records are used. samples={usable} uses all.")
        pool = pool_of(selection, request)
        return replace(pool, unscorable="") if own_answers else pool

    def has_fresh_draws(self) -> bool:
        return False

    def render(self, tokens: list[Any]) -> str:
        return self.encoder().decode(tokens)


class FileTarget(SequenceFile):
    """A file whose records may have prompts, or parts that are given."""

    prompt_column: str | None = option(None, "a field that holds each record's prompt, or its chat messages")
    prompt_template: str | None = option(
        None, "the prompt, with {field} for each of the record's fields to put in", added=True
    )
    gen_length: int | None = option(
        None,
        "positions to generate after the prompt; a reference answer is padded to it with EOS",
        at_least=1,
        at_most=10**6,
        added=True,
    )
    chat: bool = option(False, "put the prompt into the tokenizer's chat template", added=True)
    template_column: str | None = option(
        None, "a field with a copy of the record, with _ at each position to generate", added=True
    )
    infill: str | None = option(
        None, "a regular expression whose groups are the parts of a record to generate", added=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.data is not None:
            self.source()

    def source(self) -> Source:
        return replace(super().source(), **{name: getattr(self, name) for name in _PROMPT_OPTIONS})

    def varies_given(self) -> bool:
        return self.data is not None and any(getattr(self, name) for name in _PROMPT_OPTIONS)


@register("corpus")
class CorpusTarget(FileTarget):
    """A file's records, with pi unknown: the data for `train`, and for scoring its checkpoint."""

    @cached_property
    def vocabulary(self) -> Vocabulary:
        """With `gen_length`, a vocabulary that is made from the data gains an end token."""
        found = Vocabulary.from_file(self.vocab) if self.vocab else Vocabulary.from_source(self.source())
        return found.with_end(add=self.gen_length is not None and not self.vocab)

    def space(self) -> Space:
        return Space(self.length, len(self.vocabulary))

    def token_names(self) -> list[str]:
        return list(self.vocabulary.tokens)


class Records(Target):
    """Sequences of token ids that are already in memory, as a target with pi unknown."""

    def __init__(self, sequences: Sequence[Sequence[int]] | np.ndarray | torch.Tensor, vocab_size: int) -> None:
        self.vocab_size, self.records = vocab_size, []
        for number, sequence in enumerate(sequences):
            tokens = np.asarray(sequence)
            if tokens.ndim != 1 or not len(tokens) or tokens.dtype.kind not in "iu":
                raise HarnessError(f"Sequence {number} is not a non-empty list of integer token ids.")
            if tokens.min() < 0 or tokens.max() >= vocab_size:
                raise HarnessError(f"Sequence {number} has a token id outside 0..{vocab_size - 1}.")
            tokens = tokens.astype(np.int64)
            self.records.append(Record(number, number + 1, tokens, 0, record_digest(tokens)))

    def space(self) -> Space:
        lengths = {len(record.tokens) for record in self.records}
        return Space(lengths.pop() if len(lengths) == 1 else None, self.vocab_size)

    def identity(self) -> str:
        return digest([self.vocab_size, [record.digest for record in self.records]])

    def has_fresh_draws(self) -> bool:
        return False

    def sequences(self, request: Request) -> Pool:
        usable = [record for record in self.records if not (request.exclude and request.exclude(record.digest))]
        count = min(request.count, len(usable) // 2) if request.spare_half else request.count
        chosen = choose(usable, count, request.seed, from_end=request.fitting)
        lengths = frozenset(len(record.tokens) for record in usable)
        return pool_of(Selection(chosen, len(self.records), 0, len(self.records) - len(usable), [], lengths), request)


def pool_of(selection: Selection, request: Request) -> RecordPool:
    records, total, excluded, given = selection.records, selection.total, selection.excluded, request.given
    if not records:
        raise HarnessError(
            f"No record is left to {'fit a schedule on' if request.fitting else 'score'}: there are {total}, and "
            f"{excluded} were used to fit the schedule or the model. Lower profile.samples, or give more data."
        )
    if not request.fitting:
        if excluded:
            notify(
                f"{excluded:,} of {total:,} records are not scored, "
                f"because the schedule or the model was fitted on them."
            )
        if request.count > len(records) and request.scored:
            notify(f"There are {len(records):,} records to use, and each is used once.")
    # Like lengths share a batch, so that little is padding.
    records = sorted(records, key=lambda record: len(record.tokens))

    def batch(start: int, stop: int) -> Sequences:
        return padded(records[start:stop], request.given)

    lengths = [batch(start, start + 256).generate.sum(1).numpy() for start in range(0, len(records), 256)]
    digests = frozenset(record.digest for record in records)
    pool = RecordPool(batch, np.concatenate(lengths), len(records[-1].tokens), digests, records=records)
    if lack := _lack(records):
        # Filler stands where the answers would, and must never be scored.
        def refuse(start: int, stop: int) -> Sequences:
            raise HarnessError(f"{lack}.")

        pool = replace(pool, batch=refuse, blanks=batch, unscorable=lack)
    if len(records) == total - excluded or len(selection.lengths) == 1:
        return pool
    fewest = max(1, min(selection.lengths) - given.prefix - given.suffix - len(given.positions))
    return replace(pool, length_range=(fewest, max(selection.lengths)))


def _lack(records: list[Record]) -> str:
    lacks = {record.index: record.body.lack for record in records if record.body and record.body.lack}
    if not lacks:
        return ""
    first = min(index or 0 for index in lacks)
    _, problem, remedy = lacks[first].args
    return f"{len(lacks):,} of {len(records):,} records cannot be replayed. In record {first}, {problem}. {remedy}"


def padded(records: list[Record], given: Given) -> Sequences:
    rows = [torch.tensor(record.tokens) for record in records]
    tokens = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True)
    present = torch.arange(tokens.shape[1]) < torch.tensor([len(row) for row in rows])[:, None]
    generate = given.generate(present, torch.tensor([record.prompt_length for record in records]))
    for row, record in enumerate(records):
        if record.blanks is not None:
            generate[row, record.prompt_length : len(record.tokens)] &= torch.from_numpy(record.blanks)
            if not generate[row].any():
                raise HarnessError(f"The given.* positions cover every blank of record {record.index}. Unset them.")
    return Sequences(tokens, generate, present, np.array([record.number for record in records]))
