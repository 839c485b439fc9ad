"""CSV and TSV: find the delimiter, the header and the column, then stream the cells."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice

from harness.common.errors import HarnessError
from harness.data import columns
from harness.data.decoding import LONGEST_RECORD, TextFile
from harness.data.encoder import Encoder
from harness.data.entries import Entry, Invalid, Notes
from harness.data.fields import Layout
from harness.data.headers import TOP, Row, find_header, table_width
from harness.data.source import Source

# Excel's hint at the delimiter, and the fence around a table copied from Markdown.
_DECORATION = re.compile(r"sep=.?|```\w*")


class _BadQuotes(HarnessError):
    pass


@dataclass(frozen=True)
class _Dialect:
    delimiter: str
    # Spaces after a delimiter are layout, except where they may separate a prompt from its body.
    trim: bool
    quoted: bool = True


def read_table(
    file: TextFile, source: Source, tabs: bool, encoder: Encoder | None, notes: Notes
) -> Iterator[Entry | Invalid]:
    dialect, sample = _dialect(file, source, tabs)
    if sample and not dialect.quoted:
        notes.say("Quotation marks are read as text: they do not enclose whole cells.")
    remedy = f"Complete or remove the row, quote cells that hold {dialect.delimiter!r}"
    yield from read_rows(_rows(file, dialect), source, encoder, notes, dialect.trim, remedy)


def read_rows(
    rows: Iterator[Row], source: Source, encoder: Encoder | None, notes: Notes, trim: bool, remedy: str
) -> Iterator[Entry | Invalid]:
    """The records of any table. `remedy` is for a row with the wrong number of cells."""
    if not (sample := list(islice(rows, columns.SAMPLE))):
        return
    start, header = find_header(source, sample, encoder)
    if start == len(sample):
        notes.say("It has only a header.")
        return
    names = header or [f"column {i + 1}" for i in range(table_width(sample[start:]))]
    try:
        layout = Layout.find(source, names, [cells for _, cells in sample[start:]], encoder)
    except HarnessError as error:
        raise error if header else HarnessError(f"{error} First add a header with those names.") from None
    if above := start - bool(header):
        notes.say(f"Left out {above} title line{'s' * (above > 1)} above the table.")
    if not header:
        notes.say(f"No header found: column {layout.used[0] + 1} is read, from {notes.unit} {sample[start][0]} on.")
    elif choices := layout.choices("column"):
        notes.say(f"{choices} (header on {notes.unit} {sample[start - 1][0]}).")

    last = max(layout.used, default=0)
    for line, cells in chain(sample[start:], rows):
        if header and cells[0].strip() == header[0].strip() and _trimmed(cells) == _trimmed(header):
            notes.count("Left out {} repeat(s) of the header", line)
        elif len(cells) <= last or len(_trimmed(cells)) > len(names):
            problem = f"the row has {len(cells)} cell(s), where the table has {len(names)}"
            yield Invalid(line, "with the wrong number of cells", problem, remedy)
        elif entry := layout.entry(line, cells, notes, trim):
            if len(cells) < len(names) and len(cells) < len(_trimmed(names)):
                notes.count("Read {} row(s) with fewer cells than the header", line)
            yield entry


def _rows(file: TextFile, dialect: _Dialect) -> Iterator[Row]:
    """The rows that aren't blank, each with the line that it starts on."""
    csv.field_size_limit(max(csv.field_size_limit(), LONGEST_RECORD))
    reader = csv.reader(
        (text + "\n" for _, text in file.lines()),
        delimiter=dialect.delimiter,
        quoting=csv.QUOTE_MINIMAL if dialect.quoted else csv.QUOTE_NONE,
        skipinitialspace=dialect.trim,
        strict=True,
    )
    line = 1
    try:
        for cells in reader:
            content = "".join(cells).strip()
            if content and not _DECORATION.fullmatch(content):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise _BadQuotes(
            f"{file.path}, line {line}: a quoted cell is not closed properly ({error}). "
            'Put the whole cell in quotes, and write a quotation mark inside it as "".'
        ) from None


def _sample(file: TextFile, dialect: _Dialect) -> tuple[list[Row], _BadQuotes | None]:
    rows = []
    try:
        for row in islice(_rows(file, dialect), columns.SAMPLE):
            rows.append(row)
    except _BadQuotes as error:
        return rows, error
    return rows, None


def _dialect(file: TextFile, source: Source, tabs: bool) -> tuple[_Dialect, list[Row]]:
    """The delimiter that gives the header asked for, or else the most rows of one width."""
    found = []
    for delimiter in "\t,;|" if tabs else ",;\t|":
        dialect = _Dialect(delimiter, trim=not source.has_prompt)
        rows, error = _sample(file, dialect)
        if error and delimiter == "\t" and any(len(cells) > 1 for _, cells in rows):
            # Many programs write TSV with no quoting at all.
            dialect = replace(dialect, quoted=False)
            rows, error = _sample(file, dialect)
        top = [cells for _, cells in rows[:TOP]]
        width = table_width(rows)
        named = [cells for cells in top if source.header_name and columns.matching(source.header_name, cells)]
        wide = sum(len(cells) > 1 for _, cells in rows) > len(rows) / 2
        usual = any(len(cells) == width > 1 and any(map(columns.is_column_name, cells)) for cells in top[:5])
        even = sum(len(cells) == width for _, cells in rows) / len(rows) if wide else 0
        score = (max(map(len, named), default=0), wide and usual, even, bool(rows))
        found.append((score, dialect, rows, error))
    _, dialect, rows, error = max(found, key=lambda option: option[0])
    if error:
        raise error
    return dialect, rows


def _trimmed(cells: list[str]) -> list[str]:
    kept = [cell.strip() for cell in cells]
    while kept and not kept[-1]:
        kept.pop()
    return kept
