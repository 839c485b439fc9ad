"""What a command is given, and what it declares."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

from harness import catalog
from harness.common.errors import describe
from harness.common.files import digest
from harness.common.progress import LOG
from harness.core.component import Options
from harness.report.run_figures import run_figures
from harness.results.result import Result
from harness.run import Run
from harness.sweeps.options import JobOptions
from harness.sweeps.outputs import Outputs
from harness.sweeps.tracker import Tracker


@dataclass(frozen=True)
class Task:
    options: JobOptions
    own: Any
    """The command's own section of keys, such as `train.*`, if it has one."""
    run_keys: dict[str, Any]
    """The keywords of `Run.of`."""
    cache: Path
    tracker: Tracker
    alone: bool
    """Not one of a sweep's jobs, so it may print."""

    @property
    def folder(self) -> Path:
        return self.tracker.folder

    @cached_property
    def run(self) -> Run:
        return Run.of(self.run_keys)

    def write(self, name: str, content: str | bytes) -> Path:
        """Keep a file in the output folder, and log it with the run. A user's file of that name is left alone."""
        return self.tracker.outputs.write(name, content)

    def path(self, name: str) -> Path:
        """As `write`, for a file that the command writes itself."""
        return self.tracker.outputs.claim(name)

    def identity(self) -> str:
        """What `resume=true` looks a finished result up by."""
        identity, command = self.run.identity()["run"], self.options.command
        if command == "evaluate":
            return identity
        return digest([identity, command, *([self.own.options()] if self.own else [])])

    def keep(self, result: Result, run: Run | None = None) -> Result:
        """Write the result first, then what goes with it."""
        result.config["tracking"] = asdict(self.tracker.receipt.address)
        self.tracker.outputs.save_result(result)
        with _at_no_cost_to_the_result():
            if result.examples:
                self.write("samples.txt", as_lines([example["text"] for example in result.examples]))
            for file in catalog.plugin_files(run.components.values() if run else ()):
                self.write(f"plugins/{file.name}", file.read_bytes())
        keep_figures(self.tracker.outputs, result)
        return result


@dataclass(frozen=True)
class Command:
    perform: Callable[[Task], Result | None]
    """Returns `task.keep(result, run)`, which is then printed and logged; or None, if it has no result."""
    keys: type[Options] | None = None
    """Its own section of keys, named by the class's `group`."""
    reusable: bool = False
    """Whether `resume=true` may stand in a finished run whose `identity["run"]` is `task.identity()`."""
    logged: bool = True
    ranked: bool = True
    """Whether a sweep of it ends in a ranking and a report."""
    prints: bool = True
    """False if it prints its own account of the result."""
    name: Callable[[Task], str] | None = None
    """The run's name in MLflow, if that of its sampler will not do."""


def command(name: str) -> Command:
    return import_module(f"harness.sweeps.commands.{name}").COMMAND


def keep_figures(outputs: Outputs, result: Result) -> None:
    with _at_no_cost_to_the_result():
        for name, content in run_figures(result).items():
            outputs.write(f"figures/{name}", content)


@contextmanager
def _at_no_cost_to_the_result() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # Matplotlib fails in many types.
        LOG.warning("The result is kept, but a file that goes with it could not be written: %s", describe(error))


def as_lines(texts: list[str]) -> str:
    return "".join(text.replace("\\", "\\\\").replace("\n", "\\n") + "\n" for text in texts)
