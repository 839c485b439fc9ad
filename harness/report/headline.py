"""The answer of a sweep, in a sentence."""

import math
from collections import Counter
from collections.abc import Sequence

from harness.compare.differences import Difference
from harness.compare.entries import Entry
from harness.compare.labels import grouped
from harness.compare.pareto import against_cheaper
from harness.compare.ranking import Ranking, Row, contests_of
from harness.compare.variants import Variant
from harness.report import wording
from harness.report.wording import budget_text, in_sentence, reading, value_text
from harness.results.notation import count, listed, show

_MOST_SENTENCES = 3


def conclusions(rankings: Sequence[Ranking], variants: Sequence[Sequence[Variant]] = ()) -> list[str]:
    """A sentence for each target and metric; or, if those are many, one for them all."""
    if len(variants) == 1 and len(variants[0]) == sum(len(ranking.rows) for ranking in rankings):
        return [_variant_conclusion(variants[0])]
    contests = contests_of(rankings)
    return [conclusion(each) for each in contests] if len(contests) <= _MOST_SENTENCES else [_overall(rankings)]


def conclusion(rankings: Sequence[Ranking]) -> str:
    """Of the rankings of one target by one metric."""
    where = wording.setting([row.entry for ranking in rankings for row in ranking.rows])
    ranked = [ranking for ranking in rankings if ranking.ranked]
    if not ranked:
        found = rankings[0].rows[0].objective
        cause = f"{found.name} is infinite" if math.isinf(found.value) else found.reason or "there are only floors"
        if rankings[0].budget is None:
            cause = f"{rankings[0].criterion.cost} were not recorded"
        return f"On {where}, no run can be ranked: {cause.rstrip('.')}."
    contests = _well_attended(ranked)
    if len(contests) == 1:
        cheaper = against_cheaper(contests[0], rankings)
        aside = ""
        if cheaper and _is_no_gain(cheaper):
            aside = (
                f"; but {in_sentence(cheaper.other.name)} is {'better' if cheaper.sign else 'as good'}, and costs less"
            )
        return f"On {where} at {budget_text(contests[0])}, {_winner(contests[0])}{aside}."
    if contests:
        return f"On {where}, {_winners(contests, rankings)}."
    ends = [ranked[0], ranked[-1]][: len(ranked)]
    readings = [f"{_name(each.rows[0], each)} has {reading(*_first(each))} at {budget_text(each)}" for each in ends]
    return f"On {where}, {', and '.join(readings)}."


def _well_attended(rankings: Sequence[Ranking]) -> list[Ranking]:
    """A cost that only a few self-paced runs happen to share is no part of the answer."""
    most = max(len(ranking.rows) for ranking in rankings)
    return [ranking for ranking in rankings if len(ranking.rows) > max(1, most / 2)]


def _variant_conclusion(group: Sequence[Variant]) -> str:
    parts = []
    for each in group[1:]:
        assert each.loss is not None
        loss, said = each.loss, "has no value to compare"
        if loss.amount:
            said = f"changes {loss.metric.replace('bound', 'the bound')} by {show(loss.amount)}"
        time = f", in {each.seconds[0] / each.seconds[1]:.2g} times the time" if each.seconds else ""
        parts.append(f"{each.options} {said}{time}")
    return f"On {group[0].entry.brief_target}, against {group[0].options}, {'; '.join(parts)}."


def _name(row: Row, ranking: Ranking) -> str:
    return in_sentence(wording.run_name(row, ranking))


def _first(ranking: Ranking) -> tuple[Entry, str | None]:
    return ranking.rows[0].entry, ranking.criterion.rank_by


def _rivals(ranking: Ranking) -> list[Row]:
    """The rows that the first has not been shown to beat."""
    unsettled = (row for row in ranking.rows[1:] if row.rank is None and row.to_best and row.to_best.sign <= 0)
    return [row for row in ranking.ranked[1:] if row.rank == 1] + [
        row for row in unsettled if row.value and math.isfinite(row.value.value)
    ]


def _winner(ranking: Ranking) -> str:
    best, rivals = ranking.rows[0], _rivals(ranking)
    name, value = _name(best, ranking), reading(*_first(ranking))
    others = [_name(row, ranking) for row in rivals]
    if rivals and all(row.to_best and row.to_best.verdict == "equal" for row in rivals):
        return f"{listed([name, *others])} are equally best, with {value}"
    if rivals:
        return f"{name} leads with {value}, but {listed(others)} may be as good"
    if len(ranking.ranked) == 1:
        return f"{name} has {value}, and is the only run that can be ranked"
    second = ranking.rows[1]
    against = f"{value_text(second.entry, ranking.criterion.rank_by)} for {_name(second, ranking)}"
    sure = not any(row.to_best and row.to_best.extrapolated for row in ranking.rows)
    return f"{name} is {'' if sure else 'probably '}best: {value}, against {against}"


def _is_no_gain(cheaper: Difference) -> bool:
    return cheaper.sign > 0 or cheaper.verdict == "equal" or cheaper.identical


def _winners(contests: Sequence[Ranking], rankings: Sequence[Ranking]) -> str:
    def leaders(ranking: Ranking) -> list[str]:
        """A cheaper run counts too."""
        entries = [row.entry for row in (ranking.rows[0], *_rivals(ranking))]
        cheaper, rank_by = against_cheaper(ranking, rankings), ranking.criterion.rank_by
        if cheaper and _is_no_gain(cheaper):
            entries = [cheaper.other]
        elif cheaper and cheaper.other.objective(rank_by).loss < ranking.rows[0].objective.loss:
            entries.insert(0, cheaper.other)
        return list(dict.fromkeys(in_sentence(entry.name) for entry in entries))

    def claim(ranking: Ranking) -> str:
        names = leaders(ranking)
        return " or ".join(sorted(names)) if len(names) <= 2 else f"{names[0]} or one of {len(names) - 1} others"

    telling = [ranking for ranking in contests if any(row.rank != 1 for row in ranking.ranked)]
    if not telling:
        return f"no run is clearly better by {contests[0].metric} than another of the same cost"
    claims = grouped(telling, claim)
    # Of many changes of lead, the last matter most.
    claims = dict(list(claims.items())[-_MOST_SENTENCES:])
    is_whole = len(telling) == len(contests) or len(claims) == _MOST_SENTENCES
    parts, rest = [], "" if is_whole else "; no clear order at other costs"
    for said, group in claims.items():
        budgets = [budget_text(each).partition(" ")[0] for each in group[:-1]] + [budget_text(group[-1])]
        parts.append(f"{said} within {listed(budgets, len(budgets))}")
    return f"the best by {contests[0].metric} is {'; '.join(parts)}{rest}"


def _overall(rankings: Sequence[Ranking]) -> str:
    targets = count(len({ranking.target for ranking in rankings}), "target")
    contests = [each for group in contests_of(rankings) for each in _well_attended(group) if len(each.ranked) > 1]
    if not contests:
        values = sorted((each for each in rankings if each.ranked), key=lambda each: each.rows[0].objective.value)
        if len({each.metric for each in values}) != 1:
            return f"No run has a rival at its own target and cost, on {targets}."
        low, high = (f"{show(each.rows[0].value)} on {each.target}" for each in (values[0], values[-1]))
        return f"Over {targets}, {values[0].metric} runs from {low} to {high}."
    firsts = Counter(in_sentence(row.entry.name) for ranking in contests for row in ranking.rows if row.rank == 1)
    counts = [
        f"{listed(names)} in {times}"
        for times, names in grouped((name for name, _ in firsts.most_common()), firsts.__getitem__).items()
    ]
    return f"Of {len(contests)} contests on {targets}, first or possibly first: {'; '.join(counts[:3])}."
