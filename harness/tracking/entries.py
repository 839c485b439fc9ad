"""What a result looks like in MLflow."""

import math
from pathlib import Path
from typing import Any

from harness.common.errors import HarnessError
from harness.common.files import digest
from harness.compare.labels import target_label
from harness.compare.objective import objective
from harness.estimators.generate.stored import SAMPLES_FILE, table
from harness.results.result import RESULT_FILE, Result
from harness.tracking.store import Point, Store, safe_key
from harness.tracking.views import ERROR, save_runs_view

IDENTITY = "harness.identity"
SAMPLES_TABLE = "samples_table.json"
_MOST_POINTS = 512


def log_result(store: Store, run_id: str, result: Result) -> None:
    """Params, metrics, curves and tags."""
    tags: dict[str, str] = {f"kind.{name}": each.kind for name, each in (result.metrics | result.timing).items()}
    tags |= {f"infinite.{name}": "true" for name, quantity in result.metrics.items() if math.isinf(quantity.value)}
    tags |= {f"unavailable.{name}": reason for name, reason in result.unavailable.items()}
    tags |= {
        f"holds.{name}": str(bound.holds).lower() for name, bound in result.bounds.items() if bound.holds is not None
    }
    tags |= {f"version.{name}": version for name, version in result.versions.items()}
    tags |= {
        IDENTITY: result.identity.get("run", ""),
        "harness.command": result.command,
        "harness.method": result.method,
    }
    tags["mlflow.note.content"] = _summary(result)
    if error := objective(result, "error").quantity:
        tags |= {f"kind.{ERROR}": error.kind, "error_is": objective(result, "error").name}
    store.log(run_id, store.unlogged(run_id, _points(result)), flat(result.config), tags)
    target = flat({"target": result.config.get("target", {})})
    store.log_dataset(run_id, target_label(result), result.identity.get("target") or digest(target), target)
    save_runs_view(store)


def log_samples(store: Store, run_id: str, files: dict[str, Path]) -> None:
    if SAMPLES_FILE in files:
        try:
            columns = table(files[SAMPLES_FILE])
        except HarnessError:  # A line was cut short. The file itself is logged.
            return
        store.log_table(run_id, SAMPLES_TABLE, columns)


def is_whole(store: Store, run: Any, result: Result | None) -> bool:
    """Whether the run is closed, and has the result's metrics and its file."""
    if run.info.status == "RUNNING" or result is None:
        return bool(run.info.status != "RUNNING")
    finite = {safe_key(name) for name, quantity in result.metrics.items() if math.isfinite(quantity.value)}
    with store.guard():
        artifacts = {artifact.path for artifact in store.client.list_artifacts(run.info.run_id)}
    return finite <= run.data.metrics.keys() and RESULT_FILE in artifacts


def flat(config: dict[str, Any]) -> dict[str, Any]:
    """The config under its command-line keys: `planner` is the name, and `planner.tau` an option."""
    params = {}
    for key, value in config.items():
        for name, item in value.items() if isinstance(value, dict) else [("name", value)]:
            params[key if name == "name" else f"{key}.{name}"] = "null" if item is None else item
    return params


def _points(result: Result) -> list[Point]:
    points: list[tuple[str, float | None, int]] = []
    error = objective(result, "error").quantity
    for name, quantity in (({ERROR: error} if error else {}) | result.metrics | result.timing).items():
        points += [(name, quantity.value, 0), (f"{name}_stderr", quantity.stderr or None, 0)]
        points += [(f"{name}_is_infinite", 1.0, 0)] if math.isinf(quantity.value) else []
    for name, bound in result.bounds.items():
        points += [(f"bound/{name}", bound.value, 0), (f"tightness/{name}", bound.tightness, 0)]
    series = {f"by_step/{name}": (1, curve["values"]) for name, curve in result.curves.items()}
    if result.command == "profile" and result.profile:
        series["profile/f"] = (0, result.profile)
    for key, (first, values) in series.items():
        stride = -(-len(values) // _MOST_POINTS)
        points += [(key, value, step) for step, value in list(enumerate(values, first))[::stride]]
    for entry in result.details.get("training", {}).get("history", []):
        points += [(f"train/{name}", value, entry["update"]) for name, value in entry.items() if name != "update"]
    # MLflow would store infinity as 1.8e308, which reads as a measurement.
    return [(key, float(value), step) for key, value, step in points if value is not None and math.isfinite(value)]


def _summary(result: Result) -> str:
    """The run's description, since MLflow's own table of metrics cannot show kinds."""
    lines = ["| metric | value | standard error | kind |", "|---|---|---|---|"]
    for name, quantity in result.metrics.items():
        stderr = "unknown" if quantity.stderr is None else f"{quantity.stderr:.2g}"
        lines.append(f"| `{name}` | {quantity.value:.6g} | {stderr} | {quantity.kind.replace('_', ' ')} |")
    return "\n".join(lines)
