"""The `mdm-harness` command."""

import gc
import os
import signal
import sys
from importlib import import_module
from types import FrameType

from harness.common.errors import HarnessError, suggest
from harness.sweeps.commands import NAMES
from harness.sweeps.console import EXIT_FAILED, EXIT_INTERRUPTED, print_error, send_logs_to_stderr, wants_tracebacks

USAGE = """\
mdm-harness: how wrong are a masked diffusion sampler's samples, why, and what would do better?

  mdm-harness [OVERRIDES]           evaluate one sampler, and log it to MLflow
  mdm-harness -m OVERRIDES          a sweep, ending in a ranking and a report
  mdm-harness profile [OVERRIDES]   the information profile, and the best schedule for `steps`
  mdm-harness sample [OVERRIDES]    write sequences, with the order in which they were revealed
  mdm-harness train [OVERRIDES]     fit a small masked diffusion model, then evaluate it
  mdm-harness reproduce             check the paper's results numerically
  mdm-harness list [GROUP | NAME]   components and keys, with their options
  mdm-harness new-planner NAME      write plugins/NAME.py
  mdm-harness check planner=NAME    test a planner against its contract
  mdm-harness ui [port=N]           open the MLflow UI on the store
  mdm-harness report [sweep=ID|all] [out=FOLDER] [formats=html,csv,md,tex,png,pdf]
  mdm-harness upload FOLDER...      log results that were made while the store was down

Examples:
  mdm-harness target=markov target.length=64 planner=confidence steps=8
  mdm-harness -m planner=random,confidence,left_to_right steps=4,8,16
  mdm-harness target=antiberty target.data=chains.fasta planner=confidence steps=8 samples=16
  mdm-harness experiment=leaderboard

Overrides are Hydra's, and so are the flags: --cfg job shows the config, and --hydra-help the rest.
"""
RUN_COMMANDS = (*NAMES, "check")
_TOOLS = {
    "list": ("listing", "show"),
    "new-planner": ("scaffold", "new_planner"),
    "ui": ("stored", "ui"),
    "report": ("stored", "report"),
    "upload": ("stored", "upload"),
}


def main() -> None:
    signal.signal(signal.SIGTERM, _interrupt)
    # By default torch's idle threads spin for milliseconds, which makes runs on a busy machine many times slower.
    os.environ.setdefault("GOMP_SPINCOUNT", "10000")
    # Imports and Hydra make millions of objects, which the collector would otherwise walk again and again.
    gc.set_threshold(100_000)
    try:
        code = dispatch(sys.argv[1:])
        sys.stdout.flush()
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        code = EXIT_INTERRUPTED
    except BrokenPipeError:  # As with `mdm-harness list | head`.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        code = EXIT_FAILED
    gc.freeze()
    sys.exit(code)


def dispatch(arguments: list[str]) -> int:
    """Run a command line and return its exit code."""
    send_logs_to_stderr()
    if {"-h", "--help"} & set(arguments) or arguments == ["help"]:
        print(USAGE, end="")
        return 0
    if arguments == ["--version"]:
        print(import_module("importlib.metadata").version("mdm-harness"))
        return 0
    try:
        command, rest = _split(arguments)
        if command in _TOOLS:
            module, function = _TOOLS[command]
            return int(getattr(import_module(f"harness.cli.{module}"), function)(rest) or 0)
        return int(import_module("harness.cli.launch").launch(command, rest))
    except BrokenPipeError:
        raise
    except Exception as error:
        if wants_tracebacks():
            raise
        print_error(error)
        return EXIT_FAILED


def _split(arguments: list[str]) -> tuple[str | None, list[str]]:
    """The command is the first word, or the first after -m."""
    place = int(arguments[:1] in (["-m"], ["--multirun"]))
    word = arguments[place] if place < len(arguments) else "-"
    if word.startswith(("-", "~")) or "=" in word:
        return None, arguments
    if word not in (*RUN_COMMANDS, *_TOOLS):
        raise HarnessError(
            f"Unknown command '{word}'. {suggest(word, (*RUN_COMMANDS, *_TOOLS))} Overrides have the form key=value."
        )
    return word, arguments[:place] + arguments[place + 1 :]


def _interrupt(number: int, frame: FrameType | None) -> None:
    raise KeyboardInterrupt
