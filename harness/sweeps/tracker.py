"""One job's MLflow run. A store that fails is reported once, and never costs the job its result."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from harness.results.result import Result
from harness.sweeps.console import say
from harness.sweeps.outputs import Outputs
from harness.sweeps.receipt import JOB_FILE, SWEEP_FILE, Receipt
from harness.tracking.address import TrackingError
from harness.tracking.entries import IDENTITY, log_result, log_samples
from harness.tracking.names import short_name
from harness.tracking.store import PARENT, PROCESS, ROLE, Point, Store, connect, this_process
from harness.tracking.sweeps import ATTEMPT, JOB, NAME, NUMBER, fetch_result, latest_by


class Tracker:
    def __init__(self, receipt: Receipt, folder: Path, *, offline: bool = False, role: str = "job") -> None:
        self.receipt, self.folder, self.offline, self.role = receipt, folder, offline, role
        self.tags: dict[str, str] = {}
        self.outputs = Outputs(folder, receipt, SWEEP_FILE if role == "sweep" else JOB_FILE)

    @property
    def store(self) -> Store:
        return connect(self.receipt.address)

    def probe(self) -> None:
        if not self.offline:
            with self._tolerating():
                self.receipt.address.probe()

    def open(self) -> None:
        receipt = self.receipt
        if not self.offline and not receipt.run_id:
            tags = {ROLE: self.role, JOB: receipt.key, NAME: receipt.name, **self.tags}
            if receipt.parent:
                tags |= {PARENT: receipt.parent, NUMBER: str(receipt.number), ATTEMPT: receipt.attempt}
            with self._tolerating():
                receipt.run_id = self.store.start(short_name(receipt.name) if receipt.attempt else receipt.name, tags)

    def log(self, points: list[Point]) -> None:
        if not self.offline and self.receipt.run_id:
            with self._tolerating():
                self.store.log(self.receipt.run_id, points)

    def close(self, result: Result | None = None) -> None:
        """Log the result, if any, and end the run with the receipt's status."""
        receipt = self.receipt
        receipt.logged = False
        if self.offline and receipt.run_id:
            self.offline = False  # A store that dropped out during long work may be back.
        self.probe()
        self.open()
        if not self.offline:
            with self._tolerating():
                if result is not None:
                    log_result(self.store, receipt.run_id, result)
                self.store.upload(receipt.run_id, files := self.outputs.written())
                log_samples(self.store, receipt.run_id, files)
                self.store.set_status(receipt.run_id, receipt.status, receipt.cause)
                receipt.logged = True

    def abandon(self, cause: str) -> None:
        """Close whatever this process has open, even a run whose id it never got to see."""
        if not self.offline and connect.cache_info().currsize:
            with self._tolerating():
                self.store.close_running({PROCESS: this_process(), ROLE: self.role}, "KILLED", cause)

    def reuse(self, identity: str) -> Result | None:
        """A finished result with this identity, copied into the output folder."""
        receipt = self.receipt
        if self.offline:
            return None
        with self._tolerating():
            if not receipt.parent:
                self.store.close_orphans()
            for run in self.store.find({IDENTITY: identity}, "FINISHED"):
                if (result := self._copy(run.info.run_id)) is None:
                    continue
                siblings = (
                    latest_by(self.store.find({PARENT: receipt.parent, JOB: receipt.key}), JOB)
                    if receipt.parent
                    else [run]
                )
                if [each.info.run_id for each in siblings] == [run.info.run_id]:
                    receipt.run_id, receipt.logged, receipt.reused = run.info.run_id, True, True
                else:
                    # It belongs to another sweep, which must stay whole, so this one gets a copy.
                    self.tags["harness.reused_from"] = run.info.run_id
                return result
        return None

    def _copy(self, run_id: str) -> Result | None:
        with TemporaryDirectory() as folder:
            if result := fetch_result(self.store, run_id, Path(folder)):
                self.outputs.save_result(result)
                for file in sorted(Path(folder).rglob("*")):
                    if file.is_file() and (name := file.relative_to(folder).as_posix()) not in self.receipt.files:
                        self.outputs.write(name, file.read_bytes())
        return result

    @contextmanager
    def _tolerating(self) -> Iterator[None]:
        try:
            yield
        except TrackingError as error:
            self.offline = True
            say(f"Warning: {error} The work goes on, and its result is kept on disk.", error=True)
