"""What `tune` found: from `details["tuning"]`."""

from collections.abc import Iterator
from typing import Any

from harness.compare.entries import entry_of
from harness.report import wording
from harness.report.tables.table import Table, symbols, table_of
from harness.results.notation import negated, show
from harness.results.quantity import Quantity
from harness.results.result import Result

_ROLES = {"current": "yours", "llada": "LLaDA's default"}


def tuning_tables(result: Result, in_full: bool) -> Iterator[Table]:
    found, entry = result.details["tuning"], entry_of(result)
    metric, calls = found["objective"], entry.cost()
    winner = {"": "winner", "sampler": found["winner"], "calls": _calls(calls.value if calls else None)}
    rows = [winner | {metric: show(entry.objective(wording.tuned_for(found)).quantity), "the winner": ""}]
    rows += [
        {"": _ROLES.get(each["name"], each["name"]), "sampler": each["label"], "calls": _calls(each.get("calls"))}
        | {metric: _shown(each["value"]), "the winner": _standing(each) * (each["label"] != found["winner"])}
        for each in found["baselines"]
    ]
    caption = [wording.meaning(metric, found["higher_is_better"]), f"Tuning took {found['calls']:,} calls."]
    caption += ["The oracle is the best deterministic planner, so regret can be negative."] * (rows[-1][""] == "oracle")
    yield table_of("", rows, ("calls", metric), caption + symbols(rows))
    for key, title in (("finalists", "The finalists"), ("planners", "The best of each planner")):
        rows = [
            {"sampler": each["label"], "calls": _calls(each.get("calls")), metric: _shown(each["value"])}
            | {"sequences": f"{each['sequences']:,}" if each["sequences"] else "all"}
            for each in found.get(key, ())
        ]
        if rows and in_full:
            caption = ["The search chose by these values, so they flatter the winner.", *symbols(rows)]
            yield table_of(f"{title}, on the sequences of the search", rows, ("calls", metric, "sequences"), caption)


def _standing(baseline: dict[str, Any]) -> str:
    verdict, gain = baseline["verdict"], baseline["gain"]
    if gain and baseline["name"] == "oracle":
        return f"regret {show(negated(Quantity(**gain)))}"
    if gain is None or verdict not in ("better", "worse"):
        return str(verdict)
    return f"{verdict} by {show(Quantity(**gain) if verdict == 'better' else negated(Quantity(**gain)))}"


def _shown(quantity: dict[str, Any] | None) -> str:
    return show(Quantity(**quantity)) if quantity else ""


def _calls(calls: float | None) -> str:
    return "" if calls is None else f"{round(calls, 2):g}"
