"""Text and tables on a console, in its width and encoding."""

from dataclasses import dataclass
from functools import cached_property

from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from harness.report.escaping import for_terminal
from harness.report.tables.table import Table

_WRAPPABLE = 6
"""By how many characters a table may be too wide, and still read well once its text wraps."""


def _text(console: Console, text: str, style: str = "") -> Text:
    """Text objects are never read as markup."""
    return Text(for_terminal(text, console.encoding), style)


def say(console: Console, text: str, style: str = "") -> None:
    """Left for the terminal to wrap, so that it can be pasted."""
    console.print(_text(console, text, style), soft_wrap=True)


def print_table(console: Console, table: Table, titled: bool = True) -> None:
    console.print()
    if table.title and titled:
        say(console, table.title, "bold")
    cells = zip(table.header, *table.rows, strict=True)
    columns = [
        _Column([_text(console, cell) for cell in each], right)
        for each, right in zip(cells, table.numeric, strict=True)
    ]
    give = min(_WRAPPABLE, sum(column.widest - column.unbroken for column in columns))
    if _excess([column.widest for column in columns], console.width) > give:
        columns = [column for column, name in zip(columns, table.header, strict=True) if name != table.spare]
    shown, widths = RichTable(box=None, pad_edge=False, header_style="bold underline"), _widths(columns, console.width)
    for column, width in zip(columns, widths, strict=True):
        shown.add_column(column.cells[0], justify="right" if column.numeric else "left", width=width, overflow="fold")
    for row in zip(*(column.cells[1:] for column in columns), strict=True):
        shown.add_row(*map(_breakable, row, widths))
    console.print(shown)


@dataclass(frozen=True)
class _Column:
    cells: list[Text]
    """From the header down."""
    numeric: bool

    @cached_property
    def widest(self) -> int:
        return max(cell.cell_len for cell in self.cells)

    @cached_property
    def unbroken(self) -> int:
        """The least width that breaks no word or number."""
        words = (min(len(word), 32) for cell in self.cells for word in cell.plain.replace("(", " (").split())
        return max([*words, *(cell.cell_len for cell in self.cells[1:] if self.numeric)], default=1)


def _breakable(cell: Text, width: int) -> Text:
    """A label that must wrap does so before its options."""
    too_long = any(len(word) > width for word in cell.plain.split())
    return Text(cell.plain.replace("(", " (", 1)) if too_long else cell


def _excess(widths: list[int], room: int) -> int:
    return sum(widths) + 2 * (len(widths) - 1) - room


def _widths(columns: list[_Column], room: int) -> list[int]:
    """Narrow what can wrap between words before breaking any word or number."""
    widths = [column.widest for column in columns]
    for _ in range(_excess(widths, room)):
        loose = [number for number, column in enumerate(columns) if widths[number] > column.unbroken]
        widest = max(loose or range(len(widths)), key=widths.__getitem__)
        widths[widest] = max(1, widths[widest] - 1)
    return widths
