"""`mdm-harness reproduce`."""

import json
import math
from dataclasses import asdict
from typing import Any

from rich import box
from rich.table import Table
from rich.text import Text

from harness.common.errors import HarnessError
from harness.results.result import strict
from harness.sweeps.console import console, say
from harness.sweeps.task import Command, Task

REPRODUCE_FILE = "reproduce.json"


def _reproduce(task: Task) -> None:
    from harness.reproduce.suite import run_checks

    tracker = task.tracker
    tracker.role = "reproduce"
    tracker.open()
    found = run_checks(task.run.settings.seed)
    rows = [asdict(check) | {"passed": check.passed} for check in found.checks]
    task.write(REPRODUCE_FILE, json.dumps(strict({"format": 1, "checks": rows}), indent=1))
    for name, content in found.figures.items():
        task.write(f"figures/{name}", content)
    _print_checks(rows)
    say(f"Checks and figures: {task.folder}")
    failed = [check.key for check in found.checks if not check.passed]
    points = [
        (f"{check.key}/{side}", getattr(check, side), 0) for check in found.checks for side in ("predicted", "measured")
    ]
    tracker.log(
        [point for point in points if math.isfinite(point[1])] + [("checks", len(rows), 0), ("failed", len(failed), 0)]
    )
    if failed:
        raise HarnessError(f"{len(failed)} of {len(rows)} checks failed: {', '.join(failed)}.")


def _print_checks(rows: list[dict[str, Any]]) -> None:
    table = Table(
        "result",
        "claim",
        "measured",
        "",
        "predicted",
        "verdict",
        box=box.SIMPLE_HEAD,
        pad_edge=False,
        collapse_padding=True,
    )
    for row in rows:
        measured = f"{row['measured']:.5g}" + (f" +-{row['stderr']:.1g}" if row["stderr"] else "")
        verdict = Text("holds", "green") if row["passed"] else Text("FAILS", "bold red")
        table.add_row(row["result"], row["claim"], measured, row["relation"], f"{row['predicted']:.5g}", verdict)
    console().print(table)
    say(f"{sum(row['passed'] for row in rows)} of {len(rows)} checks hold.")


COMMAND = Command(_reproduce, ranked=False, name=lambda task: "reproduce")
