"""Saved views of MLflow's UI, and the links that open them. Its own first page shows no metric."""

import base64
import json
import zlib
from collections.abc import Sequence
from typing import Any
from urllib.parse import urlencode

from harness.tracking.retries import persistently
from harness.tracking.store import PARENT, ROLE, Store

ERROR, RANK = "error", "rank"
"""A run's true error, which is kl or nll, or the top of its bracket; and its place in its sweep."""
RUNS, TABLE, CHART = "mdm-harness-runs", "mdm-harness-sweep", "mdm-harness-chart"
_TAG = "mlflow.sharedViewState."
_LONGEST_TAG = 5000
_MOST_CHARTS, _MOST_LINES = 6, 24


def save_runs_view(store: Store) -> None:
    if _TAG + RUNS not in store.experiment_tags:
        _save(store, RUNS, _table(f"tags.`{ROLE}` = 'job'", ERROR, False, [], "calls"))


def save_table_view(store: Store, parent: str, metric: str, descending: bool, varied: list[str], cost: str) -> None:
    _save(store, TABLE, _table(f"tags.`{PARENT}` = '{parent}'", metric, descending, varied, cost, ranked=True))


def save_chart_view(store: Store, parent: str, heading: str, charts: list[list[str]]) -> None:
    """Each of `charts` lists metrics of the parent run to draw together."""
    cards = [
        {
            "uuid": f"{CHART}-{number}",
            "type": "LINE",
            "metricSectionId": CHART,
            "metricKey": keys[0],
            "selectedMetricKeys": keys[:_MOST_LINES],
            "xAxisKey": "step",
            "scaleType": "linear",
            "xAxisScaleType": "linear",
            "lineSmoothness": 0,
            "displayPoints": True,
            "isGenerated": False,
            "deleted": False,
        }
        for number, keys in enumerate(charts[:_MOST_CHARTS])
    ]
    section = {"uuid": CHART, "name": heading, "display": True, "isReordered": True}
    state = {
        "searchFilter": f"attributes.run_id = '{parent}'",
        "compareRunCharts": cards,
        "compareRunSections": [section | {"columns": min(2, len(cards) or 1), "cardHeight": 460}],
        "isAccordionReordered": True,
        "runListHidden": True,
    }
    _save(store, CHART, state)


def links(base: str, store: Store) -> dict[str, str]:
    """By what they show. Without workflowType the UI opens on its empty GenAI page."""
    home = f"{base.rstrip('/')}/#/experiments/{store.experiment_id}/runs"

    def link(page: str = "", **query: str) -> str:
        return f"{home}{page}?{urlencode({'workflowType': 'machine_learning'} | query)}"

    def saved(name: str, run_id: str = "") -> bool:
        return _TAG + name in store.experiment_tags and run_id in _unpacked(store.experiment_tags[_TAG + name])

    # Unless it is sorted, the UI hides child runs.
    by_name = link(orderByKey="tags.`mlflow.runName`", orderByAsc="true")
    found = {"Runs": link(viewStateShareKey=RUNS) if saved(RUNS) else by_name}
    for sweep in store.find({ROLE: "sweep"})[:1]:
        run_id = sweep.info.run_id
        chart = link(viewStateShareKey=CHART, compareRunsMode="CHART")
        found["Latest sweep, chart"] = chart if saved(CHART, run_id) else link(f"/{run_id}/model-metrics")
        found["Latest sweep, report"] = link(f"/{run_id}/artifacts/report.html")
        if saved(TABLE, run_id):
            found["Latest sweep, table"] = link(viewStateShareKey=TABLE)
    return found


def _table(
    which: str, metric: str, descending: bool, varied: Sequence[str], cost: str, ranked: bool = False
) -> dict[str, Any]:
    widths = {
        f"metrics.`{metric}`": 100,
        f"tags.`kind.{metric}`": 110,
        f"metrics.`{cost}`": 70,
        "params.`planner`": 130,
        "params.`steps`": 70,
        **({f"tags.`{RANK}`": 120} if ranked else {}),
        "attributes.`Dataset`": 220,
    }
    more = [f"metrics.`{metric}_stderr`", f"metrics.`{ERROR}`", "tags.`error_is`"]
    columns = list(dict.fromkeys([*widths, *more, *(f"params.`{name}`" for name in varied)]))
    return {
        "searchFilter": which,
        "orderByKey": f"metrics.`{metric}`",
        "orderByAsc": not descending,
        "selectedColumns": columns,
        "columnOrder": columns,
        "columnWidths": widths,
    }


def _save(store: Store, name: str, state: dict[str, Any]) -> None:
    value = json.dumps(state, separators=(",", ":"))
    if len(value) > _LONGEST_TAG:
        value = "deflate;" + base64.b64encode(zlib.compress(value.encode())).decode()
    if len(value) > _LONGEST_TAG:
        return  # The link then leads to MLflow's own charts.
    with store.guard():
        persistently(lambda: store.client.set_experiment_tag(store.experiment_id, _TAG + name, value))
    store.experiment_tags[_TAG + name] = value


def _unpacked(value: str) -> str:
    packed = value.removeprefix("deflate;")
    return value if packed == value else zlib.decompress(base64.b64decode(packed)).decode()
