"""Rankings as tables, with captions that say what their numbers are."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

from harness.compare.criterion import task_scores
from harness.compare.differences import Difference
from harness.compare.entries import Entry
from harness.compare.pareto import against_cheaper
from harness.compare.ranking import Ranking, Row, contests_of
from harness.report import wording
from harness.report.caveats import FORECAST, ranking_caveats
from harness.report.tables.table import Table, symbols, table_of
from harness.report.wording import ENTROPY, JUDGE, budget_text, run_name, value_text
from harness.results.notation import count, negated, show

_SAMPLE_FIGURES = ("sample_log_prob", "outside_support", "diversity")
_TEXT = ("rank", "run", "verdict", "note", "target", "metric")


def ranking_tables(rankings: Sequence[Ranking]) -> list[Table]:
    """A table for each target and metric, and one for all the targets that have a single run."""
    lone = lone_tables(rankings)
    return [ranking_table(each) for each in contests_of(rankings) if not (lone and is_lone(each))] + lone


def is_lone(contest: Sequence[Ranking]) -> bool:
    return len(contest) == len(contest[0].rows) == 1


def ranking_table(contest: Sequence[Ranking], wide: bool = False, only: Sequence[Ranking] = ()) -> Table:
    """Of one target and metric, by rising cost. `wide` adds what a terminal or a printed page has no room for."""
    shown, (metric, criterion) = only or contest, (contest[0].metric, contest[0].criterion)
    entries = [row.entry for ranking in shown for row in ranking.rows]
    beside, unit = _beside(entries, metric, wide), criterion.cost
    rivalry = any(len(ranking.rows) > 1 for ranking in shown)
    on_budget = all(
        wording.brief(row.entry.cost(unit)).lstrip("~") == f"{each.budget}" for each in shown for row in each.rows
    )
    rows = []
    for ranking in shown:
        for row in ranking.rows:
            cheaper = against_cheaper(ranking, contest) if row is ranking.rows[0] and rivalry else None
            opens = row is ranking.rows[0] and len(contest) > 1 and rivalry
            cells = {
                "within": budget_text(ranking).partition(" ")[0] * opens,
                "rank": wording.place(row) * (len(ranking.rows) > 1),
                "run": run_name(row, ranking),
                unit: wording.brief(row.entry.cost(unit)) * (wide or not (on_budget and rivalry)),
                metric: value_text(row.entry, criterion.rank_by),
                "floor": _floor(row) * wide,
                "less the first": _amount(row.to_best) * wide,
            }
            cells |= {name: value_text(row.entry, name) for name in beside}
            verdict = verdict_text(row.to_best, not (wide or beside)) or _against(cheaper, wide)
            if wide:
                rows.append(cells | {"verdict": verdict, "note": "; ".join(notes(row))})
            else:
                rows.append(cells | {"verdict": "; ".join(notes(row, in_full=False)) or verdict})
    rows += _data_row(entries, list(rows[0]))
    if on_budget and not wide and rivalry:
        rows = [{unit if key == "within" else key: text for key, text in row.items() if key != unit} for row in rows]
    title = f"{wording.setting(entries)}{f' at {budget_text(shown[0])}' * (len(contest) == 1)}"
    title += f": ranked by {metric}" if any(ranking.ranked for ranking in shown) else ": no run can be ranked"
    table = table_of(title, rows, set(rows[0]) - set(_TEXT), _caption(shown, rows, beside))
    # The ranks say what the verdicts do, unless a run has no value.
    return replace(table, spare="verdict") if all(row.value for each in shown for row in each.rows) else table


def notes(row: Row, in_full: bool = True) -> list[str]:
    entry, found, said = row.entry, row.objective, []
    if row.value is None:
        figures = [f"{name} {show(entry.get(name))}" for name in _SAMPLE_FIGURES if entry.get(name)]
        said.append(", ".join([found.reason if in_full else f"no measure of {found.name}", *figures]))
    if not in_full:
        return said
    if row.value and found.reason:
        said.append(found.reason)
    elif row.value and row.bounded:
        falling = f", still falling at {count(found.replays or 1, 'replay')}" * bool(found.falling)
        said.append(f"{row.value.kind.replace('_', ' ')} on {found.name}{falling}")
    said += [f"match_steps chose {entry.tuned}"] * bool(entry.tuned)
    return said + [f"mean of {count(len(entry.by_seed), 'seed')}"] * (len(entry.by_seed) > 1)


def verdict_text(difference: Difference | None, with_amount: bool = False) -> str:
    if difference is None:
        return ""
    if difference.identical:
        return "same on each sequence"
    if difference.extrapolated:
        return f"probably {difference.verdict}†"
    amount = difference.amount
    if not (with_amount and difference.sign > 0 and amount and math.isfinite(amount.value)):
        return difference.verdict
    return f"worse by {show(amount if amount.value > 0 else negated(amount))}"


def _amount(difference: Difference | None) -> str:
    return show(difference.amount) if difference else ""


def _floor(row: Row) -> str:
    found = row.objective
    if not (found.assured and found.hoped and row.bounded) or found.higher_is_better:
        return ""
    return show(found.hoped.quantity).removeprefix("≥ ") + "†" * found.hoped.is_extrapolated


def _against(cheaper: Difference | None, wide: bool) -> str:
    if cheaper is None or cheaper.sign <= 0:
        return ""
    return f"{verdict_text(cheaper)} than {f'{cheaper.other.name}, which costs less' if wide else 'a cheaper run'}"


def _beside(entries: Sequence[Entry], metric: str, wide: bool) -> list[str]:
    """The other columns of values. A judge's perplexity always comes with the entropy."""
    scores = dict.fromkeys(name for entry in entries for name in task_scores(entry.result) if "data_" not in name)
    unranked = not any(entry.objective(metric).quantity or entry.get(metric) for entry in entries)
    names = list(scores) if wide or unranked else [JUDGE, ENTROPY] * (metric == JUDGE)
    if scores and (wide or not names) and (error := wording.error_beside(entries)):
        names.append(error)
    return [name for name in dict.fromkeys(names) if name != metric]


def _data_row(entries: Sequence[Entry], columns: list[str]) -> list[dict[str, str]]:
    cells = {name: show(next(filter(None, (each.get(f"data_{name}") for each in entries)), None)) for name in columns}
    return [cells | {"run": "(the data)"}] if any(cells.values()) else []


def _caption(rankings: Sequence[Ranking], rows: list[dict[str, str]], beside: list[str]) -> Iterator[str]:
    first = rankings[0].rows[0].objective
    if first.quantity:
        yield wording.meaning(first.name, first.higher_is_better)
    yield from (wording.meaning(name) for name in beside if name.endswith("_t1") or name == JUDGE)
    if (target := rankings[0].target) != rankings[0].rows[0].entry.brief_target:
        yield f"The target is {target}."
    yield from symbols(rows)
    gaps = [row.to_best for ranking in rankings for row in ranking.rows if row.to_best]
    if methods := Counter(gap.method for gap in gaps if gap.basis not in ("", "exact")):
        yield f"Differences with ± in this table: {'; '.join(name for name, _ in methods.most_common(4))}."
        yield "A verdict is a test at 5%, corrected for the number of pairs at its cost."
    if any(gap.amount and gap.metric.startswith("bound") for gap in gaps):
        yield "Between two runs marked *, a difference without ≤ or ≥ is that of their bounds."
    yield from dict.fromkeys([*ranking_caveats(rankings), *[FORECAST] * any("†" in row["floor"] for row in rows)])


def lone_tables(rankings: Sequence[Ranking]) -> list[Table]:
    lone = [each[0] for each in contests_of(rankings) if is_lone(each)]
    rows = [
        {
            "target": wording.setting([row.entry]),
            "run": run_name(row, ranking),
            ranking.criterion.cost: show(row.entry.cost(ranking.criterion.cost)),
            "metric": ranking.metric if row.value else "",
            "value": value_text(row.entry, ranking.criterion.rank_by),
        }
        | {name: value_text(row.entry, name) * (ranking.metric == JUDGE) for name in (ENTROPY, f"data_{JUDGE}")}
        | {f"data_{ENTROPY}": value_text(row.entry, f"data_{ENTROPY}") * (ranking.metric == JUDGE)}
        | {"note": "; ".join(notes(row, in_full=False))}
        for ranking in lone
        for row in ranking.rows
    ]
    if len(rows) < 2:
        return []
    objectives = (ranking.rows[0].objective for ranking in lone if ranking.rows[0].value)
    caption = ["Each of these runs is alone on its target, so they are not ranked against each other."]
    caption += dict.fromkeys(wording.meaning(each.name, each.higher_is_better) for each in objectives)
    return [table_of("Runs without a rival", rows, set(rows[0]) - set(_TEXT), caption + symbols(rows))]
