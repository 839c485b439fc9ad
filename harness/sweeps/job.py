"""What Hydra runs for one config: compute, write to the output folder, print, log."""

import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from harness import catalog
from harness.common.errors import describe
from harness.common.files import digest
from harness.results.journal import ShardFinished
from harness.sweeps.console import (
    EXIT_FAILED,
    EXIT_NOT_LOGGED,
    print_error,
    say,
    send_logs_to_stderr,
    wants_tracebacks,
)
from harness.sweeps.keys import split_config
from harness.sweeps.perform import perform
from harness.sweeps.receipt import SHARD_SAVED, Receipt
from harness.sweeps.task import Task
from harness.sweeps.tracker import Tracker
from harness.tracking.address import Address, scrub


@dataclass(frozen=True)
class SweepContext:
    """What a job knows of its sweep. It is pickled for workers, so it holds no credentials."""

    attempt: str
    parent: str
    """The parent run's id; empty if the store is down."""
    varied: tuple[str, ...]
    skip: frozenset[int] = frozenset()
    only: int | None = None


@dataclass
class Job:
    address: Address
    home: Path
    """The folder that the command was given in."""
    sweep: SweepContext | None = None
    exit_code: int = field(default=0, init=False)

    def __call__(self, config: DictConfig) -> float | None:
        """Returns the ranking metric, for sweepers that optimise. A failure is recorded, never raised."""
        hydra, sweep = HydraConfig.get(), self.sweep
        number = int(hydra.job.num) if sweep else 0
        if sweep and (number in sweep.skip or sweep.only not in (None, number)):
            return None
        send_logs_to_stderr()
        folder, started = Path(hydra.runtime.output_dir), time.monotonic()
        receipt = self._receipt(list(hydra.overrides.task), number)
        tracker = Tracker(receipt, folder, offline=bool(sweep and not sweep.parent))
        tracker.outputs.save()
        objective = None
        try:
            objective = self._work(config, tracker)
        except ShardFinished as saved:
            receipt.status, receipt.cause, receipt.logged = SHARD_SAVED, str(saved), True
        except KeyboardInterrupt:
            if receipt.status == "RUNNING":
                receipt.status, receipt.cause = "KILLED", "Interrupted."
            tracker.abandon("Interrupted.")
            raise
        except (Exception, SystemExit) as error:
            receipt.status, receipt.cause = "FAILED", scrub(describe(error))
            if not sweep:
                print_error(error)
            # Input that was refused outright leaves no run behind, except in a sweep, whose report lists it.
            if sweep or receipt.run_id:
                tracker.close()
            if wants_tracebacks() and not sweep:
                raise
        finally:
            tracker.outputs.save()
        self._conclude(receipt, folder, time.monotonic() - started)
        return objective

    def _work(self, config: DictConfig, tracker: Tracker) -> float | None:
        keys: Any = OmegaConf.to_container(config, resolve=True)
        options, own, run_keys = split_config(keys)
        # A worker process starts with an empty registry.
        catalog.load_plugins(*(self.home / folder for folder in options.plugin_folders()), home=self.home)
        tracker.outputs.check()
        tracker.outputs.write("config.yaml", OmegaConf.to_yaml(keys))
        task = Task(options, own, run_keys, self.home / Path(options.cache).expanduser(), tracker, self.sweep is None)
        result = perform(task)
        names = ("kl_joint", "nll", "kl", "e_fact")
        return result and next((result.metrics[name].value for name in names if name in result.metrics), float("nan"))

    def _receipt(self, overrides: list[str], number: int) -> Receipt:
        if self.sweep is None:
            return Receipt(self.address)
        varied = [
            each
            for each in overrides
            if each.lstrip("+").partition("=")[0] in self.sweep.varied and not each.startswith("shard=")
        ]
        return Receipt(
            self.address, " ".join(varied), digest(varied), self.sweep.attempt, number, parent=self.sweep.parent
        )

    def _conclude(self, receipt: Receipt, folder: Path, seconds: float) -> None:
        if self.sweep:
            outcome = {"FINISHED": receipt.cause or f"done in {seconds:.1f} s", "FAILED": f"FAILED: {receipt.cause}"}
            say(f"#{receipt.number} {receipt.name}: {outcome.get(receipt.status, receipt.cause)}", error=True)
        elif receipt.status == SHARD_SAVED:
            say(receipt.cause)
        elif receipt.status == "FAILED":
            self.exit_code = EXIT_FAILED
        elif not receipt.logged:
            say(f"Not logged. When the store is back, run: mdm-harness upload {folder}", error=True)
            self.exit_code = EXIT_NOT_LOGGED
