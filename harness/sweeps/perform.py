"""Doing a task: reuse or compute its result, print it, log it."""

from harness.report.terminal import print_result
from harness.results.journal import ShardFinished
from harness.results.result import RESULT_FILE, Result
from harness.sweeps.commands import command
from harness.sweeps.console import console, say
from harness.sweeps.task import Task


def perform(task: Task) -> Result | None:
    chosen, tracker, receipt = command(task.options.command), task.tracker, task.tracker.receipt
    if chosen.logged and task.alone:
        tracker.probe()
    receipt.name = receipt.name or (chosen.name or _run_name)(task)
    result = (_reused(task) if chosen.reusable and task.options.resume else None) or chosen.perform(task)
    receipt.status = "FINISHED"
    if result and task.alone:
        print_result(result, console())
        say(f"Result: {task.folder / RESULT_FILE}")
    if not chosen.logged:
        receipt.logged = True
    elif not receipt.logged:
        tracker.close(result)
    if result and task.alone and receipt.logged:
        say(f"Logged to {receipt.address.uri}, experiment '{receipt.address.experiment}'. Browse with: mdm-harness ui")
    return result


def _reused(task: Task) -> Result | None:
    result = task.tracker.reuse(task.identity())
    if result is not None and task.options.shard:
        (task.folder / RESULT_FILE).unlink()
        raise ShardFinished("Already finished.")
    if result is not None:
        say(f"Reused the finished run of {task.tracker.receipt.name}.", error=True)
    return result


def _run_name(task: Task) -> str:
    run, word = task.run, task.options.command
    steps = f" K={run.settings.steps}" if run.settings.steps else ""
    return f"{'' if word == 'evaluate' else word + ': '}{run.planner.label()}{steps} on {run.target.name}"
