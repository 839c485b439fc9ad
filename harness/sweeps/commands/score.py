"""`mdm-harness score`."""

from pathlib import Path

from harness.estimators.generate.rescoring import ScoreOptions, rescore
from harness.results.result import Result
from harness.sweeps.task import Command, Task


def _score(task: Task) -> Result:
    return task.keep(rescore(task.own, task.path, task.run_keys.get("device") or "cpu"))


def _name(task: Task) -> str:
    return f"score: {Path(task.own.path or '').name}"


COMMAND = Command(_score, ScoreOptions, name=_name)
