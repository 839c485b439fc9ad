"""The runs that nothing as cheap beats."""

import math
from collections.abc import Iterable

from harness.compare.differences import Difference, compare
from harness.compare.pooling import same
from harness.compare.ranking import Ranking, Row


def pareto_front(points: Iterable[tuple[float, float]]) -> list[tuple[float, float]]:
    """Of pairs of a cost and a loss, by rising cost."""
    front: list[tuple[float, float]] = []
    for cost, loss in sorted(points):
        lowest = front[-1][1] if front else math.inf
        if loss < lowest and not same(loss, lowest):
            front.append((cost, loss))
    return front


def against_cheaper(row: Row, cheaper: Iterable[Ranking]) -> Difference | None:
    """The row less the best run of the cheaper rankings: whether its extra cost bought anything."""
    leaders = [(ranking.rows[0], ranking) for ranking in cheaper if ranking.ranked]
    if not leaders or row.value is None:
        return None
    leader, ranking = min(leaders, key=lambda each: each[0].objective.loss)
    return compare(row.entry, leader.entry, ranking.criterion.rank_by, sum(len(each.rows) for _, each in leaders))
