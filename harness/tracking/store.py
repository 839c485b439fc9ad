"""A connection to an MLflow experiment, safe for many processes at once."""

import json
import os
import re
import shutil
import socket
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory
from typing import Any

import psutil

from harness.common.files import digest
from harness.results.result import strict
from harness.tracking import database
from harness.tracking.address import BY_ID, USUAL_EXPERIMENT, Address, TrackingError, scrub
from harness.tracking.retries import persistently

FORMAT = 1
"""The layout of tags, metrics and artifacts in a store. docs/results.md describes it."""
PARENT = "mlflow.parentRunId"
ROLE = "harness.role"
PROCESS = "harness.process"
CAUSE = "harness.cause"
_REQUEST = "harness.request"
_LONGEST_VALUE = 5000
Point = tuple[str, float, int]


class Store:
    def __init__(self, address: Address, *, create: bool = True) -> None:
        """Without `create` it is for reading, and the store is left exactly as it is."""
        self.address, self.uri, self.copied_because = address, address.connection_uri(), ""
        address.probe()
        if address.file and not create and not address.file.is_file():
            raise TrackingError(f"There is no store at {address.file}. Run an evaluation first, or set tracking.uri.")
        with self.guard(), ExitStack() as opening:
            from mlflow import MlflowClient

            if address.file and create:
                opening.enter_context(database.for_writing(address.file))
                self.uri = database.uri_of(address.file, address)
            elif address.file:
                file, self.copied_because = database.for_reading(address.file)
                self.uri = database.uri_of(file, address)
            elif not address.is_server:
                database.check_remote(self.uri, address.uri, create)
            self.client = MlflowClient(self.uri)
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
        tags = _pairs(tags | {_REQUEST: uuid.uuid4().hex})
        with self.guard():
            run = persistently(
                lambda: self.client.create_run(self.experiment_id, run_name=_cut(name, 240), tags=tags),
                lambda: next(iter(self.find({_REQUEST: tags[_REQUEST]})), None),
            )
        return str(run.info.run_id)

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
                synchronous=True,  # Otherwise MLFLOW_ENABLE_ASYNC_LOGGING would hide a failure.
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

    def log_table(self, run_id: str, name: str, columns: dict[str, list[Any]]) -> None:
        """A table that the UI shows and compares across runs. MLflow's own call would append to an earlier one."""
        table = {"columns": list(columns), "data": list(zip(*columns.values(), strict=True))}
        with self.guard():
            self.client.log_text(run_id, json.dumps(strict(table)), name)
        self.log(run_id, tags={"mlflow.loggedArtifacts": json.dumps([{"path": name, "type": "table"}])})

    def log_dataset(self, run_id: str, name: str, identity: str, source: dict[str, Any]) -> None:
        with self.guard():
            from mlflow.entities import Dataset, DatasetInput

            dataset = Dataset(_cut(name, 240), identity[:8], "code", json.dumps({"tags": _pairs(source)}))
            persistently(lambda: self.client.log_inputs(run_id, [DatasetInput(dataset)]))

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

    def get(self, run_id: str) -> Any:
        """The run, or None if the store has none of that id."""
        with self.guard():
            from mlflow.exceptions import MlflowException

            try:
                return self.client.get_run(run_id) if run_id else None
            except MlflowException as error:
                if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                    raise
        return None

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
        if name.startswith(BY_ID) and self.client.get_experiment_by_name(name) is None:
            name = self.client.get_experiment(name.removeprefix(BY_ID)).name
        if create and self.client.get_experiment_by_name(name) is None:
            # Beside the database, wherever its first user happened to work.
            folder = f"{safe_key(name).replace('/', '_')[:40]}-{digest([file and file.name, name])[:6]}"
            location = (file.parent / database.ARTIFACTS / folder).as_uri() if file else None
            kind = {"mlflow.experimentKind": "custom_model_development"}
            persistently(
                lambda: self.client.create_experiment(name, location, kind),
                lambda: self.client.get_experiment_by_name(name),
            )
        experiment = self.client.get_experiment_by_name(name)
        if experiment is None and name == USUAL_EXPERIMENT:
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
        self.experiment_tags = dict(experiment.tags)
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


def _pairs(values: dict[str, Any]) -> dict[str, str]:
    return {safe_key(key): _cut(str(value), _LONGEST_VALUE) for key, value in values.items()}


def _cut(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length - 24]}... (cut; #{digest(text)[:8]})"
