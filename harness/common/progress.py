"""Progress bars and notices. Code at any depth reports here; the caller decides who listens."""

import logging
import multiprocessing
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

LOG = logging.getLogger("harness")
_QUIET_SECONDS = 1.5
_FIRST_LOG_SECONDS, _LOG_SECONDS = 5.0, 30.0
_WORTH_A_GUESS = 10.0
_UNITS = (("years", 31_557_600), ("days", 86_400), ("h", 3600), ("min", 60), ("s", 1))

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
    """Say how many denoiser calls lie ahead, if they will take a while, and roughly how long."""
    if (seconds := calls * nanoseconds_each / 1e9) > 1:
        guess = f", very roughly {duration(seconds)}" if seconds > _WORTH_A_GUESS else ""
        LOG.info("%s: %s%s denoiser calls%s.", what, "at most " if at_most else "", f"{round(calls):,}", guess)


def duration(seconds: float) -> str:
    unit, length = next((each for each in _UNITS if seconds >= 2 * each[1]), _UNITS[-1])
    return f"{float(f'{seconds / length:.2g}'):,.0f} {unit}"


def advance(amount: float) -> None:
    if report := _advance.get():
        report(amount)


@contextmanager
def progress(description: str, total: float, at_most: bool = False) -> Iterator[None]:
    """A bar on stderr that `advance` moves. It appears once work has proved long.

    A log gets a line now and then. Both give the time left, at the pace so far. With `at_most`, the work
    may end before `total`.
    """
    from rich.console import Console
    from rich.progress import Progress

    outermost = _advance.get() is None
    alone = multiprocessing.current_process().name == "MainProcess"  # Workers would draw over each other.
    console = Console(stderr=True)
    bar = Progress(console=console, transient=True, redirect_stdout=False, redirect_stderr=False)
    task = bar.add_task(description, total=total)
    started, about = time.monotonic(), "at most" if at_most else "about"
    due = started + _FIRST_LOG_SECONDS

    def report(amount: float) -> None:
        nonlocal due
        bar.advance(task, amount)
        now = time.monotonic()
        if (console.is_terminal or console.is_jupyter) and alone:
            if now - started > _QUIET_SECONDS:
                bar.start()
        elif now > due and 0 < (done := bar.tasks[0].completed) < total:
            due, left = now + _LOG_SECONDS, (now - started) * (total - done) / done
            if left > _FIRST_LOG_SECONDS:
                LOG.info("%s: %.0f%%, %s %s left.", description, 100 * done / total, about, duration(left))

    # Work inside other work does not move the outer bar.
    token = _advance.set(report if outermost else lambda amount: None)
    try:
        yield
    finally:
        _advance.reset(token)
        if bar.live.is_started:
            bar.stop()
