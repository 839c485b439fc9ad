"""Writing a report's files."""

import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from harness.common.errors import HarnessError, suggest
from harness.common.files import write_atomically
from harness.compare.criterion import DEFAULT, Criterion
from harness.report.charts.chart import Chart
from harness.report.escaping import for_csv, for_latex, for_markdown
from harness.report.outline import Section, outline_of
from harness.report.page import page
from harness.report.tables import data_rows
from harness.report.tables.table import Table, as_latex, as_markdown
from harness.results.record import RunRecord

FORMATS = ("html", "csv", "md", "tex", "png", "pdf")
_FLOATS_IN_WAITING = 12
"""LaTeX stops if too many tables wait for a place."""


def write_report(
    records: Sequence[RunRecord],
    folder: Path,
    title: str,
    formats: Sequence[str] = FORMATS,
    criterion: Criterion = DEFAULT,
) -> list[Path]:
    """Write the report into `folder`, and return the paths of its files."""
    for name in formats:
        if name not in FORMATS:
            raise HarnessError(f"Unknown report format '{name}'. {suggest(name, FORMATS)}")
    paths = []
    for name, content in _files(records, title, formats, criterion):
        paths.append(Path(folder) / name)
        try:
            write_atomically(paths[-1], content)
        except OSError as error:
            raise HarnessError(
                f"The report cannot be written to {folder}: {error.strerror}. Choose another folder."
            ) from None
    return paths


def _files(
    records: Sequence[RunRecord], title: str, formats: Sequence[str], criterion: Criterion
) -> Iterator[tuple[str, str | bytes]]:
    outline = outline_of(records, criterion)
    rankings, tables, summary = outline.rankings, outline.tables, " ".join([*outline.conclusions, outline.tally])
    if "html" in formats:
        yield "report.html", page(title, outline)
    if "csv" in formats:
        yield "runs.csv", _csv(data_rows.run_rows(records), data_rows.RUN_COLUMNS)
        yield "ranking.csv", _csv(data_rows.rows_of(rankings), ("target", "steps", "rank", "label"))
        yield "differences.csv", _csv(data_rows.difference_rows(rankings), ("target", "steps", "label"))
    if "md" in formats:
        yield (
            "ranking.md",
            "\n".join([f"# {for_markdown(title)}\n\n{for_markdown(summary)}\n", *map(as_markdown, tables)]),
        )
    if "tex" in formats:
        yield "ranking.tex", _latex(f"{title}: {summary}", tables)
    if pictures := [kind for kind in ("png", "pdf") if kind in formats]:
        yield from _figures(outline.sections, pictures)


def _csv(rows: list[dict[str, Any]], first: Iterable[str]) -> str:
    columns = list(dict.fromkeys([*first, *(name for row in rows for name in row)]))
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(map(for_csv, columns))
    writer.writerows([for_csv(row.get(name)) for name in columns] for row in rows)
    return stream.getvalue()


def _latex(comment: str, tables: list[Table]) -> str:
    parts = [f"% {for_latex(comment)}\n% Needs \\usepackage{{array,booktabs,graphicx}}.\n"]
    for number, each in enumerate((each for table in tables for each in as_latex(table)), 1):
        parts.append(each + "\\clearpage\n" * (number % _FLOATS_IN_WAITING == 0))
    return "\n".join(parts)


def _figures(sections: list[Section], formats: list[str]) -> Iterator[tuple[str, str | bytes]]:
    from harness.report.charts.with_matplotlib import for_paper

    captions: dict[str, str] = {}
    for chart in (item for section in sections for item in section.items if isinstance(item, Chart)):
        # Names come from users' text, so only the plainest characters reach the file system.
        name = "-".join(re.findall(r"[a-z0-9_]+", chart.name.lower()))[-90:].lstrip("-")
        name += f".{len(captions)}" * (name in captions)
        captions[name] = for_markdown(f"{chart.title}. {chart.caption}")
        for kind, content in for_paper(chart, formats).items():
            yield f"figures/{name}.{kind}", content
    if captions:
        yield "figures/captions.md", "".join(f"- `{name}`: {text}\n" for name, text in captions.items())
