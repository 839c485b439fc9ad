"""Progress bars and notices. Code at any depth reports here; the caller decides who listens."""

import logging
import multiprocessing
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

LOG = logging.getLogger("harness")
_QUIET_SECONDS = 1.5
_LOG_SECONDS = 30.0

_notices: ContextVar[list[str] | None] = ContextVar("notices", default=None)
_advance: ContextVar[Callable[[float], None] | None] = ContextVar("advance", default=None)


def notify(message: str) -> None:
    """Tell the user of a choice made for them. It is kept in the result."""
    notices = _notices.get()
    if notices is None:
        LOG.warning(message)
    elif message not in notices:
        notices.append(message)


@contextmanager
def collect_notices() -> Iterator[list[str]]:
    notices: list[str] = []
    token = _notices.set(notices)
    try:
        yield notices
    finally:
        _notices.reset(token)


def announce_calls(calls: float, nanoseconds_each: float, what: str, at_most: bool = False) -> None:
    """Say how many denoiser calls lie ahead, if they will take a while."""
    if calls * nanoseconds_each > 1e9:
        LOG.info("%s: %s%s denoiser calls.", what, "at most " if at_most else "", f"{round(calls):,}")


def advance(amount: float) -> None:
    if report := _advance.get():
        report(amount)


@contextmanager
def progress(description: str, total: float) -> Iterator[None]:
    """A bar on stderr that `advance` moves. It appears once work has proved long; logs get a line now and then."""
    from rich.console import Console
    from rich.progress import Progress

    outermost = _advance.get() is None
    alone = multiprocessing.current_process().name == "MainProcess"  # Workers would draw over each other.
    console = Console(stderr=True)
    bar = Progress(console=console, transient=True, redirect_stdout=False, redirect_stderr=False)
    task = bar.add_task(description, total=total)
    started = logged = time.monotonic()

    def report(amount: float) -> None:
        nonlocal logged
        bar.advance(task, amount)
        now = time.monotonic()
        if (console.is_terminal or console.is_jupyter) and alone:
            if now - started > _QUIET_SECONDS:
                bar.start()
        elif now - logged > _LOG_SECONDS:
            logged = now
            LOG.info("%s: %.0f%%", description, bar.tasks[0].percentage)

    # Work inside other work does not move the outer bar.
    token = _advance.set(report if outermost else lambda amount: None)
    try:
        yield
    finally:
        _advance.reset(token)
        if bar.live.is_started:
            bar.stop()
