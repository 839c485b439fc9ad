"""One run, or the ranking of a sweep, in a terminal: the answer, a table, and a few caveats."""

from collections.abc import Iterable, Iterator, Sequence

from rich.console import Console

from harness.compare.criterion import DEFAULT, Criterion
from harness.compare.entries import entries_of
from harness.compare.ranking import Ranking, contests_of, rankings_of
from harness.compare.variants import variants_of
from harness.report import caveats, headline
from harness.report.caveats import MOST_CAVEATS
from harness.report.run_headline import run_headline
from harness.report.tables import listings, of_run
from harness.report.tables.in_terminal import print_table, say
from harness.report.tables.leaderboard import boards_of, leaderboards
from harness.report.tables.rankings import ranking_table, ranking_tables
from harness.report.tables.table import Table
from harness.report.tables.variants import variant_tables
from harness.results.notation import count, number
from harness.results.record import RunRecord
from harness.results.result import Result

_SCREEN = 36
"""Rows. Longer rankings give way to leaderboards."""


def print_result(result: Result, console: Console, verbose: bool = False) -> None:
    say(console, run_headline(result), "bold")
    if verbose:
        say(console, f"{', '.join(_settings(result))}; {result.method}", "dim")
    for table in of_run.tables_of(result, verbose):
        print_table(console, table)
    console.print()
    fitted = result.command == "profile" or result.labels.get("schedule") not in ("uniform", "")
    if result.sizes and (verbose or fitted):
        say(console, f"Sizes: {of_run.sizes_text(result.sizes)}")
    if verbose and (limits := result.details.get("asymptotic")):
        finite, large, bounded = (number(limits[key]) for key in ("e_fact", "theorem_12", "theorem_15"))
        say(console, f"e_fact: {finite} at this N; Thm. 12 predicts {large}, Thm. 15 {bounded}")
    for notice in result.notices:
        if notice.startswith(caveats.NEXT_STEP):
            say(console, notice)
    _print_caveats(console, caveats.run_caveats(result), verbose)
    for remark in caveats.run_remarks(result) if verbose else ():
        say(console, remark, "dim")


def print_comparison(
    records: Sequence[RunRecord], console: Console, criterion: Criterion = DEFAULT, verbose: bool = False
) -> None:
    entries = entries_of(records)
    rankings, variants = rankings_of(entries, criterion), variants_of(entries, criterion.rank_by)
    profiles, tables = listings.profile_tables(records), variant_tables(variants, criterion.rank_by)
    # Variants of one sampler are one comparison, which a ranking would only repeat.
    only_variants = len(variants) == 1 and len(variants[0]) == len(entries)
    for sentence in headline.conclusions(rankings, variants):
        say(console, sentence, "bold")
    if not rankings and not profiles:
        say(console, "No run finished, so there is nothing to rank.")
    left_out = 0
    if verbose:
        tables = [*ranking_tables(rankings), *tables, *leaderboards(rankings)]
    elif not only_variants:
        shown, left_out = _in_brief(rankings)
        tables = shown + tables
    for table in [*tables, *profiles, *listings.failure_tables(records, longest_cause=400)]:
        print_table(console, table, titled=verbose or len(tables) != 1 or table is not tables[0] or left_out > 0)
        if verbose and table.caption:
            say(console, " ".join(table.caption), "dim")
    console.print()
    if not verbose:
        more = [f"{count(left_out, 'run')} at other costs are in the report, or shown by verbose=true."] * bool(
            left_out
        )
        for line in [*more, *([] if only_variants else caveats.ranking_caveats(rankings))][:MOST_CAVEATS]:
            say(console, line, "dim")


def _in_brief(rankings: list[Ranking]) -> tuple[list[Table], int]:
    """The tables, and how many runs they leave out."""
    boards = boards_of(rankings)
    if not boards or sum(len(ranking.rows) for ranking in rankings) <= _SCREEN:
        return ranking_tables(rankings), 0
    tables = leaderboards(rankings, "Rank")
    rest = [each for each in rankings if not any(each is column for board in boards for column in board)]
    if (left_out := sum(len(ranking.rows) for ranking in rest)) > _SCREEN // 3:
        return tables, left_out
    for contest in contests_of(rankings):
        if only := [each for each in contest if each in rest]:
            tables.append(ranking_table(contest, only=only))
    return tables, 0


def _print_caveats(console: Console, said: Iterable[str], verbose: bool) -> None:
    lines = list(said)
    if not verbose and len(lines) > MOST_CAVEATS:
        lines[MOST_CAVEATS - 1 :] = [f"{len(lines) - MOST_CAVEATS + 1} more notices: see result.json, or verbose=true."]
    for line in lines:
        say(console, line, "yellow")


def _settings(result: Result) -> Iterator[str]:
    groups = ("denoiser",) if result.command == "profile" else ("planner", "schedule", "denoiser")
    yield from (f"{group}={result.labels[group]}" for group in groups if result.labels.get(group))
    yield from (f"{key}={result.config[key]}" for key in ("steps", "seed") if result.config.get(key) is not None)
