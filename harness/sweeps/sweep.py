"""A sweep: one parent run, jobs that may fail or die, and a report whatever happens."""

import os
import shlex
import signal
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from omegaconf import OmegaConf

from harness.common.errors import describe
from harness.common.files import digest
from harness.compare.objective import check_rank_by
from harness.report.terminal import print_comparison, print_result
from harness.results.record import RunRecord
from harness.results.result import RESULT_FILE
from harness.sweeps.console import EXIT_FAILED, EXIT_NOT_LOGGED, console, say
from harness.sweeps.job import Job, SweepContext
from harness.sweeps.keys import defaults
from harness.sweeps.ledger import Ledger
from harness.sweeps.options import JobOptions
from harness.sweeps.outputs import Outputs
from harness.sweeps.parent import REPORT, finish_parent, keep_report, leave_outdated_parent, sweep_records
from harness.sweeps.plan import Plan
from harness.sweeps.receipt import Receipt
from harness.sweeps.task import command
from harness.sweeps.tightening import tighten_sweep
from harness.sweeps.tracker import Tracker
from harness.sweeps.workers import run_jobs
from harness.tracking.address import TrackingError
from harness.tracking.store import connect
from harness.tracking.sweeps import open_sweep

_HOW_IT_RUNS = (
    "hydra",
    "tracking",
    "resume",
    "cache",
    "batch_size",
    "memory_mb",
    "shard",
    "shards",
    "verbose",
    "replay_budget",
)


def run_sweep(plan: Plan) -> int:
    options = JobOptions.of({key: plan.value(key) for key in defaults(JobOptions)})
    options.criterion()
    tracker = Tracker(_receipt(plan, options), plan.folder, role="sweep")
    sweep, ledger = tracker.receipt, Ledger(plan.folder / f".jobs-{tracker.receipt.attempt}")
    try:
        if command(options.command).logged:
            _open(sweep, options.resume)
        tracker.outputs.save()
        context = SweepContext(sweep.attempt, sweep.run_id, plan.varied, ledger, _directions(plan))
        run_jobs(plan, Job(plan.address, Path.cwd()), context)
        tighten_sweep(plan, ledger.receipts(), options)
        sweep.status = "FINISHED"
    except KeyboardInterrupt:
        sweep.status, sweep.cause = "KILLED", "Interrupted. Add resume=true to the same command to go on."
        raise
    except Exception as error:
        sweep.status, sweep.cause = "FAILED", describe(error)
        raise
    finally:
        with _uninterrupted():
            code = _conclude(tracker, receipts := ledger.receipts(), options)
            ledger.discard()
    if options.rank_by and command(options.command).ranked:
        check_rank_by([each.result for each in sweep_records(receipts) if each.result], options.rank_by)
    return code


def _receipt(plan: Plan, options: JobOptions) -> Receipt:
    telling = [
        each
        for each in plan.overrides
        if each.lstrip("+").partition("=")[0].replace("/", ".").split(".")[0] not in _HOW_IT_RUNS
    ]
    key = digest([plan.config.hydra.job.config_name, sorted(telling)])
    view = {"rank_by": options.rank_by, "cost": options.cost}
    return Receipt(plan.address, " ".join(telling) or "sweep", key, uuid.uuid4().hex, view=view)


def _directions(plan: Plan) -> tuple[str, ...]:
    given = plan.config.hydra.sweeper.get("direction", "minimize")
    return tuple(getattr(each, "name", each) for each in (given if OmegaConf.is_list(given) else [given]))


def _open(sweep: Receipt, resume: bool) -> None:
    try:
        sweep.run_id = open_sweep(connect(sweep.address), sweep.name, sweep.key, resume)
    except TrackingError as error:
        say(f"Warning: {error} The sweep goes on, and its results are kept on disk.", error=True)


def _conclude(tracker: Tracker, receipts: dict[Path, Receipt], options: JobOptions) -> int:
    sweep, chosen = tracker.receipt, command(options.command)
    for folder, receipt in receipts.items():
        if receipt.status == "RUNNING":
            receipt.status, receipt.cause = "KILLED", "Interrupted."
            Outputs(folder, receipt).save()
    sweep.jobs = [os.path.relpath(folder, tracker.folder) for folder in receipts]
    records = sweep_records(receipts)
    failed = [record for record in records if record.status != "FINISHED"]
    if failed and sweep.status == "FINISHED":
        sweep.status, sweep.cause = "FAILED", f"{len(failed)} of {len(records)} jobs failed."
    try:
        if records and chosen.ranked:
            _report(tracker.outputs, receipts, records, options)
    finally:
        try:
            if sweep.run_id:
                leave_outdated_parent(sweep, receipts)
                finish_parent(tracker.outputs, sweep_records(receipts))
            elif sweep.status == "KILLED":
                tracker.abandon(sweep.cause)
        except TrackingError as error:
            say(f"Warning: {error}", error=True)
        tracker.outputs.save()
    whole = sweep.logged and all(receipt.logged or receipt.status == "KILLED" for receipt in receipts.values())
    if chosen.logged and records and whole:
        say(f"Logged as sweep {sweep.run_id}. Browse with: mdm-harness ui")
    elif chosen.logged and records:
        folder_name = shlex.quote(str(tracker.folder))
        say(f"Not logged. When the store is back, run: mdm-harness upload {folder_name}", error=True)
    if sweep.cause and (failed or sweep.status == "KILLED"):
        say(sweep.cause, error=True)
    return EXIT_FAILED if failed else EXIT_NOT_LOGGED if chosen.logged and not whole else 0


def _report(outputs: Outputs, receipts: dict[Path, Receipt], records: list[RunRecord], options: JobOptions) -> None:
    if len(records) == 1 and records[0].result and len(receipts) > 1:
        # Which shard merges is a matter of timing, so its files are also put where they can be found.
        folder, merged = next(item for item in receipts.items() if item[1].status == "FINISHED")
        outputs.check()
        outputs.save_result(records[0].result)
        for name, file in Outputs(folder, merged).written().items():
            if name not in outputs.receipt.files:
                outputs.write(name, file.read_bytes())
        print_result(records[0].result, console(), verbose=options.verbose)
        say(f"Result: {outputs.folder / RESULT_FILE}")
    else:
        print_comparison(records, console(), criterion=options.criterion(), verbose=options.verbose)
    keep_report(outputs, records)
    say(f"Report: {outputs.written()[f'{REPORT}report.html']}")


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """A second Ctrl-C must not leave runs open."""
    previous = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)
