"""Parent runs, and reading runs back."""

import json
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from harness.common.errors import HarnessError
from harness.common.files import check_format
from harness.results.record import RunRecord
from harness.results.result import PER_SAMPLE_FILE, RESULT_FILE, Result
from harness.tracking.address import TrackingError
from harness.tracking.entries import IDENTITY
from harness.tracking.names import sweep_name
from harness.tracking.store import CAUSE, FORMAT, PARENT, PROCESS, ROLE, Store, is_alive, this_process

SWEEP = "harness.sweep"
JOB = "harness.job"
NAME, NUMBER, ATTEMPT, VIEW = "harness.name", "harness.number", "harness.attempt", "harness.view"
TIGHTENED = "harness.tightened"


@dataclass(frozen=True)
class Selection:
    title: str
    runs: list[Any]
    view: dict[str, Any] = field(default_factory=dict)
    """The sweep's `rank_by` and `cost`."""


def open_sweep(store: Store, name: str, key: str, resume: bool) -> str:
    """A new parent run; or, on resuming, the latest one for the same command if nothing is still running it."""
    if resume:
        store.close_orphans()
        for run in store.find({SWEEP: key})[:1]:
            if not (run.info.status == "RUNNING" and is_alive(run.data.tags.get(PROCESS, ""))):
                store.close_running({PARENT: run.info.run_id}, "KILLED", "Its sweep was interrupted.")
                store.log(run.info.run_id, tags={PROCESS: this_process()})
                store.set_status(run.info.run_id, "RUNNING")
                return str(run.info.run_id)
    return store.start(sweep_name(name), {ROLE: "sweep", SWEEP: key, NAME: name})


def is_outdated(store: Store, parent: str, attempt: str) -> bool:
    """Whether this attempt has replaced a result behind the parent's curves. MLflow cannot take a point back."""
    children = store.find({PARENT: parent})
    if any(TIGHTENED in run.data.tags and run.data.tags.get(ATTEMPT) == attempt for run in children):
        return True
    replaced = {run.data.tags.get(JOB) for run in children if run.data.tags.get(ATTEMPT) == attempt}
    current = {run.data.tags.get(JOB): run.data.tags.get(IDENTITY) for run in latest_by(children, JOB)}
    earlier = [run.data.tags for run in children if run.info.status == "FINISHED"]
    return any(
        tags.get(ATTEMPT) != attempt and tags.get(JOB) in replaced and tags.get(IDENTITY) != current[tags.get(JOB)]
        for tags in earlier
    )


def latest_by(runs: list[Any], tag: str) -> list[Any]:
    """Of runs that share a value of `tag`, the latest alone. `runs` are latest first, and come back oldest first."""
    latest: dict[str, Any] = {}
    for run in runs:
        latest.setdefault(run.data.tags.get(tag) or run.info.run_id, run)
    return list(latest.values())[::-1]


def select_runs(store: Store, sweep: str | None) -> Selection:
    """The runs of `sweep`: a parent run's id or its start, "latest", or None for the whole experiment."""
    parents = store.find({ROLE: "sweep"}) if sweep else []
    if sweep is None or (sweep == "latest" and not parents):
        # A retried job stands for its earlier attempts, and a result that was logged twice counts once.
        attempts: dict[object, Any] = {}
        for run in store.find({ROLE: "job"}):
            tags = run.data.tags
            attempts.setdefault((tags[PARENT], tags.get(JOB)) if PARENT in tags else run.info.run_id, run)
        return Selection(store.experiment_name, latest_by(list(attempts.values()), IDENTITY))
    matches = parents[:1] if sweep == "latest" else [run for run in parents if run.info.run_id.startswith(sweep)]
    if len(matches) != 1:
        known = "; ".join(f"{run.info.run_id[:8]} ({_name(run)})" for run in parents[:5]) or "none"
        raise HarnessError(
            f"sweep={sweep} names {len(matches)} sweeps in '{store.experiment_name}'. The latest are: {known}."
        )
    (parent,) = matches
    children = latest_by(store.find({PARENT: parent.info.run_id}), JOB)
    return Selection(_name(parent), children, json.loads(parent.data.tags.get(VIEW, "{}")))


def _name(run: Any) -> str:
    """In full: the name that MLflow shows is shortened."""
    return str(run.data.tags.get(NAME) or run.info.run_name)


def read_records(store: Store, runs: list[Any]) -> list[RunRecord]:
    records = []
    for run in runs:
        info, result, status, cause = run.info, None, run.info.status, run.data.tags.get(CAUSE, "")
        check_format(int(run.data.tags.get("harness.format", 0)), FORMAT, f"The run {info.run_id}", "run")
        if status == "FINISHED":
            with tempfile.TemporaryDirectory() as folder:
                result = fetch_result(store, info.run_id, Path(folder), (RESULT_FILE, PER_SAMPLE_FILE))
            if result is None:
                status, cause = "FAILED", f"It finished, but its {RESULT_FILE} is no longer in the artifact store."
        records.append(RunRecord(_name(run), result, status, cause, info.run_id))
    return records


def fetch_result(store: Store, run_id: str, folder: Path, names: tuple[str, ...] | None = None) -> Result | None:
    store.download(run_id, folder, names)
    try:
        return Result.load(folder) if (folder / RESULT_FILE).is_file() else None
    except HarnessError as error:
        raise TrackingError(f"The run {run_id} cannot be read: {error}") from None
