"""Tables of the runs that are not ranked: profiles and failures, and the list of all evaluations."""

from collections.abc import Sequence

from harness.compare.entries import Entry
from harness.compare.labels import grouped, target_label
from harness.report.escaping import shorten
from harness.report.tables.table import Table, symbols, table_of
from harness.results.notation import show
from harness.results.record import RunRecord, finished

_PROFILE_METRICS = {
    True: ("e_fact", "e_fact_uniform", "dependence"),
    False: ("proxy_e_fact", "predicted_nll", "saving"),
}


def profile_tables(records: Sequence[RunRecord]) -> list[Table]:
    """Targets' own profiles apart from denoisers', which give other quantities."""
    runs = [(each.name, result) for each in records if (result := finished(each)) and result.command == "profile"]
    tables = []
    for own, group in grouped(runs, lambda run: "e_fact" in run[1].metrics).items():
        rows = [
            {"run": name, "target": target_label(result), "denoiser": "" if own else result.labels.get("denoiser", "")}
            | {"method": result.method.removesuffix(" profile"), "K": str(len(result.sizes or ()))}
            | {metric: show(result.metrics.get(metric)) for metric in _PROFILE_METRICS[own]}
            for name, result in group
        ]
        caption = [
            "Profile runs are not ranked.",
            "Their errors are in nats a sequence, in random order, with optimal sizes unless named uniform.",
            *["saving is the nll of uniform sizes less that of optimal ones."] * any(row.get("saving") for row in rows),
        ]
        title = "Profiles of targets" if own else "Profiles of denoisers"
        tables.append(table_of(title, rows, ["K", *_PROFILE_METRICS[own]], caption + symbols(rows)))
    return tables


def failure_tables(records: Sequence[RunRecord], longest_cause: int = 2000) -> list[Table]:
    rows = [
        {
            "run": record.name,
            "status": record.status,
            "cause": shorten(record.cause, longest_cause)
            or ("not finished yet" if record.status == "RUNNING" else "no result and no cause was recorded"),
        }
        for record in records
        if not finished(record)
    ]
    return [table_of(f"Failed or unfinished: {len(rows):,} of {len(records):,}", rows)] if rows else []


def listing_tables(entries: Sequence[Entry]) -> list[Table]:
    rows = [
        {
            "run": record.name,
            "target": entry.target,
            "sampler": entry.label,
            "steps": str(entry.steps or ""),
            "seed": str(result.config.get("seed", "")),
            "method": result.method,
            "a sample": shorten(str(result.examples[0].get("text", "")), 160) if result.examples else "",
        }
        for entry in entries
        for record in entry.records
        if (result := record.result)
    ]
    return [table_of("Evaluations", rows, ("steps", "seed"))] if rows else []
