"""The tables of a sweep, with captions that say what their numbers are."""

from collections import Counter
from collections.abc import Iterator, Sequence

from harness.compare.differences import STANDARD_ERRORS, UNCLEAR, Difference
from harness.compare.entries import entries_of, grouped, target_label
from harness.compare.ranking import Ranking, Row, setting
from harness.report.escaping import shorten
from harness.report.tables.table import Table, table_of
from harness.results.notation import is_bound, show
from harness.results.record import RunRecord, finished

MEANINGS = {
    "kl": "kl is KL(target, sampler), in nats a sequence; lower is better.",
    "kl_joint": "kl_joint is e_learn + e_fact, in nats a sequence; lower is better. It equals kl for a "
    "deterministic planner, and is an upper bound on kl for a random one.",
    "nll": "nll is E[-log p(x; z)], in nats a sequence; lower is better. Its differences are differences of "
    "kl_joint. It is the sampler's true nll for a deterministic planner, and an upper bound for a random one.",
    "e_fact": "e_fact is the error of revealing positions together, in nats a sequence. It leaves out the "
    "denoiser's own error.",
}
RANK_MARKS = {
    "=": "= marks a shared rank: not clearly worse than the first run of that rank, nor than the row above.",
    "*": "* marks a rank that rests on an upper bound: the true error may be lower, and rank better.",
}
_BOUNDS = "≤ and ≥ mark bounds, which are not values: they order two runs only where the verdict says so."
_ERRORS = f'± is one standard error; "{UNCLEAR}" is within {STANDARD_ERRORS} of them.'
_EXACT = "Numbers without ± have no sampling error."
_PROFILE_METRICS = {
    True: ("e_fact", "e_fact_uniform", "dependence"),
    False: ("proxy_e_fact", "predicted_nll", "saving"),
}


def ranking_tables(rankings: Sequence[Ranking], wide: bool = False) -> list[Table]:
    """A table for each ranking, and one for all the runs that have no rival."""
    tables = [ranking_table(ranking, wide) for ranking in rankings if len(ranking.rows) > 1]
    return tables + lone_tables(rankings)


def ranking_table(ranking: Ranking, wide: bool = False) -> Table:
    """`wide` adds what a terminal or a printed page has no room for."""
    metric, rows = ranking.metric, []
    gaps = [each for row in ranking.rows for each in (row.to_best, wide and row.to_above) if each]
    methods = Counter(each.method for each in gaps if each and each.basis not in ("", "exact"))
    usual = max(methods, key=methods.__getitem__, default="")
    for row, place in zip(ranking.rows, ranking.places(), strict=True):
        cells = {"rank": place, "run": row.entry.label, "calls": show(row.entry.calls)}
        cells[metric] = _value(row, metric)
        if wide:
            cells |= _beside(row, metric)
        cells["less the first"] = show(row.to_best.amount if row.to_best else None)
        verdict = _verdict(row.to_best, usual)
        if wide:
            cells |= {"verdict": verdict, "against the row above": _verdict(row.to_above, usual)}
            cells["note"] = "; ".join(row.notes())
        else:
            # A narrow table does not say twice that the value is a bound.
            notes = [note for note in row.notes() if not ("bound" in verdict and note.startswith("upper bound"))]
            cells["verdict"] = "; ".join(filter(None, [verdict, *notes]))
        rows.append(cells)
    numeric = {"calls", metric, "kl", "kl at least", "less the first"}
    title = f"{ranking.title}: {f'ranked by {metric}' if ranking.ranked else 'no run can be ranked'}"
    return table_of(title, rows, numeric, _caption(ranking, rows, list(methods), usual))


def _value(row: Row, metric: str) -> str:
    name = row.metric.removesuffix("_lower")
    if row.value is None or name == metric:
        return show(row.value)
    return f"{name} {'' if is_bound(row.value) else '= '}{show(row.value)}"


def _beside(row: Row, metric: str) -> dict[str, str]:
    """What is known of kl itself, where the ranking is by something else."""
    names = {"kl": "kl", "kl at least": "kl_lower"} if metric != "kl" else {}
    return {column: "" if name == row.metric else show(row.entry.get(name)) for column, name in names.items()}


def _verdict(difference: Difference | None, usual: str) -> str:
    """With the method of the standard error, unless the caption gives it."""
    if difference is None:
        return ""
    return difference.verdict + f" ({difference.method})" * (difference.method not in ("", "exact", usual))


def _caption(ranking: Ranking, rows: list[dict[str, str]], methods: list[str], usual: str) -> Iterator[str]:
    if any(row.value for row in ranking.rows):
        yield MEANINGS[ranking.metric]
    yield from _symbols(rows)
    if usual:
        yield f"Differences with ± in this table: {usual}{', unless the row says otherwise' * (len(methods) > 1)}."
    if "unpaired" in methods:
        yield "An unpaired difference is between runs that share no seed or no scored sequences."
    if ranking.common:
        yield f"The runs scored different sequences: this order is taken on the {ranking.common:,} they share."
    yield from (text for mark, text in RANK_MARKS.items() if any(mark in row["rank"] for row in rows))
    if any(row.entry.over_budget for row in ranking.rows):
        yield "A run over budget made more than K denoiser calls on average, and is not ranked."
    if any(not row.rank and not row.entry.over_budget for row in ranking.rows):
        yield "A run with no value of the ranking's metric is not ranked."


def _symbols(rows: list[dict[str, str]]) -> list[str]:
    text = "".join(cell for row in rows for cell in row.values())
    return [_ERRORS if "±" in text else _EXACT] + [_BOUNDS] * ("≤" in text or "≥" in text)


def lone_tables(rankings: Sequence[Ranking]) -> list[Table]:
    lone = [ranking.rows[0] for ranking in rankings if len(ranking.rows) == 1]
    if not lone:
        return []
    settings = [setting([row.entry]) for row in lone]
    several = len(set(settings)) > 1
    rows = [
        {
            "target": where if several else "",
            "K": str(row.entry.budget),
            "run": row.entry.label,
            "calls": show(row.entry.calls),
            "metric": row.metric.removesuffix("_lower") if row.value else "",
            "value": show(row.value),
            "note": "; ".join(row.notes()),
        }
        for row, where in zip(lone, settings, strict=True)
    ]
    caption = ["Each of these runs is alone at its target and K, so they are not ranked against each other."]
    caption += [text for name, text in MEANINGS.items() if any(row["metric"] == name for row in rows)]
    title = "Runs without a rival" if several else f"{settings[0]}: runs without a rival"
    return [table_of(title, rows, ("K", "calls", "value"), caption + _symbols(rows))]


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
        tables.append(table_of(title, rows, ["K", *_PROFILE_METRICS[own]], caption + _symbols(rows)))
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


def listing_tables(records: Sequence[RunRecord]) -> list[Table]:
    rows = [
        {
            "run": record.name,
            "target": entry.target,
            "sampler": entry.label,
            "K": str(entry.budget),
            "seed": str(result.config.get("seed", "")),
            "method": result.method,
            "a sample": shorten(str(result.examples[0].get("text", "")), 160) if result.examples else "",
        }
        for entry in entries_of(records)
        for record in entry.records
        if (result := record.result)
    ]
    return [table_of("Evaluations", rows, ("K", "seed"))] if rows else []
