"""The search's account: every call that reaches the denoiser, and the finished work that a rerun can skip."""

import copy
import json
import math
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from harness.common.files import check_format, digest, write_atomically
from harness.common.progress import advance, progress
from harness.core.cost import Meter, charge, metered
from harness.core.denoiser import Denoiser
from harness.core.state import State
from harness.estimators.contract import Problem
from harness.run import Run

FORMAT = 1
Entry = dict[str, Any]


class Spent(Exception):
    """The next call would pass a limit."""


class Ledger:
    def __init__(self, folder: Path | None = None) -> None:
        self.folder, self.spent, self.limit, self.resumed = folder, 0.0, math.inf, 0
        self._entries: dict[str, Entry] = {}
        self._report: Callable[[float], None] = lambda calls: None

    @property
    def left(self) -> float:
        return self.limit - self.spent

    @contextmanager
    def allowing(self, calls: float) -> Iterator[None]:
        """At most this many more calls, within any limit that is already set."""
        outer, self.limit = self.limit, min(self.limit, self.spent + calls)
        try:
            yield
        finally:
            self.limit = outer

    @contextmanager
    def showing(self, description: str) -> Iterator[None]:
        """A bar of the calls that are left. It moves however deep inside other work a call is made."""
        with progress(description, self.left, at_most=True):
            quiet, context = self._report, copy_context()
            self._report = lambda calls: context.run(advance, calls)
            try:
                yield
            finally:
                self._report = quiet

    def spend(self, calls: float) -> None:
        self.spent += calls
        self._report(calls)

    def counting(self, denoiser: Denoiser) -> Denoiser:
        """The same denoiser, but charged here. It raises Spent in place of a call that would pass the limit."""

        def charged(method: Callable[..., Any]) -> Callable[..., Any]:
            def call(_: None, state: State, *arguments: Any) -> Any:
                rows = len(state.tokens)
                if rows * denoiser.calls_per_prediction() > self.left:
                    raise Spent
                with Meter(rows).running() as work:
                    answer = method(state, *arguments)
                charge(work, torch.arange(rows))
                self.spend(work.counts[0].sum())
                return answer

            return partial(metered(call), None)

        counted = copy.copy(denoiser)
        vars(counted).update(predict=charged(denoiser.predict), look=charged(denoiser.look))
        return counted

    def once(self, key: Any, work: Callable[[], Entry]) -> Entry:
        """The outcome of `work`, which JSON must be able to hold.

        Work that an interrupted run finished is read back, and charged again, so that the search takes the same course.
        """
        name = digest(key)
        if name not in self._entries:
            file = self.folder and self.folder / f"{name}.json"
            if file and (stored := _read(file)):
                self.spend(stored["calls"])
                self.resumed += 1
            else:
                before = self.spent
                stored = {"format": FORMAT, "outcome": work(), "calls": self.spent - before}
                if file:
                    write_atomically(file, json.dumps(stored))
            self._entries[name] = stored["outcome"]
        return self._entries[name]

    def knows(self, key: Any) -> bool:
        """Whether this run has been charged for that work."""
        return digest(key) in self._entries

    def discard(self) -> None:
        if self.folder:
            shutil.rmtree(self.folder, ignore_errors=True)


@dataclass(frozen=True)
class CountedRun(Run):
    ledger: Ledger = field(default_factory=Ledger)
    only_to_compare: bool = False

    def bare_problem(self) -> Problem:
        problem = replace(super().bare_problem(), only_to_compare=self.only_to_compare)
        return replace(
            problem, sampler=replace(problem.sampler, denoiser=self.ledger.counting(problem.sampler.denoiser))
        )


def _read(file: Path) -> Entry | None:
    with suppress(FileNotFoundError, ValueError):
        stored: Entry = json.loads(file.read_bytes())
        check_format(stored.get("format"), FORMAT, file, "saved trial")
        return stored
    return None
