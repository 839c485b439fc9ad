"""A run as reports see it."""

import json
from dataclasses import dataclass
from typing import Any

from harness.results.result import Result


@dataclass(frozen=True)
class RunRecord:
    name: str
    result: Result | None
    status: str = "FINISHED"
    """Or FAILED, KILLED, RUNNING."""
    cause: str = ""
    run_id: str = ""


def finished(record: RunRecord) -> Result | None:
    """The result, if the run ended well. Nothing else is ranked or drawn."""
    return record.result if record.status == "FINISHED" else None


def flatten(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Dotted keys, with lists as JSON text so that every value is a scalar."""
    flat: dict[str, Any] = {}
    for key, value in config.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.")
        elif isinstance(value, list | tuple):
            flat[f"{prefix}{key}"] = json.dumps(value, separators=(",", ":"), default=str)
        else:
            flat[f"{prefix}{key}"] = value
    return flat
