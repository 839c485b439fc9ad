"""Excel and OpenDocument workbooks, as rows of text."""

from pathlib import Path

from harness.common.errors import HarnessError, suggest
from harness.data.encoder import shown
from harness.data.entries import Notes
from harness.data.fields import cell_text
from harness.data.headers import Row


def sheet_rows(path: Path, sheet: str | None, notes: Notes) -> list[Row]:
    """The rows that aren't blank, each with its number in the sheet. A formula gives its stored value."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with path.open("rb") as stream, CalamineWorkbook.from_filelike(stream) as book:
            names = book.sheet_names
            if sheet is not None and sheet not in names:
                raise HarnessError(f"target.sheet: {path} has no sheet {sheet!r}. {suggest(sheet, names)}")
            for name in names if sheet is None else [sheet]:
                cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
                rows = [(number, list(map(cell_text, row))) for number, row in enumerate(cells, 1)]
                if rows := [(number, row) for number, row in rows if "".join(row).strip()]:
                    if sheet is None and len(names) > 1:
                        notes.say(f"Reading the sheet {shown(name)}; target.sheet chooses another.")
                    return rows
    except (CalamineError, OSError) as error:
        raise HarnessError(f"{path} is not a whole Excel workbook ({error}). Save it again, or as CSV.") from None
    return []
