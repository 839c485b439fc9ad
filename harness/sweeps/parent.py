"""A sweep's report and its parent run, at the end of the sweep or on a later upload."""

from pathlib import Path
from tempfile import TemporaryDirectory

from harness.report.export import write_report
from harness.results.record import RunRecord
from harness.sweeps.options import ViewOptions
from harness.sweeps.outputs import Outputs
from harness.sweeps.receipt import SHARD_SAVED, Receipt
from harness.sweeps.tracker import Tracker
from harness.tracking.store import PARENT, connect
from harness.tracking.summary import log_summary
from harness.tracking.sweeps import JOB, is_outdated, latest_by, open_sweep

REPORT = "report/"


def sweep_records(receipts: dict[Path, Receipt]) -> list[RunRecord]:
    return [receipt.record(folder) for folder, receipt in receipts.items() if receipt.status != SHARD_SAVED]


def keep_report(outputs: Outputs, records: list[RunRecord]) -> None:
    sweep, formats = outputs.receipt, ("html", "csv", "md", "tex")
    with TemporaryDirectory() as folder:
        for file in write_report(records, Path(folder), sweep.name, formats, ViewOptions.of(sweep.view).criterion()):
            outputs.write(REPORT + file.relative_to(folder).as_posix(), file.read_bytes())


def finish_parent(outputs: Outputs, records: list[RunRecord]) -> None:
    """Raises TrackingError."""
    sweep, store = outputs.receipt, connect(outputs.receipt.address)
    sweep.logged = False
    store.close_running({PARENT: sweep.run_id}, "KILLED", "Its sweep ended before it did.")
    store.set_status(sweep.run_id, sweep.status, sweep.cause)
    report = {name.removeprefix(REPORT): file for name, file in outputs.written().items() if name.startswith(REPORT)}
    if report:
        log_summary(store, sweep.run_id, records, ViewOptions.of(sweep.view).criterion(), sweep.cause)
        store.upload(sweep.run_id, report)
    sweep.logged = True


def leave_outdated_parent(sweep: Receipt, receipts: dict[Path, Receipt]) -> None:
    """If inputs changed before a resume, these jobs move to a new parent and the old sweep stays as it was."""
    store = connect(sweep.address)
    if not is_outdated(store, sweep.run_id, sweep.attempt):
        return
    old, sweep.run_id = sweep.run_id, open_sweep(store, sweep.name, sweep.key, resume=False)
    for folder, receipt in receipts.items():
        receipt.parent = sweep.run_id
        tracker = Tracker(receipt, folder)
        if receipt.reused:
            receipt.run_id, receipt.logged = "", False
            tracker.close(receipt.record(folder).result)
        elif receipt.run_id:
            store.log(receipt.run_id, tags={PARENT: sweep.run_id})
        tracker.outputs.save()
    whole = all(run.info.status == "FINISHED" for run in latest_by(store.find({PARENT: old}), JOB))
    store.set_status(old, "FINISHED" if whole else "FAILED")
