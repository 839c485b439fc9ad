"""Finished batches on disk, so that a long evaluation can resume, or be split among jobs."""

import io
import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from filelock import FileLock

from harness.common.errors import HarnessError
from harness.common.files import check_format, write_atomically
from harness.common.progress import notify

FORMAT = 1
_SAVE_SECONDS = 2.0
Part = dict[str, np.ndarray]
Span = tuple[int, int]


class ShardFinished(Exception):
    """This shard's batches are saved. Whichever shard finishes last merges them all."""


class Unsplittable(HarnessError):
    """Shards were asked of work that is done in one piece."""


@dataclass(frozen=True)
class Journal:
    folder: Path | None = None
    """Named after the run's identity, so its batches cannot be stale. None keeps nothing."""
    shard: int = 0
    shards: int = 1
    output: Callable[[str], Path] | None = None
    """Where the run may write a file of this name, such as its samples as they finish."""
    merged: bool = False

    def merging(self) -> "Journal":
        """For the last shard to finish, a journal of all shards' batches. In the others it raises ShardFinished."""
        self._stop_unless_last([])
        return replace(self, shard=0, shards=1, merged=True)

    def within(self, name: str) -> "Journal":
        """For a second kind of work in the same run."""
        return replace(self, folder=self.folder and self.folder / name)

    def own(self, spans: list[Span]) -> list[Span]:
        """The batches that this job has yet to compute."""
        return [span for span in spans[self.shard :: self.shards] if not self._is_saved(span)]

    def collect(
        self, spans: list[Span], compute: Callable[[int, int], Part], then: Callable[[Part], None] | None = None
    ) -> list[Part]:
        """The part of every batch, in order, whichever job computed it and whenever.

        Finished parts are saved if anything fails. `then` sees each new part; with it, all are saved in any case.
        """
        parts: dict[Span, Part] = {}
        unsaved: list[Span] = []
        pending = self.own(spans)
        if not self.merged and (resumed := len(spans[self.shard :: self.shards]) - len(pending)):
            notify(f"Resumed: {resumed} finished batches were read from an interrupted run.")
        saved_at = time.monotonic()

        def save() -> None:
            while self.folder and unsaved:
                self._save(unsaved[-1], parts[unsaved.pop()])

        try:
            for span in pending:
                parts[span] = compute(*span)
                unsaved.append(span)
                if then:
                    then(parts[span])
                if self.shards > 1 or time.monotonic() - saved_at > _SAVE_SECONDS:
                    save()
                    saved_at = time.monotonic()
        except BaseException:
            save()
            raise
        if then:
            save()
        if self.shards > 1:
            self._stop_unless_last(spans)
        return [parts[span] if span in parts else self._load(span, compute) for span in spans]

    def refuse_shards(self, estimator: str) -> None:
        if self.shards > 1:
            raise Unsplittable(
                f"Only Monte Carlo work and generation can be split, and this run is {estimator}. "
                f"Unset shards, or set estimator=monte_carlo."
            )

    def discard(self) -> None:
        if self.folder:
            shutil.rmtree(self.folder, ignore_errors=True)

    def _stop_unless_last(self, spans: list[Span]) -> None:
        """Go on only in the last shard to finish. Two that end together must not both merge."""
        assert self.folder is not None
        self.folder.mkdir(parents=True, exist_ok=True)
        with FileLock(self.folder / "lock"):
            (self.folder / f"shard-{self.shard}-of-{self.shards}").touch()
            finished = len(list(self.folder.glob(f"shard-*-of-{self.shards}")))
        if finished < self.shards:
            raise ShardFinished(f"Shard {self.shard} is saved; {finished} of {self.shards} have finished.")
        if not all(map(self._is_saved, spans)):
            raise HarnessError("The shards were cut into different batches. Give all of them one batch_size.")

    def _file(self, span: Span) -> Path:
        assert self.folder is not None
        return self.folder / f"{span[0]}-{span[1]}.npz"

    def _is_saved(self, span: Span) -> bool:
        return self.folder is not None and self._file(span).is_file()

    def _save(self, span: Span, part: Part) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, format=np.array(FORMAT), **part)
        write_atomically(self._file(span), buffer.getvalue())

    def _load(self, span: Span, compute: Callable[[int, int], Part]) -> Part:
        try:
            with np.load(self._file(span), allow_pickle=False) as arrays:
                part = dict(arrays)
        except FileNotFoundError:  # An identical run beside this one finished first and cleaned up.
            return compute(*span)
        check_format(int(part.pop("format")), FORMAT, self._file(span), "saved batch")
        return part
