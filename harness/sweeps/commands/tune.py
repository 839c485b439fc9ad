"""`mdm-harness tune`."""

from harness.results.result import Result
from harness.sweeps.task import Command, Task
from harness.tuning.best import BEST_FILE
from harness.tuning.options import TuneOptions
from harness.tuning.tune import run_tuning


def _tune(task: Task) -> Result:
    options = task.own.changing(objective=task.own.objective or task.options.rank_by)
    tuned = run_tuning(task.run, options, task.cache, task.tracker.open)
    file = task.write(BEST_FILE, tuned.as_yaml(task.options.plugin_folders()))
    tuned.result.notices.append(
        f"To run the winner again: mdm-harness --config-dir {file.parent} --config-name {file.stem}"
    )
    return task.keep(tuned.result, tuned.run)


COMMAND = Command(_tune, TuneOptions, name=lambda task: f"tune {task.run.target.name}")
