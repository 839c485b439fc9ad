"""`mdm-harness profile`."""

from harness.evaluation import run_profile
from harness.results.profile import SCHEDULE_FILE
from harness.results.result import Result
from harness.sweeps.task import Command, Task


def _profile(task: Task) -> Result:
    identity = task.identity()
    result, profile = run_profile(task.run, task.cache)
    result.identity["run"] = identity
    file = task.path(SCHEDULE_FILE)
    profile.save(file, result.sizes)
    result.notices.append(f"To sample with these sizes: schedule=file schedule.path={file}")
    return task.keep(result, task.run)


COMMAND = Command(_profile, reusable=True, name=lambda task: f"profile {task.run.target.name}")
