"""What a result looks like in MLflow."""

import math
from typing import Any

from harness.results.result import Result
from harness.tracking.store import Point, Store

IDENTITY = "harness.identity"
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
    store.log(run_id, store.unlogged(run_id, _points(result)), flat(result.config), tags)


def flat(config: dict[str, Any]) -> dict[str, Any]:
    """The config under its command-line keys: `planner` is the name, and `planner.tau` an option."""
    params = {}
    for key, value in config.items():
        for name, item in value.items() if isinstance(value, dict) else [("name", value)]:
            params[key if name == "name" else f"{key}.{name}"] = "null" if item is None else item
    return params


def _points(result: Result) -> list[Point]:
    points: list[tuple[str, float | None, int]] = []
    for name, quantity in (result.metrics | result.timing).items():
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
