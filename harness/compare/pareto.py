"""The runs that nothing as cheap beats."""

import math
from collections.abc import Iterable, Sequence

from harness.compare.differences import Difference, compare
from harness.compare.pooling import same
from harness.compare.ranking import Ranking, contests_of


def pareto_front(points: Iterable[tuple[float, float]]) -> list[tuple[float, float]]:
    """Of pairs of a cost and a loss, by rising cost."""
    front: list[tuple[float, float]] = []
    for cost, loss in sorted(points):
        lowest = front[-1][1] if front else math.inf
        if loss < lowest and not same(loss, lowest):
            front.append((cost, loss))
    return front


def outdone(rankings: Sequence[Ranking]) -> list[Ranking]:
    """Those whose first run is clearly worse than one that costs less."""
    found = ((each, against_cheaper(each, contest)) for contest in contests_of(rankings) for each in contest)
    return [ranking for ranking, cheaper in found if cheaper and cheaper.sign > 0 and not cheaper.extrapolated]


def against_cheaper(ranking: Ranking, contest: Sequence[Ranking]) -> Difference | None:
    """The first row less the best run at any lower cost: whether the extra cost bought anything."""
    cheaper = [each for each in contest[: contest.index(ranking)] if each.ranked]
    if not cheaper or ranking.budget is None or ranking.rows[0].value is None:
        return None
    leader = min((each.rows[0] for each in cheaper), key=lambda row: round(row.objective.loss, 9))
    rivals = len(ranking.rows) * sum(len(each.rows) for each in cheaper)
    return compare(ranking.rows[0].entry, leader.entry, ranking.criterion.rank_by, rivals)
