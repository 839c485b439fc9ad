"""The commands that run as jobs."""

import json
import math
import shutil
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import yaml
from rich import box
from rich.table import Table
from rich.text import Text

from harness import catalog
from harness.common.errors import HarnessError
from harness.common.files import digest, write_atomically
from harness.evaluation import run_evaluation, run_profile, run_sampling
from harness.report.run_figures import run_figures
from harness.report.terminal import print_result
from harness.results.journal import ShardFinished
from harness.results.profile import SCHEDULE_FILE
from harness.results.result import RESULT_FILE, Result, strict
from harness.run import Run
from harness.sweeps.console import console, say
from harness.sweeps.keys import JobOptions
from harness.sweeps.tracker import Tracker
from harness.training.options import TrainOptions

_SHOWN_SAMPLES = 4
REPRODUCE_FILE = "reproduce.json"


@dataclass(frozen=True)
class Task:
    options: JobOptions
    training: TrainOptions
    run_keys: dict[str, Any]
    cache: Path
    tracker: Tracker
    verbose: bool

    @property
    def folder(self) -> Path:
        return self.tracker.folder


def perform(task: Task) -> float | None:
    run, receipt = Run.of(task.run_keys), task.tracker.receipt
    command = task.options.command
    if command != "train" and (unused := task.training.changed_options()):
        raise HarnessError(
            f"train.{next(iter(unused))} is for `mdm-harness train`. To use a model: "
            f"denoiser=checkpoint denoiser.path=..."
        )
    receipt.name = receipt.name or _run_name(command, run)
    if command in _WITHOUT_RESULT:
        _WITHOUT_RESULT[command](task, run)
        return None
    result = _reused(task, run) or _WITH_RESULT[command](task, run)
    receipt.status = "FINISHED"
    if task.verbose:
        print_result(result, console())
        say(f"Result: {task.folder / RESULT_FILE}")
    if not receipt.logged:
        task.tracker.close(result)
    if task.verbose and receipt.logged:
        say(f"Logged to {receipt.address.uri}, experiment '{receipt.address.experiment}'. Browse with: mdm-harness ui")
    return next(
        (result.metrics[name].value for name in ("kl_joint", "nll", "kl", "e_fact") if name in result.metrics), math.nan
    )


def _reused(task: Task, run: Run) -> Result | None:
    # Training resumes from its checkpoint, whose contents are not known beforehand.
    if not task.options.resume or task.options.command == "train":
        return None
    result = task.tracker.reuse(_identity(task, run))
    if result is not None and task.options.shard:
        (task.folder / RESULT_FILE).unlink()
        raise ShardFinished("Already finished.")
    if result is not None:
        say(f"Reused the finished run of {task.tracker.receipt.name}.", error=True)
    return result


def _identity(task: Task, run: Run) -> str:
    identity = run.identity()["run"]
    return digest([identity, "profile"]) if task.options.command == "profile" else identity


def _evaluate(task: Task, run: Run) -> Result:
    options = task.options
    # Of several shards, only the one that merges opens a run.
    accepted = task.tracker.open if options.shards == 1 else lambda: None
    return _kept(task, run, run_evaluation(run, task.cache, options.shard, options.shards, accepted))


def _profile(task: Task, run: Run) -> Result:
    identity = _identity(task, run)
    result, profile = run_profile(run, task.cache)
    result.identity["run"] = identity
    profile.save(task.folder / SCHEDULE_FILE, result.sizes)
    result.notices.append(f"To sample with these sizes: schedule=file schedule.path={task.folder / SCHEDULE_FILE}")
    return _kept(task, run, result)


def _train(task: Task, run: Run) -> Result:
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
    training = Training(run, task.training)
    task.tracker.open()
    path = training.finish(report)
    evaluation = training.evaluation()
    result = run_evaluation(evaluation, task.cache)
    result.config["train"] = task.training.options()
    result.details["training"] = {"checkpoint": str(path.resolve()), "history": training.history}
    result.notices.append(f"To use this model: denoiser=checkpoint denoiser.path={path}")
    if reported:
        for source, name in ((path, "model.safetensors"), (path.with_name("vocab.json"), "vocab.json")):
            if source.exists() and source.resolve() != (task.folder / name).resolve():
                shutil.copy(source, task.folder / name)
    return _kept(task, evaluation, result)


def _kept(task: Task, run: Run, result: Result) -> Result:
    """Write the result first, then what goes with it."""
    folder, address = task.folder, task.tracker.receipt.address
    result.config["tracking"] = asdict(address)
    result.save(folder)
    write_atomically(
        folder / "config.yaml", yaml.safe_dump(strict(result.config), sort_keys=False, default_flow_style=None)
    )
    if result.examples:
        write_atomically(folder / "samples.txt", _as_lines([example["text"] for example in result.examples]))
    for file in catalog.plugin_files(run.components.values()):
        write_atomically(folder / "plugins" / file.name, file.read_bytes())
    for name, content in run_figures(result).items():
        write_atomically(folder / "figures" / name, content)
    return result


def _sample(task: Task, run: Run) -> None:
    count = 0
    with (
        (task.folder / "samples.jsonl").open("w", encoding="utf-8") as records,
        (task.folder / "samples.txt").open("w", encoding="utf-8") as texts,
    ):
        for count, sample in enumerate(run_sampling(run, task.cache), 1):
            records.write(json.dumps(sample) + "\n")
            texts.write(_as_lines([sample["text"]]))
            if task.verbose and count <= _SHOWN_SAMPLES:
                say(f"{_as_lines([sample['text']])}  order: {' '.join(map(str, sample['order']))}")
    task.tracker.receipt.status, task.tracker.receipt.logged = "FINISHED", True
    say(f"Wrote {count:,} samples to {task.folder / 'samples.jsonl'} and samples.txt")


def _reproduce(task: Task, run: Run) -> None:
    from harness.reproduce.suite import run_checks

    tracker = task.tracker
    tracker.role = "reproduce"
    tracker.open()
    found = run_checks(run.settings.seed)
    rows = [asdict(check) | {"passed": check.passed} for check in found.checks]
    write_atomically(task.folder / REPRODUCE_FILE, json.dumps(strict({"format": 1, "checks": rows}), indent=1))
    for name, content in found.figures.items():
        write_atomically(task.folder / "figures" / name, content)
    _print_checks(rows)
    say(f"Checks and figures: {task.folder}")
    failed = [check.key for check in found.checks if not check.passed]
    points = [
        (f"{check.key}/{side}", getattr(check, side), 0) for check in found.checks for side in ("predicted", "measured")
    ]
    tracker.log(
        [point for point in points if math.isfinite(point[1])] + [("checks", len(rows), 0), ("failed", len(failed), 0)]
    )
    tracker.extra_files = (REPRODUCE_FILE, "figures")
    if failed:
        raise HarnessError(f"{len(failed)} of {len(rows)} checks failed: {', '.join(failed)}.")
    tracker.receipt.status = "FINISHED"
    tracker.close()


def _print_checks(rows: list[dict[str, Any]]) -> None:
    table = Table(
        "result",
        "claim",
        "measured",
        "",
        "predicted",
        "verdict",
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        collapse_padding=True,
    )
    for row in rows:
        measured = f"{row['measured']:.5g}" + (f" +-{row['stderr']:.1g}" if row["stderr"] else "")
        verdict = Text("holds", "green") if row["passed"] else Text("FAILS", "bold red")
        table.add_row(row["result"], row["claim"], measured, row["relation"], f"{row['predicted']:.5g}", verdict)
    console().print(table)
    say(f"{sum(row['passed'] for row in rows)} of {len(rows)} checks hold.")


def _as_lines(texts: list[str]) -> str:
    return "".join(text.replace("\\", "\\\\").replace("\n", "\\n") + "\n" for text in texts)


def _run_name(command: str, run: Run) -> str:
    if command == "reproduce":
        return command
    steps = f" steps={run.settings.steps}" if run.settings.steps else ""
    sampler = f"{run.planner.label()} on " if command != "profile" else ""
    return f"{'' if command == 'evaluate' else command + ': '}{sampler}{run.target.name}{steps}"


_WITH_RESULT: dict[str, Callable[[Task, Run], Result]] = {"evaluate": _evaluate, "profile": _profile, "train": _train}
_WITHOUT_RESULT: dict[str, Callable[[Task, Run], None]] = {"sample": _sample, "reproduce": _reproduce}
