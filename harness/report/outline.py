"""What a report holds, in order."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from harness.compare.entries import Entry, grouped, target_label
from harness.compare.ranking import Ranking
from harness.report.charts import of_sweep as sweep_charts
from harness.report.charts.chart import Chart
from harness.report.charts.of_run import panels_of
from harness.report.tables import of_sweep as sweep_tables
from harness.report.tables.leaderboard import leaderboards
from harness.report.tables.of_run import tables_of
from harness.report.tables.table import Table
from harness.results.record import RunRecord, finished


@dataclass(frozen=True)
class Section:
    title: str
    items: Sequence[Table | Chart]
    folded: bool = False


def sections_of(records: Sequence[RunRecord], entries: list[Entry], rankings: list[Ranking]) -> list[Section]:
    styles = sweep_charts.styles_of(entry.label for entry in entries)
    trends = _named("across-targets", sweep_charts.option_charts(entries, styles))
    by_target = grouped(rankings, lambda ranking: ranking.target)
    sections = [
        Section("Failed runs", sweep_tables.failure_tables(records)),
        Section("Across targets", [*leaderboards(rankings), *trends]),
        *(_target_section(each, styles, alone=len(by_target) == 1) for each in by_target.values()),
        Section("Runs without a rival", sweep_tables.lone_tables(rankings)),
        Section("Profiles", sweep_tables.profile_tables(records)),
    ]
    # A report of one evaluation has nothing to compare, so it shows that run in full.
    only = entries[0].records[0] if len(entries) == 1 else None
    for record in records:
        if (result := finished(record)) and (result.command == "profile" or record is only):
            charts = [replace(chart, title=f"{chart.title}: {target_label(result)}") for chart in panels_of(result)]
            sections.append(Section(record.name, [*tables_of(result), *_named(record.name, charts)]))
    sections.append(Section("All evaluations", sweep_tables.listing_tables(records), folded=True))
    return [section for section in sections if section.items]


def _target_section(rankings: list[Ranking], styles: sweep_charts.Styles, alone: bool) -> Section:
    target, entries = rankings[0].target, [row.entry for ranking in rankings for row in ranking.rows]
    start = "" if alone else f"{target}-"
    items: list[Table | Chart] = []
    # One budget gives no curves, which is not worth repeating for each of several targets.
    if len(rankings) > 1 or (alone and len(entries) > 1):
        items += _named(f"{start}calls", sweep_charts.calls_charts(entries, styles))
    for ranking in rankings:
        if len(ranking.rows) > 1:
            items.append(sweep_tables.ranking_table(ranking, wide=True))
            items += _named(f"{start}K{ranking.budget}", sweep_charts.ranking_charts(ranking))
    return Section(target, items)


def _named(start: str, charts: Iterable[Chart]) -> list[Chart]:
    return [replace(chart, name=f"{start}-{chart.name}") for chart in charts]
