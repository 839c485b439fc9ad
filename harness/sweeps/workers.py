"""Getting every job of a sweep run, even when workers die."""

import traceback
from dataclasses import replace
from pathlib import Path
from typing import Any

from hydra._internal.hydra import Hydra
from hydra.core.config_loader import ConfigLoader
from omegaconf import DictConfig

from harness.sweeps.console import say
from harness.sweeps.job import Job, SweepContext
from harness.sweeps.receipt import JOB_FILE, Receipt, job_receipts
from harness.sweeps.tracker import Tracker
from harness.tracking.address import TrackingError
from harness.tracking.store import PARENT, connect
from harness.tracking.sweeps import JOB

_KEPT_CONFIGS = 256


class Launcher:
    """Runs the sweep's jobs. A worker that dies takes Hydra's launcher with it, so the rest are launched again."""

    def __init__(self, hydra: Hydra, name: str, overrides: list[str], job: Job, folder: Path) -> None:
        assert job.sweep is not None
        self.hydra, self.name, self.overrides, self.job, self.context, self.folder = (
            hydra,
            name,
            overrides,
            job,
            job.sweep,
            folder,
        )

    def run_all(self) -> None:
        while error := self._launch(
            replace(self.context, skip=frozenset(each.number for each in self._receipts().values()))
        ):
            suspects = [receipt.number for receipt in self._receipts().values() if receipt.status == "RUNNING"]
            if not suspects:
                raise error
            if _cluster_jobs(error) or len(suspects) == 1:
                self._mark_dead(suspects, error)
                continue
            # Workers go down together. Run alone, each job shows whether it was the cause.
            for number in suspects:
                self._close_attempts(number, "KILLED", "Another job's worker died; this one was run again.")
                if own_error := self._launch(replace(self.context, only=number)):
                    self._mark_dead([number], own_error)

    def _launch(self, context: SweepContext) -> Exception | None:
        try:
            self.hydra.multirun(self.name, replace(self.job, sweep=context), self.overrides)
        except KeyboardInterrupt as interrupt:
            for job in _cluster_jobs(interrupt):
                job.cancel(check=False)
            raise
        except Exception as error:
            for job in _cluster_jobs(error):
                job.wait()
            return error
        return None

    def _receipts(self) -> dict[Path, Receipt]:
        return job_receipts(self.folder, self.context.attempt)

    def _mark_dead(self, numbers: list[int], error: Exception) -> None:
        cause = f"Its process died, as happens when memory or time runs out ({type(error).__name__})."
        for folder, receipt in self._receipts().items():
            if receipt.number in numbers and receipt.status == "RUNNING":
                receipt.status, receipt.cause = "FAILED", cause
                receipt.run_id = self._close_attempts(receipt.number, "FAILED", cause)
                Tracker(receipt, folder, offline=not receipt.parent).close()
                receipt.save(folder / JOB_FILE)
                say(f"#{receipt.number} {receipt.name}: FAILED: {cause}", error=True)

    def _close_attempts(self, number: int, status: str, cause: str) -> str:
        """Close a job's open run, and return its id if it had one."""
        receipt = next(each for each in self._receipts().values() if each.number == number)
        try:
            store = connect(receipt.address) if receipt.parent else None
            for run in store.find({PARENT: receipt.parent, JOB: receipt.key}, "RUNNING") if store else []:
                connect(receipt.address).set_status(run.info.run_id, status, cause)
                return str(run.info.run_id)
        except TrackingError as error:
            say(f"Warning: {error}", error=True)
        return ""


def _cluster_jobs(error: BaseException) -> list[Any]:
    """The jobs that the submitit launcher was waiting for. It drops them at the first failure, while they run on."""
    frames = (frame for frame, _ in traceback.walk_tb(error.__traceback__))
    return next(
        (
            frame.f_locals.get("jobs", [])
            for frame in frames
            if frame.f_code.co_filename.endswith("submitit_launcher.py")
        ),
        [],
    )


def compose_each_job_once(loader: ConfigLoader) -> None:
    """Hydra composes every job to validate it and again to run it, which takes longer than a small job itself.

    For the basic launcher only: the others pickle the loader.
    """
    compose, validated = loader.load_sweep_config, dict[tuple[str, ...], DictConfig]()

    def load_sweep_config(master_config: DictConfig, sweep_overrides: list[str]) -> DictConfig:
        if (key := tuple(sweep_overrides)) in validated:
            return validated.pop(key)
        config = compose(master_config, sweep_overrides)
        if len(validated) < _KEPT_CONFIGS:
            validated[key] = config
        return config

    vars(loader)["load_sweep_config"] = load_sweep_config
