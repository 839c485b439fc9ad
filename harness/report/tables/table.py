"""A table of text, and its forms in Markdown, LaTeX and HTML. Cells are escaped here and nowhere earlier."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from harness.report.escaping import for_html, for_latex, for_markdown

_LATEX_LINE = 100
"""About how many characters fit across a page in \\footnotesize."""
_LATEX_ROWS = 24


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    numeric: list[bool]
    caption: list[str] = field(default_factory=list)
    spare: str | None = None
    """A column that a narrow terminal may leave out."""


def table_of(
    title: str, rows: Sequence[dict[str, str]], numeric: Iterable[str] = (), caption: Iterable[str] = ()
) -> Table:
    """From rows with the same keys. Columns with nothing in them are left out."""
    header, right = [name for name in rows[0] if any(row[name] for row in rows)], set(numeric)
    cells = [[row[name] for name in header] for row in rows]
    return Table(title, header, cells, [name in right for name in header], list(caption))


def symbols(rows: Sequence[dict[str, str]]) -> list[str]:
    """What the signs in these rows mean, for a caption."""
    text = "".join(cell for row in rows for cell in row.values())
    said = ["± is one standard error."] * ("±" in text) + ["[ ] is a 95% interval."] * bool(re.search(r"\d \[\d", text))
    return (said or ["These numbers have no sampling error."]) + ["≤ and ≥ mark bounds."] * ("≤" in text or "≥" in text)


def as_markdown(table: Table) -> str:
    header, *rows = ([for_markdown(cell) for cell in row] for row in (table.header, *table.rows))
    rule = ["--:" if right else ":--" for right in table.numeric]
    lines = "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))
    parts = [f"## {for_markdown(table.title)}", lines, for_markdown(" ".join(table.caption))]
    return "\n\n".join(filter(None, parts)) + "\n"


def as_latex(table: Table) -> list[str]:
    """Floats for the booktabs package, each short enough for a page."""
    header, *rows = (" & ".join(map(for_latex, row)) + r" \\" for row in (table.header, *table.rows))
    floats = []
    for start in range(0, len(rows), _LATEX_ROWS):
        caption = " ".join([f"{table.title}.", *(["Continued."] if start else table.caption)])
        lines = [
            r"\begin{table}[htbp]",
            r"\centering\footnotesize\setlength{\tabcolsep}{5pt}",
            rf"\caption{{{for_latex(caption)}}}\smallskip",
            r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
            rf"\begin{{tabular}}{{@{{}}{_latex_columns(table)}@{{}}}}",
            *(r"\toprule", header, r"\midrule", *rows[start : start + _LATEX_ROWS], r"\bottomrule"),
            r"\end{tabular}}",
            r"\end{table}",
        ]
        floats.append("\n".join(lines) + "\n")
    return floats


def _latex_columns(table: Table) -> str:
    """If the table is too wide, its long columns of text wrap between words."""
    columns = list(zip(table.header, *table.rows, strict=True))
    widths = [max(map(len, column)) for column in columns]
    excess = sum(widths) + 2 * len(widths) - _LATEX_LINE
    texts = sum(width for width, right in zip(widths, table.numeric, strict=True) if not right)
    kinds = []
    for column, width, right in zip(columns, widths, table.numeric, strict=True):
        longest_word = max(len(word) for cell in column for word in cell.split())
        room = max(longest_word + 2, 22, round(width * (1 - excess / max(texts, 1))))
        wrapped = rf">{{\raggedright\arraybackslash}}p{{{room * 0.52:.1f}em}}"
        kinds.append("r" if right else wrapped if room < width else "l")
    return "".join(kinds)


def as_html(table: Table) -> str:
    def row(cells: list[str], tag: str) -> str:
        starts = (f'<{tag} class="number">' if right else f"<{tag}>" for right in table.numeric)
        return "<tr>" + "".join(f"{start}{for_html(cell)}</{tag}>" for start, cell in zip(starts, cells, strict=True))

    body = "</tr>\n".join([row(table.header, "th"), *(row(cells, "td") for cells in table.rows)])
    return (
        f'<h3>{for_html(table.title)}</h3>\n<div class="scroll"><table>{body}</tr></table></div>\n'
        f'<p class="caption">{for_html(" ".join(table.caption))}</p>'
    )
