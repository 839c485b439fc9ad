"""Which format a file has, and its reader."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace

from harness.common.errors import HarnessError
from harness.common.files import existing_file
from harness.data.arrays import read_npy
from harness.data.columns import SAMPLE, is_column_name
from harness.data.decoding import NPY_MAGIC, PARQUET_MAGIC, LineTooLong, TextFile
from harness.data.encoder import Encoder, UnknownToken
from harness.data.entries import Entry, Invalid, Notes
from harness.data.fields import fill
from harness.data.lines import read_fasta, read_lines
from harness.data.objects import json_items, parquet_items, read_objects
from harness.data.running import read_text
from harness.data.source import Source, template_fields
from harness.data.spreadsheets import sheet_rows
from harness.data.tables import read_rows, read_table

_SUFFIXES = {
    **dict.fromkeys(["fa", "fasta", "faa", "fna", "fas", "ffn"], "fasta"),
    **dict.fromkeys(["jsonl", "ndjson", "json"], "jsonl"),
    **{"csv": "csv", "tsv": "tsv", "tab": "tsv"},
}
_BINARY_SUFFIXES = {
    **dict.fromkeys(["xlsx", "xlsm", "xlsb", "xls", "ods"], "excel"),
    **{"npy": "npy", "parquet": "parquet", "pq": "parquet"},
}
_WITH_COLUMNS = ("csv", "tsv", "jsonl", "parquet", "excel")


class Reader:
    """A file whose format is settled. With no encoder, a token is a character."""

    def __init__(self, source: Source, encoder: Encoder | None) -> None:
        self.source = source
        self.encoder = encoder
        self.file = TextFile(existing_file(source.path, "target.data"), source.encoding)
        if self.file.path.stat().st_size == 0:
            raise HarnessError(f"target.data: {source.path} is empty.")
        self.format, self._notice = self._detect() if source.format == "auto" else (source.format, "")
        if self.format == "text" and source.length is None:
            raise HarnessError("target.format=text needs target.length, the number of tokens in a piece.")
        if self.format not in _WITH_COLUMNS:
            for option in source.named_columns:
                raise HarnessError(
                    f"{option} is set, but {source.path} is read as {self.format}, which has no "
                    "columns. Unset it, or set target.format to csv, tsv or jsonl."
                )
        if source.sheet is not None and self.format != "excel":
            raise HarnessError(f"target.sheet is set, but {source.path} is read as {self.format}. Unset it.")

    def notes(self) -> Notes:
        """Fresh notes for one pass."""
        notes = Notes("row" if self.format in ("npy", "parquet", "excel") else "line")
        if self.format == "text":
            notes.say(f"Read as running text, cut into pieces of {self.source.length} tokens{self._notice}.")
        elif self._notice:
            notes.say(self._notice)
        return notes

    def entries(self, notes: Notes) -> Iterator[Entry | Invalid]:
        for entry in self._read(notes):
            yield self._as_prompt(entry) if isinstance(entry, Entry) and entry.fields is None else entry

    def _as_prompt(self, entry: Entry) -> Entry:
        """A record with no fields is itself the prompt, if the options call for one."""
        source = self.source
        if entry.body is None or len(entry.prompt) or not (source.records_are_prompts or source.has_prompt):
            return entry
        text = entry.body.strip() if entry.trim and isinstance(entry.body, str) else entry.body
        if source.prompt_template is None:
            return replace(entry, body=None, prompt=text)
        if template_fields(source.prompt_template) not in ([], ["text"]):
            raise HarnessError(
                f"target.prompt_template: the records of {source.path} have no fields. Write {{text}} for the record."
            )
        whole = bool(template_fields(source.prompt_template))
        return replace(entry, body=None if whole else entry.body, prompt=fill(source.prompt_template, {"text": text}))

    def _read(self, notes: Notes) -> Iterator[Entry | Invalid]:
        file, source = self.file, self.source
        match self.format:
            case "npy":
                return read_npy(file.path, source.length, notes)
            case "fasta":
                return read_fasta(file, notes)
            case "jsonl":
                return read_objects(json_items(file), source, self.encoder, notes)
            case "parquet":
                return read_objects(parquet_items(file.path), source, self.encoder, notes)
            case "excel":
                rows = iter(sheet_rows(file.path, source.sheet, notes))
                return read_rows(rows, source, self.encoder, notes, not source.has_prompt, "Correct the row")
            case "csv" | "tsv":
                return read_table(file, source, self.format == "tsv", self.encoder, notes)
            case "text":
                assert source.length is not None and self.encoder is not None
                return read_text(file, source.length, self.encoder, notes)
            case _:
                return read_lines(file, source.format == "lines", notes)

    def cleaned(self, entry: Entry, notes: Notes | None = None) -> Entry:
        """The entry, ready to encode."""
        body = entry.body
        for value in entry.values():
            if isinstance(value, str):
                self.file.require_decoded(value, entry.line)
        if entry.trim and isinstance(body, str) and body != body.strip() and not self._fits(body):
            entry = replace(entry, body=body.strip())
            if notes is not None:
                notes.count("Trimmed white space around {} record(s)", entry.line)
        return entry

    def _detect(self) -> tuple[str, str]:
        """The format, and what to tell the user about the choice."""
        source, path = self.source, self.file.path
        suffix = path.name.lower().removesuffix(".gz").rpartition(".")[2]
        try:
            with path.open("rb") as stream:
                start = stream.read(8)
        except OSError as error:
            raise HarnessError(f"{path} can't be read: {error.strerror}.") from None
        if start.startswith((NPY_MAGIC, PARQUET_MAGIC)):
            return "npy" if start.startswith(NPY_MAGIC) else "parquet", ""
        # Some programs export a text table under Excel's suffix.
        if suffix in _BINARY_SUFFIXES and (suffix != "xls" or start.startswith((b"PK", b"\xd0\xcf"))):
            return _BINARY_SUFFIXES[suffix], ""
        text = next(self.file.chunks(1 << 18), "")
        head = [line.strip() for line in text.split("\n") if line.strip()][:20]
        if len(head) > 2 and head[0][0] == "@" and head[2][0] == "+":
            raise HarnessError(f"{path} looks like FASTQ. Convert it to FASTA, or set target.format.")
        if suffix in _SUFFIXES and (_SUFFIXES[suffix] == "fasta" or not _is_fasta(head)):
            return _SUFFIXES[suffix], ""
        if found := _by_content(head, source):
            return found, f"Read as {found}, going by its content; target.format overrides that."
        if source.length is None:
            return "lines", "Read as one record a line."
        if reason := self._uneven(source.length):
            return "text", f", since {reason}"
        return "lines", f"Read as one record a line, since the lines have {source.length} tokens each."

    def _uneven(self, length: int) -> str:
        """Why the lines are not records of `length` tokens; "" if most are, since the rest are then faulty records."""
        reason, fitting, others = "", 0, 0
        try:
            for entry in read_lines(self.file, False, Notes()):
                assert isinstance(entry.body, str)
                self.file.require_decoded(entry.body, entry.line)
                try:
                    found = self._count(entry.body.strip())
                except UnknownToken:
                    continue
                if found == length or self._fits(entry.body):
                    fitting += 1
                else:
                    reason, others = reason or f"line {entry.line} has {found}", others + 1
                if abs(fitting - others) > SAMPLE:
                    break
        except LineTooLong:
            return "a line has far more"
        return "" if fitting > others else reason or "no line has that many"

    def _fits(self, text: str) -> bool:
        """Whether the text has target.length tokens. Pieces cut from prose may start or end with a space."""
        try:
            return self.source.length is not None and self._count(text) == self.source.length
        except UnknownToken:
            return False

    def _count(self, text: str) -> int:
        return len(text if self.encoder is None else self.encoder.encode(text))


def _by_content(head: list[str], source: Source) -> str | None:
    if _is_fasta(head):
        return "fasta"
    if head and (head[0] in ("[", "[{") or _is_json(head[0])):
        return "jsonl"
    tabs = {line.count("\t") for line in head}
    if len(head) > 1 and len(tabs) == 1 and tabs != {0} and source.length is None:
        return "tsv"
    for number, line in enumerate(head[:3]):
        for delimiter in "\t,;":
            names = line.split(delimiter)
            unquoted = [re.sub(r'"[^"]*"', "", other) for other in head[number:][:5]]
            even = all(other.count(delimiter) == len(names) - 1 for other in unquoted)
            if len(names) > 1 and even and len(head) > number + 1 and any(map(is_column_name, names)):
                return "tsv" if delimiter == "\t" else "csv"
    return "csv" if source.named_columns else None


def _is_fasta(head: list[str]) -> bool:
    """A '>' line near the top with residues under it. Prose that opens with a quotation is not FASTA."""
    lines = [line for line in head if line[0] not in ";#"]
    start = next((i for i, line in enumerate(lines[:3]) if line[0] == ">"), None)
    if start is None:
        return False
    under = [line for line in lines[start:] if line[0] != ">"]
    residues = [re.fullmatch(r"[A-Z\d*.\s-]+|[\w*.-]+|([a-z]{10} )+[a-z*]*", line) for line in under]
    return 2 * sum(map(bool, residues)) > len(under)


def _is_json(line: str) -> bool:
    try:
        return isinstance(json.loads(line), dict | list)
    except (ValueError, RecursionError):
        return False
