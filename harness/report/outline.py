"""What a report holds, in order."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from harness.compare.criterion import Criterion
from harness.compare.entries import Entry, entries_of
from harness.compare.labels import target_label
from harness.compare.ranking import Ranking, contests_of, rankings_of
from harness.compare.variants import variants_of
from harness.report import caveats, headline
from harness.report.charts import of_ranking, of_sweep
from harness.report.charts.chart import Chart
from harness.report.charts.of_run import panels_of
from harness.report.run_headline import run_headline
from harness.report.samples import Samples, samples_of
from harness.report.tables import listings
from harness.report.tables.leaderboard import leaderboards
from harness.report.tables.of_run import tables_of
from harness.report.tables.rankings import is_lone, lone_tables, ranking_table
from harness.report.tables.table import Table
from harness.report.tables.variants import variant_tables
from harness.results.notation import count
from harness.results.record import RunRecord, finished

Item = Table | Chart | Samples | str
_MOST_OPEN_TARGETS = 3
_MANY_RUNS = 36


@dataclass(frozen=True)
class Section:
    title: str
    items: Sequence[Item]
    folded: bool = False


@dataclass(frozen=True)
class Outline:
    conclusions: list[str]
    caveats: list[str]
    tally: str
    sections: list[Section]
    rankings: list[Ranking]
    tables: list[Table]
    """Those for a printed page."""


def outline_of(records: Sequence[RunRecord], criterion: Criterion) -> Outline:
    entries = entries_of(records)
    rankings, variants = rankings_of(entries, criterion), variants_of(entries, criterion.rank_by)
    contests, styles = contests_of(rankings), of_sweep.styles_of(entry.name for entry in entries)
    several = len({ranking.target for ranking in rankings}) > 1
    boards = leaderboards(rankings) if several or len(entries) > _MANY_RUNS else []
    regrets = leaderboards(rankings, "Regret") if boards else []
    priced, lone = variant_tables(variants, criterion.rank_by), lone_tables(rankings)
    rivalries = [each for each in contests if not (lone and is_lone(each))]
    trends = _named("across-targets", of_sweep.option_charts(entries, styles, criterion))
    profiles = listings.profile_tables(records)
    sections = [
        Section("Failed runs", listings.failure_tables(records)),
        Section("Variants of the model", priced),
        Section("Leaderboard" if boards else "Across targets", [*boards, *trends, *lone]),
        *(each for contest in rivalries for each in _contest_sections(contest, styles, len(contests))),
        Section("Regret against the oracle", regrets, folded=True),
        Section("Profiles", profiles),
        *_run_sections(records, entries),
        Section("All evaluations", listings.listing_tables(entries), folded=True),
    ]
    done = [result for record in records if (result := finished(record))]
    if len(done) == 1:
        said, warned = [run_headline(done[0])], list(caveats.run_caveats(done[0]))
    else:
        said, warned = headline.conclusions(rankings, variants), list(caveats.ranking_caveats(rankings))
    return Outline(
        said or ["There is nothing to rank."],
        warned[: caveats.MOST_CAVEATS],
        f"{len(done):,} of {count(len(records), 'run')} finished.",
        [section for section in sections if section.items],
        rankings,
        [
            *boards,
            *regrets,
            *map(ranking_table, rivalries),
            *priced,
            *lone,
            *profiles,
            *listings.failure_tables(records, 400),
        ],
    )


def _contest_sections(contest: list[Ranking], styles: of_sweep.Styles, contests: int) -> list[Section]:
    """The charts that answer the question and the table; then, folded, a closer look at each cost."""
    target, entries = contest[0].target, [row.entry for ranking in contest for row in ranking.rows]
    start = f"{target}-" * (contests > 1)
    items: list[Item] = [headline.conclusion(contest)] * (contests > 1)
    charts, criterion = [], contest[0].criterion
    # One budget gives no curves, which is not worth repeating for each of several targets.
    if len(contest) > 1 or (contests == 1 and len(entries) > 1):
        charts = _named(start + criterion.cost, of_sweep.cost_charts(entries, styles, criterion))
    charts += _named(f"{start}scores", of_sweep.score_charts(entries, styles, criterion))
    items += [replace(chart, paired=len(charts) > 1) for chart in charts]
    details = [
        chart
        for ranking in contest
        if len(ranking.rows) > 1
        for chart in _named(f"{start}K{ranking.budget}", of_ranking.ranking_charts(ranking))
    ]
    items += [ranking_table(contest, wide=True), *details * (len(contest) == 1), *samples_of(contest)]
    return [
        Section(target, items, folded=contests > _MOST_OPEN_TARGETS),
        Section(f"{target}: each cost in detail", details * (len(contest) > 1), folded=True),
    ]


def _run_sections(records: Sequence[RunRecord], entries: list[Entry]) -> Iterable[Section]:
    """Profile runs in full; and an evaluation too, if it has nothing to be compared with."""
    only = entries[0].records[0] if len(entries) == 1 else None
    for record in records:
        if (result := finished(record)) and (result.command == "profile" or record is only):
            charts = [replace(chart, title=f"{chart.title}: {target_label(result)}") for chart in panels_of(result)]
            yield Section(record.name, [*tables_of(result), *_named(record.name, charts)])


def _named(start: str, charts: Iterable[Chart]) -> list[Chart]:
    return [replace(chart, name=f"{start}-{chart.name}") for chart in charts]
