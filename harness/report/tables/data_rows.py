"""A sweep as plain data: for pandas, CSV and MLflow."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from harness.common.files import digest
from harness.compare.differences import Difference
from harness.compare.entries import entries_of, grouped
from harness.compare.ranking import Ranking, rankings_of
from harness.results.notation import is_bound
from harness.results.quantity import Quantity
from harness.results.record import RunRecord, flatten
from harness.results.result import strict

if TYPE_CHECKING:
    import pandas

RUN_COLUMNS = ("name", "run_id", "status", "cause")
_CHARTED = (
    "kl",
    "kl_lower",
    "kl_joint",
    "e_learn",
    "e_fact",
    "tv",
    "nll",
    "parallel_cost",
    "regret",
    "calls",
)
_LONGEST_NAME = 68


def frame(records: Sequence[RunRecord]) -> "pandas.DataFrame":
    """One row a run. Settings are under `config.` and the paper's bounds under `bound.`."""
    import pandas

    return pandas.DataFrame(run_rows(records), columns=None if records else RUN_COLUMNS)


def run_rows(records: Sequence[RunRecord]) -> list[dict[str, Any]]:
    labels = {id(record): entry.label for entry in entries_of(records) for record in entry.records}
    rows = []
    for record in records:
        row = {name: getattr(record, name) for name in RUN_COLUMNS}
        if result := record.result:
            row |= {"command": result.command, "method": result.method, "label": labels.get(id(record))}
            row |= result.labels | {"target_id": result.identity.get("target")}
            for name, quantity in result.metrics.items():
                row |= _columns(name, quantity)
            for name, bound in result.bounds.items():
                row[f"bound.{name}"] = bound.value
                for part in ("stderr", "applies", "holds", "tightness"):
                    row[f"bound.{name}_{part}"] = getattr(bound, part)
            row |= flatten({"sizes": result.sizes, "config": result.config})
        rows.append(row)
    return rows


def ranking_rows(records: Sequence[RunRecord]) -> list[dict[str, Any]]:
    """The rows of every ranking, in strict JSON's types: infinity is the string "inf"."""
    return strict(rows_of(rankings_of(entries_of(records))))


def rows_of(rankings: Sequence[Ranking]) -> list[dict[str, Any]]:
    return [
        {
            "target": ranking.target,
            "steps": ranking.budget,
            "rank": row.rank,
            "label": row.entry.label,
            "metric": row.metric if row.value else None,
            **_columns("value", row.value),
            "calls": row.entry.calls and row.entry.calls.value,
            **_difference_columns(row.to_best),
            "note": "; ".join(row.notes()),
            "ranked_by": ranking.metric,
            "denoiser": row.entry.result.labels.get("denoiser"),
            "seeds": len(row.entry.by_seed),
            "runs": "; ".join(record.name for record in row.entry.records),
        }
        for ranking in rankings
        for row in ranking.rows
    ]


def difference_rows(rankings: Sequence[Ranking]) -> list[dict[str, Any]]:
    return [
        {"target": ranking.target, "steps": ranking.budget, "label": each.entry.label} | _difference_columns(each)
        for ranking in rankings
        for each in ranking.differences()
    ]


def curves(records: Sequence[RunRecord]) -> dict[str, list[tuple[int, float]]]:
    """`metric/sampler` -> (step budget, value), with `target/` in front if there are several targets."""
    entries = sorted(entries_of(records), key=lambda entry: entry.budget)
    targets, labels = (_key_names({getattr(each, part) for each in entries}) for part in ("target", "label"))
    found = defaultdict(list)
    for entry in entries:
        for name in _CHARTED:
            if (quantity := entry.get(name)) and math.isfinite(quantity.value):
                metric = name.removesuffix("_lower") + (f"_{quantity.kind}" if is_bound(quantity) else "")
                parts = [targets[entry.target]] if len(targets) > 1 else []
                parts += [metric + "_over_budget" * entry.over_budget, labels[entry.label]]
                found["/".join(parts)].append((entry.budget, quantity.value))
    # The UI shows the first keys in the alphabet first, so curves that say nothing are left out.
    return {key: points for key, points in found.items() if not _says_nothing(key, points)}


def _says_nothing(key: str, points: list[tuple[int, float]]) -> bool:
    metric = key.split("/")[-2]
    if metric == "calls":
        return all(value == budget for budget, value in points)
    return metric == "e_learn" and not any(value for _, value in points)


def _key_names(names: set[str]) -> dict[str, str]:
    """Distinct parts of a key. MLflow refuses most punctuation, and anything that reads as a relative path."""
    short = {name: " ".join(re.findall(r"[\w.-]+", name, re.ASCII)).strip(". ") for name in names}
    namesakes = grouped(names, lambda name: short[name].lower())
    return {
        name: key
        if 0 < len(key) <= _LONGEST_NAME and len(namesakes[key.lower()]) == 1
        else f"{key[:_LONGEST_NAME]} {digest(name)[:8]}".strip()
        for name, key in short.items()
    }


def _columns(name: str, quantity: Quantity | None) -> dict[str, Any]:
    return {
        name: quantity and quantity.value,
        f"{name}_stderr": quantity and quantity.stderr,
        f"{name}_kind": quantity and quantity.kind,
    }


def _difference_columns(difference: Difference | None) -> dict[str, Any]:
    return {
        "against": difference and difference.other.label,
        "difference_in": difference and difference.metric,
        **_columns("difference", difference.amount if difference else None),
        "basis": difference and difference.basis,
        "pairs": difference and difference.pairs,
        "verdict": difference and difference.verdict,
    }
