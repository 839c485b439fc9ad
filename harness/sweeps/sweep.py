"""A sweep: one parent run, jobs that may fail or die, and a report whatever happens."""

import shutil
import signal
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from hydra._internal.hydra import Hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import RunMode
from omegaconf import DictConfig

from harness.common.errors import HarnessError, describe
from harness.common.files import digest
from harness.report.export import write_report
from harness.report.terminal import print_comparison, print_result
from harness.results.record import RunRecord
from harness.results.result import PER_SAMPLE_FILE, RESULT_FILE
from harness.sweeps.console import EXIT_FAILED, EXIT_NOT_LOGGED, console, say
from harness.sweeps.job import Job, SweepContext
from harness.sweeps.overrides import quoted
from harness.sweeps.receipt import JOB_FILE, SHARD_SAVED, SWEEP_FILE, Receipt, job_receipts
from harness.sweeps.tracker import Tracker
from harness.sweeps.workers import Launcher, compose_each_job_once
from harness.tracking.address import Address, TrackingError
from harness.tracking.store import PARENT, connect
from harness.tracking.sweeps import JOB, is_outdated, latest_by, log_sweep, open_sweep

_HOW_IT_RUNS = ("hydra", "tracking", "resume", "cache", "batch_size", "memory_mb", "shard", "shards")


def run_sweep(hydra: Hydra, name: str, overrides: list[str], config: DictConfig, address: Address) -> int:
    parser = OverridesParser.create(hydra.config_loader)
    params = [f"{key}={value}" for key, value in (config.hydra.sweeper.get("params") or {}).items()]
    parsed = {each.key_or_group: each for each in parser.parse_overrides([*params, *overrides])}
    telling = [
        each
        for each in overrides
        if each.lstrip("+").partition("=")[0].replace("/", ".").split(".")[0] not in _HOW_IT_RUNS
    ]
    folder = Path(str(config.hydra.sweep.dir)).resolve()
    sweep = Receipt(address, " ".join(telling) or "sweep", digest([name, sorted(telling)]), uuid.uuid4().hex)
    overrides = [*overrides, "hydra.mode=MULTIRUN", quoted("hydra.sweep.dir", str(folder))]
    _compose_first_job(hydra, name, list(parsed.values()))
    if config.hydra.launcher._target_.endswith(".BasicLauncher"):
        compose_each_job_once(hydra.config_loader)
    try:
        if config.command != "sample":
            _open(sweep, bool(config.resume))
        sweep.save(folder / SWEEP_FILE)
        context = SweepContext(
            sweep.attempt, sweep.run_id, tuple(key for key, each in parsed.items() if each.is_sweep_override())
        )
        Launcher(hydra, name, overrides, Job(address, Path.cwd(), context), folder).run_all()
        sweep.status = "FINISHED"
    except KeyboardInterrupt:
        sweep.status, sweep.cause = "KILLED", "Interrupted. Add resume=true to the same command to go on."
        raise
    except Exception as error:
        sweep.status, sweep.cause = "FAILED", describe(error)
        raise
    finally:
        with _uninterrupted():
            code = _conclude(sweep, folder, reported=config.command not in ("sample", "reproduce"))
    return code


def finish_parent(sweep: Receipt, folder: Path, records: list[RunRecord]) -> None:
    """Raises TrackingError."""
    store = connect(sweep.address)
    store.close_running({PARENT: sweep.run_id}, "KILLED", "Its sweep ended before it did.")
    store.set_status(sweep.run_id, sweep.status, sweep.cause)
    if (folder / "report").is_dir():
        log_sweep(store, sweep.run_id, records, folder / "report")
    sweep.logged = True


def sweep_records(receipts: dict[Path, Receipt]) -> list[RunRecord]:
    return [receipt.record(folder) for folder, receipt in receipts.items() if receipt.status != SHARD_SAVED]


def _compose_first_job(hydra: Hydra, name: str, parsed: list[Any]) -> None:
    """A mistyped key should stop the sweep before a parent run is opened for it."""
    for each in parsed:
        if each.is_discrete_sweep() and not any(True for _ in each.sweep_string_iterator()):
            raise HarnessError(f"{each.input_line} gives no values, so there is nothing to run.")
    first = [
        f"{each.get_key_element()}={next(each.sweep_string_iterator())}"
        if each.is_discrete_sweep()
        else each.input_line
        for each in parsed
        if each.is_discrete_sweep() or not each.is_sweep_override()
    ]
    hydra.compose_config(name, first, RunMode.RUN)


def _open(sweep: Receipt, resume: bool) -> None:
    try:
        sweep.run_id = open_sweep(connect(sweep.address), sweep.name, sweep.key, resume)
    except TrackingError as error:
        say(f"Warning: {error} The sweep goes on, and its results are kept on disk.", error=True)


def _conclude(sweep: Receipt, folder: Path, reported: bool) -> int:
    receipts = job_receipts(folder, sweep.attempt) if folder.is_dir() else {}
    for job_folder, receipt in receipts.items():
        if receipt.status == "RUNNING":
            receipt.status, receipt.cause = "KILLED", "Interrupted."
            receipt.save(job_folder / JOB_FILE)
    records = sweep_records(receipts)
    failed = [record for record in records if record.status != "FINISHED"]
    if failed and sweep.status == "FINISHED":
        sweep.status, sweep.cause = "FAILED", f"{len(failed)} of {len(records)} jobs failed."
    try:
        if records and reported:
            _report(sweep, folder, receipts, records)
    finally:
        try:
            if sweep.run_id:
                _leave_outdated_parent(sweep, receipts)
                finish_parent(sweep, folder, records)
            elif sweep.status == "KILLED":
                Tracker(sweep, folder, role="sweep").abandon(sweep.cause)
        except TrackingError as error:
            say(f"Warning: {error}", error=True)
        sweep.save(folder / SWEEP_FILE)
    logged = not reported or (
        sweep.logged and all(receipt.logged or receipt.status == "KILLED" for receipt in receipts.values())
    )
    if not logged and records:
        say(f"Not logged. When the store is back, run: mdm-harness upload {folder}", error=True)
    elif reported and records:
        say(f"Logged as sweep {sweep.run_id}. Browse with: mdm-harness ui")
    if sweep.cause and (failed or sweep.status == "KILLED"):
        say(sweep.cause, error=True)
    return EXIT_FAILED if failed else 0 if logged else EXIT_NOT_LOGGED


def _leave_outdated_parent(sweep: Receipt, receipts: dict[Path, Receipt]) -> None:
    """If inputs changed before a resume, these jobs move to a new parent and the old sweep stays as it was."""
    store = connect(sweep.address)
    if not is_outdated(store, sweep.run_id):
        return
    old, sweep.run_id = sweep.run_id, open_sweep(store, sweep.name, sweep.key, resume=False)
    for folder, receipt in receipts.items():
        receipt.parent = sweep.run_id
        if receipt.reused:
            receipt.run_id, receipt.logged = "", False
            Tracker(receipt, folder).close(receipt.record(folder).result)
        elif receipt.run_id:
            store.log(receipt.run_id, tags={PARENT: sweep.run_id})
        receipt.save(folder / JOB_FILE)
    whole = all(run.info.status == "FINISHED" for run in latest_by(store.find({PARENT: old}), JOB))
    store.set_status(old, "FINISHED" if whole else "FAILED")


def _report(sweep: Receipt, folder: Path, receipts: dict[Path, Receipt], records: list[RunRecord]) -> None:
    if len(records) == 1 and records[0].result and len(receipts) > 1:
        # Which shard merges is a matter of timing, so its result is also put where it can be found.
        merged = next(job_folder for job_folder, receipt in receipts.items() if receipt.status == "FINISHED")
        for name in (PER_SAMPLE_FILE, RESULT_FILE):
            if (merged / name).exists():
                shutil.copy(merged / name, folder / name)
        print_result(records[0].result, console())
        say(f"Result: {folder / RESULT_FILE}")
    else:
        print_comparison(records, console())
    write_report(records, folder / "report", sweep.name, ("html", "csv", "md", "tex"))
    say(f"Report: {folder / 'report' / 'report.html'}")


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """A second Ctrl-C must not leave runs open."""
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
