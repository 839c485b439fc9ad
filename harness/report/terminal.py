"""One run, or the ranking of a sweep, in a terminal."""

from collections.abc import Iterator, Sequence

from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from harness.compare.entries import entries_of, grouped, target_label
from harness.compare.ranking import rankings_of
from harness.report.escaping import for_terminal
from harness.report.tables import of_run, of_sweep
from harness.report.tables.leaderboard import leaderboards
from harness.report.tables.table import Table
from harness.results.notation import limit_of, number, show
from harness.results.record import RunRecord
from harness.results.result import Result

_SAID_BY_THE_MEANING = ("regret", "sample_log_prob", "saving", "predicted_nll", "predicted_nll_uniform")


def print_result(result: Result, console: Console) -> None:
    _say(console, target_label(result), "bold")
    _say(console, ", ".join(_settings(result)))
    _say(console, f"{result.method}; nats a sequence", "dim")
    for table in of_run.tables_of(result):
        _print_table(console, table)
    console.print()
    if result.sizes:
        # Left for the terminal to wrap, so that it can be pasted.
        console.print(Text(f"Sizes: {of_run.sizes_text(result.sizes)}"), soft_wrap=True)
    for line in _findings(result, console.width):
        _say(console, line)
    for line in _remarks(result):
        _say(console, line, "dim")
    for notice in result.notices:
        _say(console, notice, "yellow")


def print_comparison(records: Sequence[RunRecord], console: Console) -> None:
    rankings = rankings_of(entries_of(records))
    tables = [
        *of_sweep.ranking_tables(rankings),
        *leaderboards(rankings),
        *of_sweep.profile_tables(records),
    ]
    if not tables:
        _say(console, "No run finished, so there is nothing to rank.")
    said: set[str] = set()
    for table in tables + of_sweep.failure_tables(records, longest_cause=400):
        _print_table(console, table)
        # What defines a term is said once; what is about one table is said under each.
        fresh = [each for each in table.caption if each not in said or "this " in each]
        said.update(fresh)
        if fresh:
            _say(console, " ".join(fresh), "dim")


def _settings(result: Result) -> Iterator[str]:
    groups = ("denoiser",) if result.command == "profile" else ("planner", "schedule", "denoiser")
    yield from (f"{group}={result.labels[group]}" for group in groups if result.labels.get(group))
    if result.labels.get("tokens"):
        yield result.labels["tokens"]
    yield from (f"{key}={result.config[key]}" for key in ("steps", "seed") if result.config.get(key) is not None)


def _findings(result: Result, width: int) -> Iterator[str]:
    line = "Also:"
    for name in of_run.other_metrics(result):
        # Broken here, so that no number is parted from its name or its error.
        item = f" {name} {show(result.metrics[name])},"
        if len(line + item) > width - 8:
            yield line
            line = " " * len("Also:")
        line += item
    if line.endswith(","):
        yield line[:-1]
    if limits := result.details.get("asymptotic"):
        finite, large, bounded = (number(limits[key]) for key in ("e_fact", "theorem_12", "theorem_15"))
        yield f"e_fact: {finite} at this N; Thm. 12 predicts {large}, Thm. 15 {bounded}"


def _remarks(result: Result) -> Iterator[str]:
    bounds = result.bounds.items()
    notes = {name: each.note for name, each in result.metrics.items() if name not in _SAID_BY_THE_MEANING}
    missing = {name: why.replace(f"proxy_{name}", "proxy_*") for name, why in result.unavailable.items()}
    missing |= {name: each.reason for name, each in bounds if each.applies and each.value is None}
    idle = {name: each.reason for name, each in bounds if not each.applies}
    if len(idle) == len(bounds) and len(set(idle.values())) == 1:
        idle = {"all bounds": min(idle.values())}
    yield from _by_reason("", notes)
    yield from _by_reason(
        "Not checked: ", {name: each.reason for name, each in bounds if limit_of(each) and each.holds is None}
    )
    yield from _by_reason("Unavailable: ", missing)
    yield from _by_reason("Not applicable: ", idle)


def _by_reason(start: str, reasons: dict[str, str]) -> Iterator[str]:
    for reason, names in grouped(reasons, reasons.__getitem__).items():
        if reason:
            yield f"{start}{', '.join(names)}: {reason}"


def _text(console: Console, text: str, style: str = "") -> Text:
    """Text objects are never read as markup."""
    return Text(for_terminal(text, console.encoding), style)


def _say(console: Console, text: str, style: str = "") -> None:
    console.print(_text(console, text, style), overflow="fold")


def _print_table(console: Console, table: Table) -> None:
    console.print()
    if table.title:
        _say(console, table.title, "bold")
    header, *rows = ([_text(console, cell) for cell in row] for row in (table.header, *table.rows))
    shown = RichTable(box=None, pad_edge=False, header_style="bold underline")
    columns = list(zip(header, *rows, strict=True))
    for name, right, width in zip(header, table.numeric, _widths(columns, table.numeric, console.width), strict=True):
        shown.add_column(name, justify="right" if right else "left", width=width, overflow="fold")
    for row in rows:
        shown.add_row(*row)
    console.print(shown)


def _widths(columns: list[tuple[Text, ...]], numeric: list[bool], room: int) -> list[int]:
    """Narrow what can wrap between words before breaking any word or number."""
    widths = [max(cell.cell_len for cell in column) for column in columns]
    unbroken = [
        max(
            [
                *(cell.cell_len for cell in column[1:] if right),
                *(min(len(word), 24) for cell in column for word in cell.plain.split()),
            ]
        )
        for column, right in zip(columns, numeric, strict=True)
    ]
    for _ in range(sum(widths) + 2 * (len(widths) - 1) - room):
        loose = [number for number, width in enumerate(widths) if width > unbroken[number]]
        widest = max(loose or range(len(widths)), key=widths.__getitem__)
        widths[widest] = max(1, widths[widest] - 1)
    return widths
