"""`mdm-harness train`."""

from harness.evaluation import run_evaluation
from harness.results.result import Result
from harness.sweeps.console import say
from harness.sweeps.task import Command, Task
from harness.training.options import TrainOptions


def _train(task: Task) -> Result:
    from harness.training.fit import Training

    def report(entry: dict[str, float]) -> None:
        say(
            "  ".join(f"{name} {value:.4g}" for name, value in entry.items() if not name.endswith("_stderr")),
            error=True,
        )
        task.tracker.log(
            [(f"train/{name}", value, int(entry["update"])) for name, value in entry.items() if name != "update"]
        )
        reported.add(entry["update"])

    reported: set[float] = set()
    training = Training(task.run, task.own)
    task.tracker.open()
    path = training.finish(report)
    evaluation = training.evaluation()
    result = run_evaluation(evaluation, task.cache, output=task.path)
    result.config["train"] = task.own.options()
    result.details["training"] = {"checkpoint": str(path.resolve()), "history": training.history}
    result.notices.append(f"To use this model: denoiser=checkpoint denoiser.path={path}")
    if reported:
        for source, name in ((path, "model.safetensors"), (path.with_name("vocab.json"), "vocab.json")):
            if source.exists():
                task.write(name, source.read_bytes())
    return task.keep(result, evaluation)


# Not reusable: training resumes from its checkpoint, whose contents are not known beforehand.
COMMAND = Command(_train, TrainOptions)
