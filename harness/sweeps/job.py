"""What Hydra runs for one config: compute, write to the output folder, print, log."""

import math
import shlex
import time
from contextlib import chdir, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

from harness.common.errors import describe
from harness.common.files import digest
from harness.compare.objective import objective
from harness.results.journal import ShardFinished
from harness.results.result import RESULT_FILE, Result
from harness.sweeps.console import (
    EXIT_FAILED,
    EXIT_NOT_LOGGED,
    print_error,
    say,
    send_logs_to_stderr,
    wants_tracebacks,
)
from harness.sweeps.keys import COMMAND_SECTIONS
from harness.sweeps.ledger import Ledger
from harness.sweeps.options import JobOptions
from harness.sweeps.perform import perform, task_of
from harness.sweeps.receipt import CONFIG_FILE, SHARD_SAVED, Receipt
from harness.sweeps.tracker import Tracker
from harness.sweeps.user_config import as_yaml
from harness.tracking.address import Address, hide_credentials, scrub

_OF_THIS_LAUNCH = ("resume", "shard", "shards")


@dataclass(frozen=True)
class SweepContext:
    """What a job knows of its sweep. It is pickled for workers, so it holds no credentials."""

    attempt: str
    parent: str
    """The parent run's id; empty if the store is down."""
    varied: tuple[str, ...]
    ledger: Ledger
    directions: tuple[str, ...] = ("minimize",)
    """An optimising sweeper's. A second one is for the cost."""
    skip: frozenset[int] = frozenset()
    only: int | None = None


@dataclass
class Job:
    address: Address
    home: Path
    """The folder that the command was given in. Relative paths start there, whatever `hydra.job.chdir` says."""
    sweep: SweepContext | None = None
    exit_code: int = field(default=0, init=False)

    def __call__(self, config: DictConfig) -> float | list[float] | None:
        """Returns what an optimising sweeper ranks by. A failure is recorded, never raised, and is the worst value."""
        hydra, sweep = HydraConfig.get(), self.sweep
        number = int(hydra.job.num) if sweep else 0
        if sweep and (number in sweep.skip or sweep.only not in (None, number)):
            return None
        send_logs_to_stderr()
        folder, started = Path(hydra.runtime.output_dir), time.monotonic()
        with chdir(self.home):
            receipt = self._receipt(list(hydra.overrides.task), number)
            tracker = Tracker(receipt, folder, offline=bool(sweep and not sweep.parent))
            tracker.outputs.save()
            if sweep:
                sweep.ledger.enter(tracker.outputs)
            values = self._attempt(config, tracker)
        self._conclude(receipt, folder, time.monotonic() - started)
        return values

    def _attempt(self, config: DictConfig, tracker: Tracker) -> float | list[float]:
        receipt = tracker.receipt
        try:
            keys = _keys(config)
            task = task_of(keys, tracker, alone=self.sweep is None)
            tracker.outputs.beside_result[CONFIG_FILE] = _repeatable(keys)
            return self._values(perform(task), task.options)
        except ShardFinished as saved:
            receipt.status, receipt.cause, receipt.logged = SHARD_SAVED, str(saved), True
        except KeyboardInterrupt:
            if receipt.status == "RUNNING":
                receipt.status, receipt.cause = "KILLED", "Interrupted."
            tracker.abandon("Interrupted.")
            raise
        except (Exception, SystemExit) as error:
            receipt.status, receipt.cause = "FAILED", scrub(describe(error))
            if not self.sweep:
                print_error(error)
            # Input that was refused outright leaves no run behind, except in a sweep, whose report lists it.
            if self.sweep or receipt.run_id:
                if not (tracker.folder / RESULT_FILE).exists():  # Or else the config beside it would be wrong.
                    with suppress(OSError):
                        tracker.outputs.flush()
                tracker.close()
            if wants_tracebacks() and not self.sweep:
                raise
        finally:
            tracker.outputs.save()
        return self._values(None, JobOptions())

    def _values(self, result: Result | None, options: JobOptions) -> float | list[float]:
        directions = self.sweep.directions if self.sweep else ("minimize",)
        found = objective(result, options.rank_by) if result and self.sweep else None
        if directions[0] == "minimize":
            value = found.loss if found else math.inf
        else:
            value = found.value if found and not math.isnan(found.value) else -math.inf
        cost = result and (result.metrics | result.timing).get(options.cost)
        return value if len(directions) == 1 else [value, cost.value if cost else math.inf]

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
            say(f"Not logged. When the store is back, run: mdm-harness upload {shlex.quote(str(folder))}", error=True)
            self.exit_code = EXIT_NOT_LOGGED


def _keys(config: DictConfig) -> dict[str, Any]:
    keys: Any = OmegaConf.to_container(config, resolve=True)
    return keys


def _repeatable(keys: dict[str, Any]) -> str:
    unused = [kind.group for name, kind in COMMAND_SECTIONS.items() if name != keys.get("command")]
    kept = {key: value for key, value in keys.items() if key not in (*_OF_THIS_LAUNCH, *unused)}
    if uri := kept["tracking"].get("uri"):  # An interpolation may have brought credentials in.
        kept["tracking"] = kept["tracking"] | {"uri": hide_credentials(str(uri))}
    return as_yaml(kept)
