"""Counting the denoiser's work where it is done, so that no route to the model goes uncounted.

Every `Denoiser.predict`, `Denoiser.look` and `Target.conditionals` is wrapped by `metered`. While a Meter runs, each
counts as one call for every row of its state, unless it makes such calls itself: then those are what count.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any

import numpy as np
from torch import Tensor

from harness.core.state import State

COSTS = ("calls", "rounds", "tokens_processed")
"""States evaluated for one sequence; those that must follow one another; and the positions that were run."""

_running: ContextVar["Meter | None"] = ContextVar("meter", default=None)


class Meter:
    """The work done for each of some rows."""

    def __init__(self, rows: int) -> None:
        self.counts = np.zeros((len(COSTS), rows))
        self.reported = False

    @contextmanager
    def running(self) -> Iterator["Meter"]:
        token = _running.set(self)
        try:
            yield self
        finally:
            _running.reset(token)

    def add(self, other: "Meter", owners: Tensor | None = None) -> None:
        """`owners` names our row for each of the other's, which then make up one round."""
        ours, theirs = self.counts.shape[1], other.counts.shape[1]
        if owners is not None:
            calls, rounds, tokens = other.counts
            longest = np.zeros(ours)
            np.maximum.at(longest, owners.numpy(), rounds)
            self.counts += np.stack([np.bincount(owners, calls, ours), longest, np.bincount(owners, tokens, ours)])
        elif ours == theirs:
            self.counts += other.counts
        else:
            # Whose states these were is unknown, so the rows share them. The mean stays right.
            self.counts += (other.counts.sum(1) / [ours, max(ours, theirs), ours])[:, None]


def report_work(calls: float | Tensor = 1, tokens: float | Tensor | None = None, rounds: float | Tensor = 1) -> None:
    """From inside `predict`: what it takes for each row, if not one pass. Each is a number, or [B].

    `tokens` is the positions run in all of the calls together; by default, the whole row in each.
    """
    if (meter := _running.get()) is not None:
        meter.counts[0], meter.counts[1] = np.asarray(calls), np.asarray(rounds)
        meter.counts[2] = np.nan if tokens is None else np.asarray(tokens)
        meter.reported = True


def charge(work: Meter, owners: Tensor) -> None:
    """Put one round of `work` on the running meter's rows `owners`."""
    if (meter := _running.get()) is not None:
        meter.add(work, owners)


def meter_methods(cls: type, *names: str) -> None:
    for name in names:
        if callable(method := getattr(cls, name)) and not hasattr(method, "is_metered"):
            setattr(cls, name, metered(method))


def metered(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def counted(self: object, state: State, *arguments: Any, **keywords: Any) -> Any:
        if (outer := _running.get()) is None:
            return method(self, state, *arguments, **keywords)
        with Meter(len(state.tokens)).running() as inner:
            result = method(self, state, *arguments, **keywords)
        calls, _, tokens = inner.counts
        if not (inner.reported or calls.any()):
            inner.counts[:2], tokens[:] = 1, np.nan
        if np.isnan(tokens).any():
            tokens[:] = calls * np.count_nonzero(state.present.numpy(), 1)
        outer.add(inner)
        return result

    counted.is_metered = True  # type: ignore[attr-defined]
    return counted


def is_shared(counts: np.ndarray) -> bool:
    """Whether some work could not be traced to its row, so that only the mean over rows is right."""
    return bool((np.abs(counts - counts.round()) > 1e-9).any())
