"""Text and tables on a console, in its width and encoding."""

from itertools import compress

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
    header, *rows = ([_text(console, cell) for cell in row] for row in (table.header, *table.rows))
    numeric = table.numeric
    widths = [max(cell.cell_len for cell in column) for column in zip(header, *rows, strict=True)]
    if table.spare in table.header and sum(widths) + 2 * (len(widths) - 1) > console.width + _WRAPPABLE:
        kept = [name != table.spare for name in table.header]
        header, *rows = (list(compress(row, kept)) for row in (header, *rows))
        numeric = list(compress(numeric, kept))
    shown = RichTable(box=None, pad_edge=False, header_style="bold underline")
    columns = list(zip(header, *rows, strict=True))
    widths = _widths(columns, numeric, console.width)
    for name, right, width in zip(header, numeric, widths, strict=True):
        shown.add_column(name, justify="right" if right else "left", width=width, overflow="fold")
    for row in rows:
        shown.add_row(*map(_breakable, row, widths))
    console.print(shown)


def _breakable(cell: Text, width: int) -> Text:
    """A label that must wrap does so before its options."""
    too_long = any(len(word) > width for word in cell.plain.split())
    return Text(cell.plain.replace("(", " (", 1)) if too_long else cell


def _widths(columns: list[tuple[Text, ...]], numeric: list[bool], room: int) -> list[int]:
    """Narrow what can wrap between words before breaking any word or number."""
    widths = [max(cell.cell_len for cell in column) for column in columns]
    unbroken = [
        max(
            [
                *(cell.cell_len for cell in column[1:] if right),
                *(min(len(word), 32) for cell in column for word in cell.plain.replace("(", " (").split()),
            ]
        )
        for column, right in zip(columns, numeric, strict=True)
    ]
    for _ in range(sum(widths) + 2 * (len(widths) - 1) - room):
        loose = [number for number, width in enumerate(widths) if width > unbroken[number]]
        widest = max(loose or range(len(widths)), key=widths.__getitem__)
        widths[widest] = max(1, widths[widest] - 1)
    return widths
