"""The `mdm-harness` command."""

import gc
import os
import signal
import sys
from importlib import import_module
from types import FrameType

from harness.cli.usage import RUN_COMMANDS, TOOLS, USAGE
from harness.common.errors import HarnessError, suggest
from harness.sweeps.console import EXIT_FAILED, EXIT_INTERRUPTED, print_error, send_logs_to_stderr, wants_tracebacks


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
        if {"-sc", "--shell-completion"} & set(arguments) and any(each.startswith("query=") for each in arguments):
            return int(import_module("harness.cli.completion").answer())
        command, rest = _split(arguments)
        if command in TOOLS:
            module, function = TOOLS[command]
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
    if word not in (*RUN_COMMANDS, *TOOLS):
        raise HarnessError(
            f"Unknown command '{word}'. {suggest(word, (*RUN_COMMANDS, *TOOLS))} Overrides have the form key=value."
        )
    return word, arguments[:place] + arguments[place + 1 :]


def _interrupt(number: int, frame: FrameType | None) -> None:
    raise KeyboardInterrupt
