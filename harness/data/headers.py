"""Where the data of a table starts: under a title, under a header, or on the first row."""

import re
from collections import Counter

from harness.common.errors import HarnessError
from harness.data.columns import is_column_name, is_missing, is_prompt_name, matching, resembles, stands_out
from harness.data.encoder import Encoder, encodes, shown
from harness.data.source import Source

Row = tuple[int, list[str]]
# Rows in which a header is looked for.
TOP = 30
_NUMBER = re.compile(r"[-+]?[\d.,]+")


def find_header(source: Source, rows: list[Row], encoder: Encoder | None) -> tuple[int, list[str]]:
    """The index of the first row of data, and the header above it ([] if there is none)."""
    if (name := source.header_name) is not None:
        found = [i for i, (_, cells) in enumerate(rows[:TOP]) if matching(name, cells)]
        # A title may be the column's name too; the header is as wide as the table.
        index = next((i for i in found if _filled(rows[i]) > 1), found[0] if found else _after_titles(rows))
        return index + 1, rows[index][1]

    first = _after_titles(rows)
    if source.records_are_prompts and any(map(is_prompt_name, rows[first][1])):
        return first + 1, rows[first][1]
    # A title or a row of group names may have passed for a header; the real one is then just below.
    for index in reversed(range(first + 1, min(first + 4, len(rows) - 1))):
        if _is_lower_header(rows, first, index):
            return index + 1, rows[index][1]
    if not _is_header(source.path, rows, first, encoder):
        if first and not _is_title(rows, first - 1):
            raise _ambiguous(source.path, rows[first - 1])
        return first, []
    if table_width(rows) == 1 and not is_column_name(rows[first][1][0]) and first + 2 < len(rows):
        # What was taken for a header may be a title, with the header still to come.
        for cell, below in _cells(rows, first + 1):
            if not resembles(cell, below) and not _is_sequence(cell, below):
                raise _ambiguous(source.path, rows[first + 1])
    return first + 1, rows[first][1]


def table_width(rows: list[Row]) -> int:
    widths = Counter(len(cells) for _, cells in rows)
    return max(widths, key=lambda width: (widths[width], width), default=0)


def _after_titles(rows: list[Row]) -> int:
    """A title fills one cell, even when a spreadsheet pads it to the width of the table."""
    width = table_width(rows)
    several = 2 * sum(_filled(row) > 1 for row in rows) > len(rows)
    for index, row in enumerate(rows[:TOP]):
        cells = row[1]
        if _filled(row) == 1 and cells[0].startswith("# "):
            continue
        # A data frame's index column has no name.
        indexed = len(cells) == width == 2 and not cells[0].strip()
        if not several or indexed or (_filled(row) > 1 and 2 * len(cells) > width):
            return index
    return 0


def _is_header(path: str, rows: list[Row], index: int, encoder: Encoder | None) -> bool:
    """Raises where the row could as well be a record."""
    cells = _cells(rows, index)
    if any(_is_sequence(cell, below) for cell, below in cells):
        return False
    named = [(cell, below) for cell, below in cells if is_column_name(cell)]
    odd = [(cell, below) for cell, below in cells if not resembles(cell, below)]
    if len(named) > 1 or any(not below or stands_out(cell, below) for cell, below in named):
        return True
    if len(odd) == len(cells) > 1:
        return True
    if encoder is not None:
        for cell, below in named + odd:
            unfit = not encodes(encoder, cell) and any(encodes(encoder, other) for other in below)
            if unfit and (is_column_name(cell) or _could_be_name(cell, below)):
                return True
    if any(_is_label_over_numbers(cell, below) for cell, below in odd):
        return True
    if odd or named:
        raise _ambiguous(path, rows[index])
    return False


def _is_lower_header(rows: list[Row], first: int, index: int) -> bool:
    """Whether this row is the header, and the rows from `first` down to it are not data."""
    if rows[index][1] == rows[first][1]:
        return False
    cells = _cells(rows, index)
    all_odd = len(cells) > 1 and not any(resembles(cell, below) for cell, below in cells)
    several = sum(is_column_name(cell) for cell, _ in cells) > 1
    named = any(is_column_name(cell) and stands_out(cell, below) for cell, below in cells)
    if not named and not (all_odd and any(_is_label_over_numbers(*pair) for pair in cells)):
        return False
    # Under a proper header, "DATA" is a peptide.
    above = [(i, cell.strip()) for _, row in rows[first:index] for i, cell in enumerate(row) if cell.strip()]
    if not several and not all_odd and any(is_column_name(cell) and " " not in cell for _, cell in above):
        return False
    return not any(
        " " not in cell and not is_column_name(cell) and _could_be_data(cell, _below(rows, index, i))
        for i, cell in above
    )


def _could_be_data(cell: str, below: list[str]) -> bool:
    return bool(below) and (resembles(cell, below) or _is_sequence(cell, below))


def _is_title(rows: list[Row], index: int) -> bool:
    cell = rows[index][1][0].strip()
    return " " in cell and not resembles(cell, _below(rows, index, 0))


def _is_sequence(cell: str, below: list[str]) -> bool:
    """No one gives a column such a name."""
    unbroken = len(cell) >= 20 and cell.isalpha() and (cell.isupper() or cell.islower())
    return unbroken and resembles(cell.upper(), [other.upper() for other in below])


def _is_label_over_numbers(cell: str, below: list[str]) -> bool:
    return cell[0].isalpha() and bool(below) and all(map(_NUMBER.fullmatch, below))


def _could_be_name(cell: str, below: list[str]) -> bool:
    """A sequence with a stray symbol is a bad record, not a name: it is long, and in the usual case."""
    if 2 * len(cell) < min(map(len, below)):
        return True
    return all(map(str.isupper, below)) and not cell.isupper() and not cell.isalpha()


def _ambiguous(path: str, row: Row) -> HarnessError:
    line, cells = row
    return HarnessError(
        f"{path}, line {line}: can't tell whether {shown(', '.join(cells))} is a header or a record. "
        "Set target.column to the name of the column, adding a header if there is none."
    )


def _cells(rows: list[Row], index: int) -> list[tuple[str, list[str]]]:
    """Each value of a row, with the values under it."""
    return [(c.strip(), _below(rows, index, i)) for i, c in enumerate(rows[index][1]) if not is_missing(c)]


def _below(rows: list[Row], index: int, column: int) -> list[str]:
    cells = (cells[column].strip() for _, cells in rows[index + 1 :] if column < len(cells))
    return [cell for cell in cells if not is_missing(cell) and not is_column_name(cell)]


def _filled(row: Row) -> int:
    return sum(bool(cell.strip()) for cell in row[1])
