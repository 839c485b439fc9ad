"""`mdm-harness OVERRIDES`."""

from harness.evaluation import run_evaluation
from harness.results.result import Result
from harness.sweeps.task import Command, Task


def _evaluate(task: Task) -> Result:
    options, run = task.options, task.run
    # Of several shards, only the one that merges opens a run.
    accepted = task.tracker.open if options.shards == 1 else lambda: None
    return task.keep(run_evaluation(run, task.cache, options.shard, options.shards, accepted, task.path), run)


COMMAND = Command(_evaluate, reusable=True)
