"""One interval for a run's true error, from all that its result holds."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from harness.results.quantity import LEVEL, Quantity
from harness.results.result import Result
from harness.results.scores import scores_of

FLOOR = "floor"
"""The key of the extrapolated floor, in `details["replays"]` and in `per_sample`."""


@dataclass(frozen=True)
class End:
    quantity: Quantity
    scores: np.ndarray | None = None
    """Each sequence's term, if the quantity is their mean."""
    source: str = "none"
    """The metric that it comes from, "extrapolated", or "none" if nothing is known on this side."""


@dataclass(frozen=True)
class TrueError:
    """KL(pi, p_alg), or E[-log p_alg(x)] where pi is unknown, lies between `low` and `high`, but for their errors."""

    metric: Literal["kl", "nll"]
    low: End
    high: End
    ids: np.ndarray | None = None
    """The sequences behind `scores`."""
    replays: int | None = None
    """How many replays `high` averages, if it is such a bound."""
    falling: bool | None = False
    """Whether more replays would lower `high` noticeably. One replay cannot tell."""
    why_infinite: str = ""

    @property
    def is_point(self) -> bool:
        """Whether the error itself is known or estimated, and not just bracketed."""
        return self.low is self.high

    def interval(self, level: float = LEVEL) -> tuple[float, float]:
        low, high = self.low.quantity.interval(level)[0], self.high.quantity.interval(level)[1]
        return (max(low, 0.0), max(high, 0.0)) if self.metric == "kl" else (low, high)

    def describe(self) -> dict[str, Any]:
        """`details["true_error"]`, for scripts. It is never read back."""
        return {
            "metric": self.metric,
            "low": self.low.quantity.value,
            "high": self.high.quantity.value,
            "low_from": self.low.source,
            "high_from": self.high.source,
            "interval": list(self.interval()),
            "replays": self.replays,
            "falling": self.falling,
        }


def true_error(result: Result) -> TrueError | None:
    """None if the run says nothing of it. Results of every release will do."""
    metrics, ids = result.metrics, result.per_sample.get("id")
    metric: Literal["kl", "nll"] = "kl" if metrics.keys() & {"kl", "kl_joint", "kl_lower"} else "nll"
    if metric == "nll" and not metrics.keys() & {"nll", "nll_marginal"}:
        return None
    if metric in metrics and metrics[metric].kind in ("exact", "estimate"):
        point = _end(result, metric)
        return TrueError(metric, point, point, ids, why_infinite=_why_infinite(result, metric, point.quantity))
    high = _ceiling(result, metric)
    replays = result.details.get("replays", {})
    return TrueError(
        metric,
        _floor(result, metric, high),
        high,
        ids,
        replays.get("count"),
        replays.get("falling", False if high.source == "none" else None),
        "" if high.source == "none" else _why_infinite(result, metric, high.quantity),
    )


def _ceiling(result: Result, metric: str) -> End:
    # The first is never the looser in expectation. Taking whichever came out lower would bias the bound.
    for name in ("kl", "kl_joint") if metric == "kl" else ("nll_marginal", "nll"):
        if name in result.metrics:
            end = _end(result, name)
            return replace(end, quantity=replace(end.quantity, kind="upper_bound"))
    return End(Quantity(math.inf, 0.0, "upper_bound"))


def _floor(result: Result, metric: str, high: End) -> End:
    # A density can exceed 1, but every target whose law is unknown is discrete.
    floors = [End(Quantity(0.0, 0.0, "lower_bound"))]
    if metric == "kl" and "kl_lower" in result.metrics:
        floors.append(_end(result, "kl_lower"))
    if (stored := result.details.get("replays", {}).get(FLOOR)) and math.isfinite(high.quantity.value):
        floor = Quantity(**stored)
        floors.append(End(floor, scores_of(result, FLOOR, floor), "extrapolated"))
    best = max(floors, key=lambda end: end.quantity.interval()[0])
    if best.quantity.value > high.quantity.value:  # Only noise puts them this way round.
        return End(replace(best.quantity, value=high.quantity.value), None, best.source)
    return best


def _end(result: Result, name: str) -> End:
    quantity = result.metrics[name]
    scores = scores_of(result, name, quantity)
    if scores is not None and quantity.dof is None:
        # The first release stored neither degrees of freedom nor an error for samples that all agree.
        quantity = Quantity.mean(scores, quantity.kind, quantity.note)
    return End(quantity, scores, name)


def _why_infinite(result: Result, metric: str, high: Quantity) -> str:
    if math.isfinite(high.value):
        return ""
    tokens = result.config.get("tokens") or {}
    if tokens.get("temperature") == 0 or tokens.get("top_k") == 1:
        cause = "greedy decoding gives every token but the likeliest probability 0"
    elif tokens.get("top_k") or tokens.get("top_p") not in (None, 1):
        cause = "tokens.top_k or tokens.top_p gives some true tokens probability 0"
    else:
        cause = "the sampler gives some true tokens probability 0"
    what = metric if high.kind == "exact" else f"the bound on {metric}"
    return f"{what} is infinite, since {cause}. Compare such runs by task scores, with estimator=generate."
