"""A connection to an MLflow experiment, safe for many processes at once."""

import os
import re
import shutil
import socket
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import cache
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

import psutil
from filelock import FileLock

from harness.common.files import digest
from harness.tracking.address import Address, TrackingError, TrackingOptions, scrub

FORMAT = 1
"""The layout of tags, metrics and artifacts in a store. docs/results.md describes it."""
PARENT = "mlflow.parentRunId"
ROLE = "harness.role"
PROCESS = "harness.process"
CAUSE = "harness.cause"
_LONGEST_VALUE = 5000
Point = tuple[str, float, int]


class Store:
    def __init__(self, address: Address, *, create: bool = True) -> None:
        self.address = address
        address.probe()
        if address.file and not create and not address.file.is_file():
            raise TrackingError(f"There is no store at {address.file}. Run an evaluation first, or set tracking.uri.")
        with self.guard():
            from mlflow import MlflowClient

            if address.file:
                address.file.parent.mkdir(parents=True, exist_ok=True)
            # Processes that create one SQLite store at once corrupt it.
            with FileLock(f"{address.file}.lock") if address.file else nullcontext():
                if address.file and not address.file.exists():
                    _create_whole(address.file)
                self.client = MlflowClient(address.connection_uri())
                self.experiment_id = self._experiment(create)

    @contextmanager
    def guard(self) -> Iterator[None]:
        """MLflow, SQLAlchemy and the network fail in many types. All mean that the store is of no use now."""
        try:
            yield
        except TrackingError:
            raise
        except Exception as error:
            cause = scrub(" ".join(str(error).split()))[:300]
            raise TrackingError(f"The tracking store {self.address.uri} failed: {cause}") from None

    def start(self, name: str, tags: dict[str, str]) -> str:
        tags = {"harness.format": str(FORMAT), PROCESS: this_process(), "mlflow.source.name": "mdm-harness", **tags}
        with self.guard():
            return str(
                self.client.create_run(self.experiment_id, run_name=_cut(name, 240), tags=_pairs(tags)).info.run_id
            )

    def log(
        self,
        run_id: str,
        points: Iterable[Point] = (),
        params: dict[str, Any] | None = None,
        tags: dict[str, Any] | None = None,
    ) -> None:
        with self.guard():
            from mlflow.entities import Metric, Param, RunTag

            now = int(time.time() * 1000)
            self.client.log_batch(
                run_id,
                [Metric(safe_key(key), value, now, step) for key, value, step in points],
                [Param(*pair) for pair in _pairs(params or {}).items()],
                [RunTag(*pair) for pair in _pairs(tags or {}).items()],
            )

    def unlogged(self, run_id: str, points: list[Point]) -> list[Point]:
        """The points that the run does not have yet. MLflow would keep both copies."""
        with self.guard():
            keys = self.client.get_run(run_id).data.metrics
            logged = {
                (key, each.value, each.step) for key in keys for each in self.client.get_metric_history(run_id, key)
            }
        return [(key, value, step) for key, value, step in points if (safe_key(key), value, step) not in logged]

    def upload(self, run_id: str, files: dict[str, Path]) -> None:
        """Each file, as the artifact of that name."""
        with self.guard(), TemporaryDirectory() as staging:
            for name, file in files.items():
                wanted = PurePosixPath(name)
                source = file if file.name == wanted.name else shutil.copyfile(file, Path(staging, wanted.name))
                self.client.log_artifact(run_id, str(source), str(wanted.parent) if wanted.parent.name else None)

    def download(self, run_id: str, folder: Path, names: Iterable[str] | None = None) -> None:
        """The run's artifacts, or those of the named ones that it has."""
        with self.guard():
            present = {artifact.path for artifact in self.client.list_artifacts(run_id)}
            for name in present.intersection(present if names is None else names):
                self.client.download_artifacts(run_id, name, str(folder))

    def set_status(self, run_id: str, status: str, cause: str = "") -> None:
        if cause:
            self.log(
                run_id, tags={CAUSE: scrub(cause), "mlflow.note.content": f"    {scrub(cause)}".replace("\n", "\n    ")}
            )
        with self.guard():
            if status == "RUNNING":
                self.client.update_run(run_id, status)
            else:
                self.client.set_terminated(run_id, status)

    def find(self, tags: dict[str, str], status: str | None = None) -> list[Any]:
        """Runs with those tags, the latest first. Tag values must be ids, digests or roles."""
        clauses = [f"tags.`{key}` = '{value}'" for key, value in tags.items()]
        clauses += [f"attributes.status = '{status}'"] if status else []
        runs: list[Any] = []
        token = None
        with self.guard():
            while True:
                page = self.client.search_runs([self.experiment_id], " and ".join(clauses), page_token=token)
                runs += page
                if not (token := page.token):
                    return runs

    def close_running(self, tags: dict[str, str], status: str, cause: str) -> None:
        for run in self.find(tags, "RUNNING"):
            self.set_status(run.info.run_id, status, cause)

    def close_orphans(self) -> None:
        """Close runs whose process, on this machine, is gone."""
        for run in self.find({}, "RUNNING"):
            if is_alive(run.data.tags.get(PROCESS, "")) is False:
                self.set_status(run.info.run_id, "KILLED", "Its process was killed.")

    def _experiment(self, create: bool) -> str:
        name, file = self.address.experiment, self.address.file
        if create and self.client.get_experiment_by_name(name) is None:
            # Beside the database, wherever its first user happened to work.
            folder = f"{safe_key(name).replace('/', '_')[:40]}-{digest([file and file.name, name])[:6]}"
            location = (file.parent / "mlartifacts" / folder).as_uri() if file else None
            try:
                self.client.create_experiment(name, location, {"mlflow.experimentKind": "custom_model_development"})
            except Exception:
                if self.client.get_experiment_by_name(name) is None:  # Otherwise another job has just made it.
                    raise
        experiment = self.client.get_experiment_by_name(name)
        if experiment is None and name == TrackingOptions.experiment:
            # A reader who names no experiment means the only one in use.
            used = [
                each
                for each in self.client.search_experiments()
                if self.client.search_runs([each.experiment_id], max_results=1)
            ]
            experiment = used[0] if len(used) == 1 else None
        if experiment is None:
            known = ", ".join(each.name for each in self.client.search_experiments())
            raise TrackingError(f"The store has no experiment '{name}'. Set tracking.experiment to one of: {known}.")
        if experiment.lifecycle_stage == "deleted":
            raise TrackingError(
                f"The experiment '{name}' was deleted, which blocks its name. Set tracking.experiment to another, "
                f"or run: mlflow experiments restore --experiment-id {experiment.experiment_id}"
            )
        self.experiment_name = str(experiment.name)
        return str(experiment.experiment_id)


@cache
def connect(address: Address) -> Store:
    """One connection for all the jobs that a process runs."""
    return Store(address)


def safe_key(key: str) -> str:
    """One key that MLflow refuses would lose the whole batch."""
    return re.sub(r"[^\w./ -]|\.\.|//|^[./]|[./]$", "_", key)[:240]


def this_process() -> str:
    return f"{digest(socket.gethostname())[:8]}-{os.getpid()}-{psutil.Process().create_time():.0f}"


def is_alive(process: str) -> bool | None:
    """None if it ran on another machine, or is not ours."""
    host, *numbers = process.split("-")
    if host != this_process().split("-")[0] or len(numbers) != 2:
        return None
    with suppress(psutil.NoSuchProcess):
        found = psutil.Process(int(numbers[0]))
        return bool(abs(found.create_time() - int(numbers[1])) < 2 and found.status() != psutil.STATUS_ZOMBIE)
    return False


def _create_whole(file: Path) -> None:
    """Build the database under another name, so that an interruption cannot leave half a schema."""
    from mlflow import MlflowClient

    partial = file.with_name(f"{file.name}.{os.getpid()}-{time.time_ns()}.partial")
    try:
        MlflowClient(f"sqlite:///{partial}").search_experiments()
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)


def _pairs(values: dict[str, Any]) -> dict[str, str]:
    return {safe_key(key): _cut(str(value), _LONGEST_VALUE) for key, value in values.items()}


def _cut(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length - 24]}... (cut; #{digest(text)[:8]})"
