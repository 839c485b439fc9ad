"""The terminal: results go to stdout; progress, warnings and errors to stderr."""

import logging
import os
import sys
from typing import TYPE_CHECKING, TextIO

from harness.common.errors import HarnessError, describe
from harness.tracking.address import scrub

if TYPE_CHECKING:
    from rich.console import Console

EXIT_FAILED, EXIT_NOT_LOGGED, EXIT_INTERRUPTED = 1, 3, 130


def console() -> "Console":
    from rich.console import Console

    class Tolerant(Console):
        def on_broken_pipe(self) -> None:
            _discard(sys.stdout)

    return Tolerant(markup=False, highlight=False, emoji=False)


def say(text: str, *, error: bool = False) -> None:
    """One unwrapped line, so that paths and links can be copied."""
    stream = sys.stderr if error else sys.stdout
    printable = "".join(char if char.isprintable() or char == "\n" else repr(char)[1:-1] for char in scrub(text))
    encoding = stream.encoding or "utf-8"
    try:
        print(printable.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)
    except BrokenPipeError:
        _discard(stream)


def _discard(stream: TextIO) -> None:
    """The reader has left, as `| head` does. The run must still be kept and logged."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def print_error(error: BaseException, prefix: str = "Error") -> None:
    foreseen = isinstance(error, HarnessError | OSError)
    say(
        f"{prefix}: {describe(error)}{'' if foreseen else ' Set HYDRA_FULL_ERROR=1 to see the whole stack.'}",
        error=True,
    )


def wants_tracebacks() -> bool:
    return os.environ.get("HYDRA_FULL_ERROR") == "1"


class _Stderr(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(f"{'Note: ' if record.levelno >= logging.WARNING else ''}{record.getMessage()}", error=True)


def send_logs_to_stderr() -> None:
    logger = logging.getLogger("harness")
    logger.handlers = [_Stderr()]
    logger.setLevel(logging.INFO)
    logger.propagate = False
