"""samples.jsonl: written as samples finish, and read again."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from harness.common.errors import HarnessError
from harness.common.files import check_format, write_atomically
from harness.data.decoding import TextFile
from harness.data.entries import Invalid
from harness.data.objects import json_items
from harness.estimators.generate.samples import FORMAT, Sample
from harness.estimators.generate.scoring import ScorerFailed
from harness.results.result import strict

SAMPLES_FILE = "samples.jsonl"
_COLUMNS = ("id", "prompt", "completion", "reference", "calls")


class SampleFile:
    """It grows batch by batch, and ends up in the data file's order. With no `output`, nothing is written."""

    def __init__(self, output: Callable[[str], Path] | None) -> None:
        self.output = output
        self.path: Path | None = None

    def append(self, samples: list[Sample]) -> None:
        if self.output:
            mode, self.path = "a" if self.path else "w", self.path or self.output(SAMPLES_FILE)
            with self.path.open(mode, encoding="utf-8") as stream:
                stream.write(as_json(samples))

    def replace(self, samples: list[Sample]) -> None:
        if self.output:
            self.path = self.path or self.output(SAMPLES_FILE)
            write_atomically(self.path, as_json(sorted(samples, key=lambda sample: sample["id"])))

    @contextmanager
    def kept(self) -> Iterator[None]:
        """If a scorer fails, say where the samples are."""
        try:
            yield
        except ScorerFailed as error:
            if self.path is None:
                raise
            raise ScorerFailed(
                f"{error} The finished samples are kept: rerun to resume, or score them with "
                f"`mdm-harness score score.path={self.path}`."
            ) from error


def as_json(samples: list[Sample]) -> str:
    # A record's other fields can be anything that Parquet holds, such as dates.
    plain = (sample | {"fields": strict(sample["fields"])} if "fields" in sample else sample for sample in samples)
    return "".join(json.dumps(sample, default=str) + "\n" for sample in plain)


def read_lines(path: Path) -> Iterator[dict[str, Any]]:
    """The objects of a samples.jsonl, or of any other JSON Lines file or JSON array."""
    for line, item in json_items(TextFile(path, remedy="Save it as UTF-8.")):
        if not isinstance(item, dict):
            problem = item.problem if isinstance(item, Invalid) else "this is not a JSON object"
            raise HarnessError(f"{path}, line {line}: {problem}. Remove the line.")
        if "tokens" in item and "format" in item:
            check_format(item["format"], FORMAT, path, "file of samples")
        yield item


def table(path: Path, limit: int = 1000) -> dict[str, list[Any]]:
    """The first samples of a samples.jsonl by column, to compare across runs."""
    rows = [
        {name: line[name] for name in _COLUMNS if name in line} | line.get("scores", {})
        for line in islice(read_lines(path), limit)
    ]
    return {name: [row.get(name) for row in rows] for name in dict.fromkeys(name for row in rows for name in row)}
