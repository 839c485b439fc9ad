"""Time and peak memory at ten times the usual size."""

import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

import harness
from benchmarks.estimates import monte_carlo
from benchmarks.measure import Row, isolated
from harness.report.export import write_report
from harness.results.record import RunRecord

_SLACK = 1.5


def score_file(path: str) -> None:
    model = harness.wrap(lambda ids: torch.zeros(*ids.shape, 20), mask_id=20)
    harness.evaluate({"name": "corpus", "data": path}, denoiser=model, samples=64)


def report(runs: int) -> None:
    result = harness.evaluate(planner="confidence", samples=256)
    records = []
    for number in range(runs):
        labels = result.labels | {"planner": f"planner {number % 10}"}
        records.append(
            RunRecord(str(number), replace(result, labels=labels, config=result.config | {"steps": 8 + number // 10}))
        )
    with tempfile.TemporaryDirectory() as folder:
        write_report(records, Path(folder), "growth", ("html", "csv", "md", "tex"))


def tenfold() -> Iterator[Row]:
    yield _row("samples, 10,000 to 100,000", monte_carlo, (64, 8, 10_000), (64, 8, 100_000), flat=True)
    yield _row("length, 1,024 to 10,240", monte_carlo, (1024, 32, 200), (10_240, 32, 200))
    yield _row(
        "vocabulary, 32 to 320, confidence", monte_carlo, (128, 32, 200, "confidence"), (128, 320, 200, "confidence")
    )
    with tempfile.TemporaryDirectory() as folder:
        letters = np.random.default_rng(0).choice(list("ACDEFGHIKLMNPQRSTVWY"), (1000, 120))
        block = "".join("".join(row) + "\n" for row in letters)
        for copies in (40, 400):
            Path(folder, f"{copies}.txt").write_text(block * copies)
        yield _row("file size, 5 to 48 MB", score_file, (f"{folder}/40.txt",), (f"{folder}/400.txt",), flat=True)
    yield _row("runs in a report, 100 to 1,000", report, (100,), (1000,))


def _row(what: str, work: Callable[..., None], usual: tuple, larger: tuple, flat: bool = False) -> Row:
    (time, peak), (more_time, more_peak) = isolated(work, *usual), isolated(work, *larger)
    met = more_time <= 10 * _SLACK * time and more_peak <= (_SLACK if flat else 10) * peak
    measured = f"{more_time:.1f} s, {more_peak:.0f} MB: {more_time / time:.1f}x, {more_peak / peak:.1f}x"
    return Row(
        f"Growth in {what}", measured, f"{time:.1f} s, {peak:.0f} MB", "linear time" + ", flat memory" * flat, met
    )
