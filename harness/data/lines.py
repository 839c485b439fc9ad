"""Plain text with a record a line, and FASTA."""

import re
from collections.abc import Iterator
from itertools import chain, islice

from harness.common.errors import HarnessError
from harness.data.columns import SAMPLE, count_missing, is_column_name, is_placeholder, resembles, stands_out
from harness.data.decoding import TextFile
from harness.data.encoder import shown
from harness.data.entries import Entry, Invalid, Notes


def read_lines(file: TextFile, literal: bool, notes: Notes) -> Iterator[Entry]:
    """Unless `literal`, a column that was pasted into the file leaves its name and its "NA"s behind."""
    lines = ((number, text) for number, text in file.lines() if text.strip())
    head = list(islice(lines, SAMPLE))
    usual = [text.strip() for _, text in head if not is_placeholder(text)]
    if head and not literal and _is_header(file, head[0], usual[1:], notes):
        del head[0], usual[0]
    prose = 2 * sum(re.search(r"\S\S \S", text) is not None for text in usual) > len(usual)
    for number, text in chain(head, lines):
        if not literal and not prose and is_placeholder(text) and stands_out(text.strip(), usual):
            count_missing(text, number, notes)
        else:
            yield Entry(number, text, trim=True)


def _is_header(file: TextFile, line: tuple[int, str], others: list[str], notes: Notes) -> bool:
    number, text = line[0], line[1].strip()
    if is_column_name(text) and stands_out(text, others):
        notes.say(f"Line {number}, {shown(text)}, is taken as a header; target.format=lines keeps it.")
        return True
    if not is_placeholder(text) and not resembles(text, others) and not any(" " in other for other in others):
        # "My dataset" spells a peptide.
        if text == text.capitalize() != text.upper() and all(map(str.isupper, others)):
            raise HarnessError(
                f"{file.path}, line {number}: can't tell whether {shown(text)} is a title or a record. "
                "Remove the line, or set target.format=lines to score it."
            )
        if 2 * len(text) < min(map(len, others)):
            notes.say(f"Line {number}, {shown(text)}, is read as a record; remove it if it is a header.")
    return False


def read_fasta(file: TextFile, notes: Notes) -> Iterator[Entry | Invalid]:
    start = 0
    parts: list[tuple[int, str]] = []
    for number, line in file.lines():
        text = line.strip()
        if not text or text[0] in ";#":
            continue
        if text[0] == ">":
            if start:
                yield _fasta_entry(start, parts)
            start, parts = number, []
        elif start:
            file.require_decoded(text, number)
            parts.append((number, "".join(text.split())))
        elif any(len(word) < 20 and word != word.upper() for word in text.split()) and " " in text:
            notes.count("Left out {} title line(s) above the first record", number)
        else:
            raise HarnessError(
                f"{file.path}, line {number}: FASTA starts with a '>' line, not {shown(text)}. "
                "Add one, or set target.format=lines for a file with a sequence a line."
            )
    if start:
        yield _fasta_entry(start, parts)


def _fasta_entry(line: int, parts: list[tuple[int, str]]) -> Entry | Invalid:
    sequence = "".join(text for _, text in parts).removesuffix("*")
    if not sequence:
        return Invalid(line, "with no sequence", "this '>' line has no sequence under it", "Remove it")
    if ">" in sequence:
        # Joining files that lack a last line end does this, and it would merge two records.
        number = next(number for number, text in parts if ">" in text)
        return Invalid(number, "with '>' inside", "there is a '>' inside a sequence", "Start a new line there")
    return Entry(line, sequence, parts=parts)
