"""What a sweep looks like in MLflow: its conclusion, curves and ranking, and the views that show them."""

import json
from dataclasses import asdict

from harness.compare.criterion import Criterion
from harness.compare.labels import grouped
from harness.compare.ranking import Ranking, rank
from harness.report.headline import conclusions
from harness.report.tables.data_rows import curves, rows_of
from harness.report.wording import budget_text, place
from harness.results.record import RunRecord
from harness.tracking import views
from harness.tracking.entries import flat
from harness.tracking.store import PARENT, Store
from harness.tracking.sweeps import VIEW

_RANKING = "ranking.json"
_MOST_VARIED = 3


def log_summary(store: Store, parent: str, records: list[RunRecord], criterion: Criterion, cause: str) -> None:
    rankings, lines = rank(records, criterion), curves(records, criterion)
    statuses = [record.status for record in records]
    tags = {f"runs.{status.lower()}": str(statuses.count(status)) for status in ("FINISHED", "FAILED", "KILLED")}
    tags |= {VIEW: json.dumps(asdict(criterion)), "mlflow.note.content": "\n\n".join([*conclusions(rankings), cause])}
    points = [(key, value, step) for key, curve in lines.items() for step, value in curve]
    store.log(parent, store.unlogged(parent, points), tags=tags)
    if not rankings:
        return
    rows = rows_of(rankings)
    columns = dict.fromkeys(column for row in rows for column in row)
    store.log_table(parent, _RANKING, {column: [row.get(column) for row in rows] for column in columns})
    _log_ranks(store, parent, rankings)
    best = rankings[0].rows[0].objective
    metric = views.ERROR if best.name in ("kl", "nll") else best.name
    views.save_table_view(store, parent, metric, best.higher_is_better, _varied(records), criterion.cost)
    drawn = grouped((key for key in lines if key.split("/")[-2] == metric), lambda key: key.rpartition("/")[0])
    if drawn:
        heading = f"{best.name} against {'calls' if criterion.cost == 'seconds' else criterion.cost}"
        bounded = any(row.bounded for ranking in rankings for row in ranking.rows)
        views.save_chart_view(store, parent, heading + "; some points are upper bounds" * bounded, [*drawn.values()])


def _log_ranks(store: Store, parent: str, rankings: list[Ranking]) -> None:
    kept = {run.info.run_id for run in store.find({PARENT: parent})}  # The user may have deleted some.
    for ranking in rankings:
        for row in ranking.rows:
            for record in row.entry.records:
                if record.run_id in kept:
                    store.log(record.run_id, tags={views.RANK: f"{place(row)} at {budget_text(ranking)}"})


def _varied(records: list[RunRecord]) -> list[str]:
    """The params that tell the runs apart, leaving out options that only come with a choice of component."""
    params = [flat(record.result.config) for record in records if record.result]
    shared = [key for key in params[0] if all(key in each for each in params) and not key.startswith("target")]
    return [key for key in shared if len({str(each[key]) for each in params}) > 1][:_MOST_VARIED]
