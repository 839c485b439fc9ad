"""What a reader should know before trusting the answer, with the most pressing first."""

from collections.abc import Iterator, Sequence

from harness.compare.entries import entry_of
from harness.compare.labels import grouped
from harness.compare.pareto import outdone
from harness.compare.ranking import Ranking
from harness.report.wording import budget_text, in_sentence
from harness.results.notation import count, limit_of, listed
from harness.results.result import Result

MOST_CAVEATS = 3
FORECAST = "† rests on a forecast of how far more replays could lower a bound, not on a proof."
_NOTHING_TO_RANK = (
    "To rank runs, give reference answers (target.column), add a scorer such as judge, "
    "or compare with the model's own law (target.reference=model)."
)
_NO_LIKELIHOOD = (
    "These planners have no likelihood. Rank them with estimator=generate and a scorer such as token_accuracy or judge."
)
NEXT_STEP = "To "
"""How a notice starts if it says what to type next."""
_ROUTINE = ("The exact estimator was not used", "is the slowest setting", "Lengths differ", "each is used once")
_SAID_BY_THE_MEANING = ("regret", "sample_log_prob", "saving", "predicted_nll", "predicted_nll_uniform")


def run_caveats(result: Result) -> Iterator[str]:
    if broken := [name for name, bound in result.bounds.items() if bound.holds is False]:
        yield f"The bound {listed(broken)} does not hold for this run."
    if result.command != "profile":
        found = entry_of(result).objective()
        if found.reason:
            yield found.reason if found.quantity else _no_error(result)
        elif found.falling:
            yield f"The bound is still falling at {count(found.replays or 1, 'replay')}: raise estimator.replays."
        elif found.falling is None and found.assured:
            remedy = "use estimator=auto" if result.labels.get("estimator") == "profile" else "raise estimator.replays"
            yield f"The true {found.name} may be far below this bound: {remedy}."
        if found.hoped and found.hoped.is_extrapolated and found.hoped.quantity.value > 0:
            yield '"Probably": from how far the replays disagree, more would not go lower. It is no proof.'
    yield from (each for each in result.notices if not each.startswith(NEXT_STEP) and not _is_routine(each))


def run_remarks(result: Result) -> Iterator[str]:
    """All else that result.json says in words."""
    yield from filter(_is_routine, result.notices)
    skipped = result.details.get("tuning", {}).get("skipped", {})
    bounds = result.bounds.items()
    notes = {name: each.note for name, each in result.metrics.items() if name not in _SAID_BY_THE_MEANING}
    missing = {name: why.replace(f"proxy_{name}", "proxy_*") for name, why in result.unavailable.items()}
    missing |= {name: each.reason for name, each in bounds if each.applies and each.value is None}
    unchecked = {name: each.reason for name, each in bounds if limit_of(each) and each.holds is None}
    idle = {name: each.reason for name, each in bounds if not each.applies}
    if len(idle) == len(bounds) and len(set(idle.values())) == 1:
        idle = {"all bounds": min(idle.values())}
    starts = {"": notes, "Not checked: ": unchecked, "Unavailable: ": missing, "Not applicable: ": idle}
    starts["Not searched: "] = skipped
    for start, reasons in starts.items():
        yield from (f"{start}{', '.join(names)}: {why}" for why, names in grouped(reasons, reasons.get).items() if why)


def ranking_caveats(rankings: Sequence[Ranking]) -> Iterator[str]:
    rows = [row for ranking in rankings for row in ranking.rows]
    infinite = grouped((row for row in rows if row.value and row.objective.reason), lambda row: row.objective.reason)
    for why, group in list(infinite.items())[:1]:
        names = list(dict.fromkeys(in_sentence(row.entry.name) for row in group))
        yield why if len(group) == len(rows) else f"For {listed(names, 2)}, {why}"
    if beaten := outdone(rankings):
        costs = sorted({(each.budget, budget_text(each)) for each in beaten})
        where = " on some targets" * (len({each.target for each in rankings}) > 1)
        yield f"A cheaper run beats the best at {listed([text for _, text in costs], 4)}{where}."
    starred = any(row.rank and row.bounded for ranking in rankings if len(ranking.rows) > 1 for row in ranking.rows)
    if falling := list(
        dict.fromkeys(in_sentence(row.entry.name) for row in rows if row.rank and row.objective.falling)
    ):
        start = "* has only a bound," if starred else "The bound is"
        yield f"{start} still falling for {listed(falling, 2)}: raise estimator.replays."
    elif starred:
        yield "* has only a bound: the true value may be better."
    if any(row.to_best and row.to_best.extrapolated for row in rows):
        yield FORECAST
    if any(row.rank != row.worst_rank for row in rows):
        yield "A rank such as 1-3 spans the places that a run may hold, at 95% for all pairs."
    if rows and not any(row.value for row in rows):
        reasons = (row.entry.result.unavailable.get("nll", "") for row in rows)
        yield _NO_LIKELIHOOD if all(why.startswith("not applicable") for why in reasons) else _NOTHING_TO_RANK
    elif any(row.rank is None and not (row.value and row.objective.reason) for row in rows):
        yield "- is not ranked: the run has no value or no recorded cost, or only a floor."
    if seeds := sorted({len(row.entry.by_seed) for row in rows} - {1}):
        yield f"Runs that differ only in their seed are one row: a mean of up to {seeds[-1]}."
    if any(map(_saw_different_sequences, rankings)):
        yield "Runs scored different sequences. Two runs are compared on those that they share, if most."


def _saw_different_sequences(ranking: Ranking) -> bool:
    ends = [row.objective.assured for row in ranking.ranked]
    return len({end.sequences for end in ends if end and end.scores}) > 1


def _is_routine(notice: str) -> bool:
    return any(part in notice for part in _ROUTINE)


def _no_error(result: Result) -> str:
    why = result.unavailable.get("nll")
    return f"nll is unavailable: {why}." if why else "Compare such runs by task scores, with estimator=generate."
