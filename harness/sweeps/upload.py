"""Logging results from their folders, after the store was down or has lost them."""

from dataclasses import replace
from pathlib import Path

from harness.common.errors import HarnessError
from harness.common.files import digest
from harness.results.result import PER_SAMPLE_FILE, RESULT_FILE, Result
from harness.sweeps.outputs import Outputs
from harness.sweeps.parent import finish_parent, sweep_records
from harness.sweeps.receipt import SHARD_SAVED, SWEEP_FILE, Receipt, job_receipts, receipts
from harness.sweeps.tracker import Tracker
from harness.tracking.address import Address, TrackingError, TrackingOptions
from harness.tracking.entries import is_whole
from harness.tracking.store import connect
from harness.tracking.sweeps import open_sweep


def upload_folder(folder: Path, tracking: dict[str, str]) -> int:
    """The number of runs that it logged. `tracking` names another store or experiment than the receipts do."""
    sweeps, jobs = receipts(folder, SWEEP_FILE), job_receipts(folder)
    for home, sweep in sweeps.items():
        for outside in (home / place for place in sweep.jobs if place.startswith("..")):
            jobs |= job_receipts(outside, sweep.attempt)
    jobs = {place.resolve(): job for place, job in jobs.items()}
    jobs |= _saved_from_python(folder, {*jobs, *(home.resolve() for home in sweeps)}, tracking)
    if not jobs:
        raise HarnessError(f"{folder} holds no results. Name a folder under outputs/ or multirun/.")
    return _upload(*({place: _redirected(each, tracking) for place, each in found.items()} for found in (jobs, sweeps)))


def _saved_from_python(folder: Path, claimed: set[Path], tracking: dict[str, str]) -> dict[Path, Receipt]:
    """The command's own results have receipts. One without is a copy, as in mlartifacts/, unless it is named."""
    found = {}
    for file in folder.rglob(RESULT_FILE):
        if file.parent.resolve() in claimed or "mlartifacts" in file.relative_to(folder).parts:
            continue
        if Result.is_one(file) and (file.parent == folder or "tracking" not in Result.load(file).config):
            found[file.parent] = Receipt(
                Address.of(TrackingOptions(**tracking)),
                file.parent.resolve().name,
                digest(str(file)),
                status="FINISHED",
                files={name: name for name in (RESULT_FILE, PER_SAMPLE_FILE)},
            )
    return found


def _redirected(receipt: Receipt, tracking: dict[str, str]) -> Receipt:
    """Ids mean nothing in another store or experiment."""
    Address.of(TrackingOptions())  # Picks up the credentials in MLFLOW_TRACKING_URI.
    stored = {"uri": receipt.address.uri, "experiment": receipt.address.experiment}
    address = Address.of(TrackingOptions(**stored | tracking))
    if address == receipt.address:
        return receipt
    return replace(receipt, address=address, run_id="", parent="", logged=False)


def _upload(jobs: dict[Path, Receipt], sweeps: dict[Path, Receipt]) -> int:
    for folder, sweep in sweeps.items():
        if not connect(sweep.address).get(sweep.run_id):
            sweep.run_id, sweep.logged = open_sweep(connect(sweep.address), sweep.name, sweep.key, resume=False), False
            Outputs(folder, sweep, SWEEP_FILE).save()
    parents = {sweep.attempt: sweep.run_id for sweep in sweeps.values()}
    uploaded = {folder for folder, job in jobs.items() if _upload_job(folder, job, parents)}
    for folder, sweep in sweeps.items():
        own = {place: job for place, job in jobs.items() if job.attempt == sweep.attempt}
        deleted = connect(sweep.address).get(sweep.run_id).info.lifecycle_stage == "deleted"
        if not deleted and (not sweep.logged or uploaded & own.keys()):
            sweep.status = "KILLED" if sweep.status == "RUNNING" else sweep.status
            outputs = Outputs(folder, sweep, SWEEP_FILE)
            finish_parent(outputs, sweep_records(own))
            outputs.save()
    return len(uploaded)


def _upload_job(folder: Path, job: Receipt, parents: dict[str, str]) -> bool:
    # A job that was killed while logging has its result, whatever its receipt says.
    job.status = "FINISHED" if job.status == "RUNNING" and RESULT_FILE in job.files else job.status
    result = job.record(folder).result
    if job.status in (SHARD_SAVED, "RUNNING") or not (result or job.run_id or (job.attempt and not job.logged)):
        return False
    # The store is asked, since a receipt cannot know that it has been replaced or has dropped a write.
    store = connect(job.address)
    run = store.get(job.run_id)
    if run and (run.info.lifecycle_stage == "deleted" or (job.logged and is_whole(store, run, result))):
        return False
    job.run_id, job.logged = job.run_id if run else "", False
    job.parent = parents.get(job.attempt) or (job.parent if store.get(job.parent) else "")
    tracker = Tracker(job, folder)
    tracker.close(result)
    tracker.outputs.save()
    if not job.logged:
        raise TrackingError(f"{folder} was not uploaded. Run the same command again when the store is back.")
    return True
