"""Getting every job of a sweep run, even when workers die."""

from dataclasses import replace

from harness.sweeps.cluster import Submissions
from harness.sweeps.console import say
from harness.sweeps.hydra_internals import is_grid
from harness.sweeps.job import Job, SweepContext
from harness.sweeps.plan import Plan
from harness.sweeps.receipt import Receipt
from harness.sweeps.tracker import Tracker
from harness.tracking.address import TrackingError
from harness.tracking.store import PARENT, connect
from harness.tracking.sweeps import NUMBER


def run_jobs(plan: Plan, job: Job, context: SweepContext) -> None:
    """A worker that dies takes Hydra's launcher with it, so the rest are launched again."""

    def launch(**which: frozenset[int] | int) -> Exception | None:
        submissions = Submissions(plan.config)
        try:
            plan.app.sweep(plan.config, replace(job, sweep=replace(context, **which)), plan.arguments)  # type: ignore[arg-type]
        except KeyboardInterrupt:
            submissions.cancel()
            raise
        except Exception as error:
            submissions.wait()
            return error
        return None

    def started() -> list[Receipt]:
        return list(context.ledger.receipts().values())

    on_a_cluster = bool(Submissions(plan.config).folder)
    while error := launch(skip=frozenset(each.number for each in started())):
        suspects = [receipt for receipt in started() if receipt.status == "RUNNING"]
        if not suspects:
            raise error
        if on_a_cluster or len(suspects) == 1 or not is_grid(plan.config):
            _mark_dead(context, [receipt.number for receipt in suspects], error)
            if not is_grid(plan.config):
                say("The study ends here, since its sweeper cannot go on without that worker.", error=True)
                return
            continue
        # Workers go down together. Run alone, each job shows whether it was the cause.
        for receipt in suspects:
            _close_run(receipt, "KILLED", "Another job's worker died; this one was run again.")
            if own_error := launch(only=receipt.number):
                _mark_dead(context, [receipt.number], own_error)


def _mark_dead(context: SweepContext, numbers: list[int], error: Exception) -> None:
    cause = f"Its process died, as happens when memory or time runs out ({type(error).__name__})."
    for folder, receipt in context.ledger.receipts().items():
        if receipt.number in numbers and receipt.status == "RUNNING":
            receipt.status, receipt.cause = "FAILED", cause
            receipt.run_id = _close_run(receipt, "FAILED", cause)
            tracker = Tracker(receipt, folder, offline=not receipt.parent)
            tracker.close()
            tracker.outputs.save()
            say(f"#{receipt.number} {receipt.name}: FAILED: {cause}", error=True)


def _close_run(receipt: Receipt, status: str, cause: str) -> str:
    """Close a job's open run, and return its id if it had one."""
    if not receipt.parent:
        return ""
    try:
        store = connect(receipt.address)
        for run in store.find({PARENT: receipt.parent, NUMBER: str(receipt.number)}, "RUNNING"):
            store.set_status(run.info.run_id, status, cause)
            return str(run.info.run_id)
    except TrackingError as error:
        say(f"Warning: {error}", error=True)
    return ""
