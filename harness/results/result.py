"""What a run found, and its stored form: result.json, with per_sample.npz beside it."""

import io
import json
import math
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from harness.common.errors import HarnessError, Unavailable, suggest
from harness.common.files import check_format, existing_file, write_atomically
from harness.results.quantity import Quantity

FORMAT = 1
RESULT_FILE = "result.json"
PER_SAMPLE_FILE = "per_sample.npz"
_QUANTITIES = ("metrics", "timing")
_NUMBERS = (*_QUANTITIES, "bounds", "profile", "profile_info", "curves", "details")
_TEXT_KEYS = ("note", "reason", "statement")


@dataclass(frozen=True)
class Bound:
    """One of the paper's inequalities, set against the measured value."""

    statement: str
    quantity: str
    """The metric that is bounded."""
    side: str
    """"upper" or "lower"."""
    applies: bool
    """Whether its hypotheses hold."""
    value: float | None = None
    stderr: float | None = None
    """Above 0 if the bound's own ingredients are estimates."""
    holds: bool | None = None
    tightness: float | None = None
    """The smaller side of the inequality over the larger: 1 is equality."""
    reason: str = ""
    """Why it does not apply, or could not be evaluated."""


@dataclass
class Result:
    """The outcome of an evaluation or a profile run. docs/results.md describes each field."""

    metrics: dict[str, Quantity] = field(default_factory=dict)
    unavailable: dict[str, str] = field(default_factory=dict)
    bounds: dict[str, Bound] = field(default_factory=dict)
    sizes: list[int] | None = None
    profile: list[float] | None = None
    profile_info: dict[str, Any] | None = None
    curves: dict[str, dict[str, Any]] = field(default_factory=dict)
    examples: list[dict[str, Any]] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    notices: list[str] = field(default_factory=list)
    command: str = "evaluate"
    method: str = ""
    labels: dict[str, str] = field(default_factory=dict)
    identity: dict[str, str] = field(default_factory=dict)
    config: dict[str, Any] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)
    timing: dict[str, Quantity] = field(default_factory=dict, compare=False)
    """Measured times. They differ between reruns, and so are kept apart from `metrics`."""
    per_sample: dict[str, np.ndarray] = field(default_factory=dict, repr=False, compare=False)

    def __getitem__(self, name: str) -> Quantity:
        """The metric `name`. If it could not be computed, the error gives the reason."""
        if name in self.timing:
            return self.timing[name]
        if name in self.unavailable:
            raise Unavailable(f"{name} is unavailable: {self.unavailable[name]}")
        if name not in self.metrics:
            raise HarnessError(f"Unknown metric '{name}'. {suggest(name, self.metrics)}")
        return self.metrics[name]

    def to_dict(self) -> dict[str, Any]:
        """The contents of result.json."""
        stored = {item.name: getattr(self, item.name) for item in fields(self) if item.name != "per_sample"}
        for key in _QUANTITIES:
            stored[key] = {name: quantity.to_dict() for name, quantity in stored[key].items()}
        stored["bounds"] = {name: asdict(bound) for name, bound in self.bounds.items()}
        return {"format": FORMAT} | {key: strict(value) for key, value in stored.items() if value is not None}

    def save(self, folder: str | Path) -> Path:
        """Write result.json into `folder` and return its path."""
        folder = Path(folder)
        text = json.dumps(self.to_dict(), indent=1, allow_nan=False)
        if self.per_sample:
            buffer = io.BytesIO()
            np.savez(buffer, allow_pickle=False, **self.per_sample)
            write_atomically(folder / PER_SAMPLE_FILE, buffer.getvalue())
        else:
            (folder / PER_SAMPLE_FILE).unlink(missing_ok=True)
        write_atomically(folder / RESULT_FILE, text + "\n")
        return folder / RESULT_FILE

    @staticmethod
    def is_one(file: Path) -> bool:
        """Whether the file is a result of ours, of any format, and not someone else's result.json."""
        try:
            return {"format", "metrics", "unavailable", "bounds"} <= json.loads(file.read_bytes()).keys()
        except (OSError, ValueError, AttributeError):
            return False

    @classmethod
    def load(cls, path: str | Path) -> "Result":
        """Read a result.json, or the one in a folder."""
        file = Path(path) / RESULT_FILE if Path(path).is_dir() else Path(path)
        stored = read_json(existing_file(file, "result"), FORMAT, "result")
        known: dict[str, Any] = {"timing": {}} | {
            item.name: stored[item.name] for item in fields(cls) if item.name in stored
        }
        known |= {key: _restore(known[key]) for key in _NUMBERS if key in known}
        try:
            for key in _QUANTITIES:
                known[key] = {name: Quantity(**entry) for name, entry in known[key].items()}
            known["bounds"] = {name: Bound(**entry) for name, entry in known["bounds"].items()}
        except (KeyError, TypeError, AttributeError) as error:
            raise HarnessError(f"{file} is not a whole result: {error}") from None
        if file.with_name(PER_SAMPLE_FILE).is_file():
            with np.load(file.with_name(PER_SAMPLE_FILE), allow_pickle=False) as arrays:
                known["per_sample"] = dict(arrays)
        return cls(**known)


def read_json(file: Path, version: int, what: str) -> dict[str, Any]:
    """A stored file of ours. json detects UTF-16 and byte-order marks, which editors add."""
    try:
        stored = json.loads(file.read_bytes())
    except ValueError as error:
        raise HarnessError(f"{file} is not a {what} written by mdm-harness: invalid JSON ({error}).") from None
    check_format(stored.get("format") if isinstance(stored, dict) else None, version, file, what)
    return stored


def strict(value: Any) -> Any:
    """`value` in strict JSON's types: infinity becomes "inf", and NaN null."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _restore(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: item if key in _TEXT_KEYS else _restore(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_restore(item) for item in value]
    return float(value) if value in ("inf", "-inf") else value
