"""A sweep as plain data: for pandas, CSV and MLflow."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from harness.common.files import digest
from harness.compare.criterion import DEFAULT, ERROR, Criterion, task_scores
from harness.compare.differences import Difference
from harness.compare.entries import entries_of
from harness.compare.labels import grouped
from harness.compare.ranking import Ranking, Row, rank
from harness.report.tables.rankings import notes
from harness.results.notation import is_bound
from harness.results.quantity import Quantity
from harness.results.record import RunRecord, flatten

if TYPE_CHECKING:
    import pandas

RUN_COLUMNS = ("name", "run_id", "status", "cause")
_CHARTED = ("kl", "kl_lower", "kl_joint", "e_learn", "e_fact", "tv", "nll", "parallel_cost", "regret", "calls")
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
            for name, quantity in (result.metrics | result.timing).items():
                row |= _columns(name, quantity)
            for name, bound in result.bounds.items():
                row[f"bound.{name}"] = bound.value
                for part in ("stderr", "applies", "holds", "tightness"):
                    row[f"bound.{name}_{part}"] = getattr(bound, part)
            row |= flatten({"sizes": result.sizes, "config": result.config})
        rows.append(row)
    return rows


def rows_of(rankings: Sequence[Ranking]) -> list[dict[str, Any]]:
    return [
        {
            "target": ranking.target,
            "steps": _steps(ranking, row),
            "rank": row.rank,
            "label": row.entry.label,
            "metric": ranking.metric if row.value else None,
            **_columns("value", row.value),
            "calls": _value(row.entry.cost()),
            **_difference_columns(row.to_best),
            "note": "; ".join(notes(row)),
            "ranked_by": ranking.metric,
            "denoiser": row.entry.result.labels.get("denoiser"),
            "seeds": len(row.entry.by_seed),
            "runs": "; ".join(record.name for record in row.entry.records),
            "worst_rank": row.worst_rank,
            "higher_is_better": row.objective.higher_is_better,
            **_best_case(row),
            "falling": row.objective.falling,
            "cost": ranking.criterion.cost,
            "budget": ranking.budget,
            "asked_steps": row.entry.steps,
            "tuned": row.entry.tuned,
            **{unit: _value(row.entry.cost(unit)) for unit in ("rounds", "seconds")},
        }
        for ranking in rankings
        for row in ranking.rows
    ]


def difference_rows(rankings: Sequence[Ranking]) -> list[dict[str, Any]]:
    return [
        {"target": ranking.target, "steps": steps[each.entry], "label": each.entry.label}
        | _difference_columns(each)
        | {"budget": ranking.budget, "asked_steps": each.entry.steps, "against_steps": each.other.steps}
        for ranking in rankings
        for steps in [{row.entry: _steps(ranking, row) for row in ranking.rows}]
        for each in ranking.differences()
    ]


def curves(records: Sequence[RunRecord], criterion: Criterion = DEFAULT) -> dict[str, list[tuple[int, float]]]:
    """`metric/sampler` -> (budget, value), with `target/` in front if there are several targets."""
    # MLflow's steps are whole numbers.
    rankings = rank(records, replace(criterion, cost="calls") if criterion.cost == "seconds" else criterion)
    filed = [(int(each.budget), row.entry) for each in rankings if each.budget is not None for row in each.rows]
    targets, labels = (_key_names({getattr(entry, part) for _, entry in filed}) for part in ("target", "label"))
    found = defaultdict(list)
    for budget, entry in sorted(filed, key=lambda each: each[0]):
        points = {ERROR: entry.objective(ERROR).value}
        for name in (*_CHARTED, "kl_t1", "nll_t1", *task_scores(entry.result), entry.objective(criterion.rank_by).name):
            if quantity := entry.get(name):
                points[name.removesuffix("_lower") + f"_{quantity.kind}" * is_bound(quantity)] = quantity.value
        for metric, value in points.items():
            if math.isfinite(value):
                parts = [targets[entry.target]] * (len(targets) > 1) + [_key_names({metric})[metric]]
                found["/".join([*parts, labels[entry.label]])].append((budget, value))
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


def _steps(ranking: Ranking, row: Row) -> float | None:
    return ranking.budget if ranking.criterion.cost in ("calls", "rounds") else row.entry.steps


def _best_case(row: Row) -> dict[str, Any]:
    end = row.objective.hoped
    columns = _columns("best_case", end.quantity if end else None)
    return columns | {"best_case_kind": "extrapolated"} if end and end.is_extrapolated else columns


def _value(quantity: Quantity | None) -> float | None:
    return quantity.value if quantity else None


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
        "extrapolated": difference and difference.extrapolated,
    }
