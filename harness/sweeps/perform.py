"""Doing a task: reuse or compute its result, print it, log it."""

from pathlib import Path
from typing import Any

from harness import catalog
from harness.common.errors import HarnessError
from harness.common.progress import LOG
from harness.compare.objective import check_rank_by
from harness.report.terminal import print_result
from harness.results.journal import ShardFinished
from harness.results.result import RESULT_FILE, Result
from harness.sweeps.console import console, say
from harness.sweeps.keys import split_config
from harness.sweeps.task import Task, command
from harness.sweeps.tracker import Tracker


def task_of(keys: dict[str, Any], tracker: Tracker, alone: bool) -> Task:
    options, own, run_keys = split_config(keys)
    options.criterion()
    catalog.load_plugins(*options.plugin_folders())  # A worker process starts with an empty registry.
    return Task(options, own, run_keys, Path(options.cache).expanduser().absolute(), tracker, alone)


def perform(task: Task) -> Result | None:
    chosen, tracker, receipt = command(task.options.command), task.tracker, task.tracker.receipt
    if chosen.ranked:
        tracker.outputs.check()
    if chosen.logged and task.alone:
        tracker.probe()
    receipt.name = receipt.name or (chosen.name or _run_name)(task)
    result = (_reused(task) if chosen.reusable and task.options.resume else None) or chosen.perform(task)
    tracker.outputs.flush()
    receipt.status = "FINISHED"
    if result and task.alone:
        if chosen.prints:
            print_result(result, console(), verbose=task.options.verbose)
        say(f"Result: {task.folder / RESULT_FILE}")
    if not chosen.logged:
        receipt.logged = True
    elif not receipt.logged:
        tracker.close(result)
    if result and task.alone and receipt.logged:
        say(f"Logged to {receipt.address.uri}, experiment '{receipt.address.experiment}'. Browse with: mdm-harness ui")
    if result and not task.options.shard:
        try:
            check_rank_by([result], task.options.rank_by)
        except HarnessError as error:  # Said early. Other jobs may have the metric, so this one has not failed.
            LOG.warning(error)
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
    """The target is in the Dataset column."""
    run, word = task.run, task.options.command
    steps = f" K={run.settings.steps}" if run.settings.steps else ""
    return f"{'' if word == 'evaluate' else word + ': '}{run.planner.label()}{steps}"
