"""What a run is judged by: an interval for its true error, or for any other metric."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from harness.common.errors import HarnessError, suggest
from harness.compare.criterion import ERROR, higher_is_better, parse_rank_by, task_scores
from harness.compare.pooling import Measure, Scores, measure_of, pool_measures, same
from harness.results.quantity import Quantity
from harness.results.result import Result
from harness.results.true_error import End, TrueError, true_error

_NO_ERROR = "no measure of error"
_OF_ONE_ORDER = ("nll", "nll_per_token", "perplexity")
"""They score one order of unmasking, and so only bound a random planner's likelihood."""


@dataclass(frozen=True)
class Objective:
    """The true value lies between `hoped` and `assured`, but for their sampling errors."""

    name: str
    assured: Measure | None = None
    """The worse end, which orders runs."""
    hoped: Measure | None = None
    """The better end. It is `assured` itself unless the value is only bracketed."""
    higher_is_better: bool = False
    scorer: str = ""
    """Scores of one name from two scorers are two metrics."""
    replays: int | None = None
    falling: bool | None = False
    """Whether more replays would lower the bound; None if one replay cannot tell."""
    reason: str = ""
    """Why the value is missing or infinite."""

    @property
    def is_point(self) -> bool:
        return self.assured is self.hoped

    @property
    def quantity(self) -> Quantity | None:
        """What to show: the assured end, or the other if nothing is assured."""
        end = self.assured or self.hoped
        return end.quantity if end else None

    @property
    def value(self) -> float:
        return self.assured.quantity.value if self.assured else math.nan

    @property
    def loss(self) -> float:
        """Lower is better."""
        return math.inf if math.isnan(self.value) else -self.value if self.higher_is_better else self.value


def objective(result: Result, rank_by: str | None = None) -> Objective:
    """By default the run's first task score that has a direction, or else its true error."""
    error = true_error(result)
    name, higher = parse_rank_by(rank_by or _own_metric(result, error))
    if name == ERROR or (error and name == error.metric and not higher):
        return _of_error(result, error) if error else Objective(ERROR, reason=_NO_ERROR)
    if (found := measure_of(result, name)) is None:
        return Objective(name, reason=result.unavailable.get(name) or f"it has no {name}")
    if higher is None and (higher := higher_is_better(result, name)) is None:
        return Objective(name, reason=f"{name} has no direction: use rank_by=max:{name} or rank_by=min:{name}")
    if name in _OF_ONE_ORDER and _is_random(result, error):
        found = replace(found, quantity=replace(found.quantity, kind="upper_bound"))
    scorer = task_scores(result).get(name, {}).get("scorer", "")
    low = None if found.quantity.kind == "upper_bound" else found
    high = None if found.quantity.kind == "lower_bound" else found
    reason = error.why_infinite if error and math.isinf(found.quantity.value) else ""
    return Objective(name, *((low, high) if higher else (high, low)), higher, scorer, reason=reason)


def check_rank_by(results: Sequence[Result], rank_by: str | None) -> None:
    """Refuse a `rank_by` that none of these runs can be ranked by."""
    found = [objective(result, rank_by) for result in results]
    if rank_by is None or not found or any(each.quantity for each in found):
        return
    name, known = found[0].name, {ERROR, *(name for result in results for name in result.metrics | result.timing)}
    if name in known or any(name in result.unavailable for result in results):
        raise HarnessError(f"Runs cannot be ranked by {name}: {found[0].reason.rstrip('.')}.")
    raise HarnessError(f"No run has the metric '{name}' that rank_by names. {suggest(name, known)}")


def pool_objectives(seeds: Sequence[Objective]) -> Objective:
    """Of one objective for each seed. An end that one of them lacks is unknown."""

    def pooled(ends: list[Measure | None]) -> Measure | None:
        return pool_measures([end for end in ends if end]) if all(ends) else None

    if len(seeds) == 1:
        return seeds[0]
    assured = pooled([each.assured for each in seeds])
    hoped = assured if all(each.is_point for each in seeds) else pooled([each.hoped for each in seeds])
    falling = next((each.falling for each in seeds if each.falling is not False), False)
    reason = max(each.reason for each in seeds)
    return replace(seeds[0], assured=assured, hoped=hoped, falling=falling, reason=reason)


def _own_metric(result: Result, error: TrueError | None) -> str:
    directed = [name for name, each in task_scores(result).items() if each.get("better")]
    # The last two serve an estimator that gives a part of the error, or scores of its own.
    fallbacks = [] if error else [name for name in ("e_fact", "accuracy") if name in result.metrics]
    return next(iter([*directed, *fallbacks]), ERROR)


def _is_random(result: Result, error: TrueError | None) -> bool:
    if error is None or "kl_joint" not in result.metrics:
        return False
    return not (error.is_point and same(error.high.quantity.value, result.metrics["kl_joint"].value))


def _of_error(result: Result, error: TrueError) -> Objective:
    def measure(end: End) -> Measure | None:
        if end.source == "none":
            return None
        if end.scores is None or error.ids is None:
            return Measure(end.quantity, source=end.source)
        return Measure(end.quantity, {result.config.get("seed"): Scores(error.ids, end.scores)}, end.source)

    high = measure(error.high)
    low = high if error.is_point else measure(error.low) or (None if high else measure_of(result, "kl_lower"))
    reason = error.why_infinite or ("" if high or low else _NO_ERROR)
    return Objective(error.metric, high, low, replays=error.replays, falling=error.falling, reason=reason)
