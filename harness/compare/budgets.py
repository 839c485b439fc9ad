"""Filing entries under what they cost, so that each competes with those that cost the same."""

import math
from collections.abc import Sequence

from harness.compare.entries import Entry
from harness.compare.pooling import same

_LEAST_SHARE, _LEAST_SHARE_OF_SECONDS = 0.75, 0.6
"""A run that uses less of a budget than this would be wronged by a place under it."""
_STANDARD_ERRORS = 3


def budgets_of(entries: Sequence[Entry], unit: str) -> dict[Entry, float | None]:
    """None where the cost is unknown.

    A run that was held to `steps` calls is filed under that. Any other joins the smallest budget that it fits and
    nearly fills, or else opens one at its own cost, rounded up.
    """
    budgets: dict[Entry, float | None] = {entry: _held_to(entry, unit) for entry in entries}
    share = _LEAST_SHARE_OF_SECONDS if unit == "seconds" else _LEAST_SHARE
    opened = {budget for budget in budgets.values() if budget is not None}
    costs = {entry: found.value for entry in entries if budgets[entry] is None and (found := entry.cost(unit))}
    for cost in sorted(costs.values(), reverse=True):
        if not any(share * budget <= cost <= budget + 1e-9 for budget in opened):
            opened.add(_round_up(cost, unit))
    return budgets | {entry: min(each for each in opened if cost <= each + 1e-9) for entry, cost in costs.items()}


def _held_to(entry: Entry, unit: str) -> int | None:
    calls, cost = entry.cost("calls"), entry.cost(unit)
    if entry.steps is None or unit not in ("calls", "rounds"):
        return None
    if calls is None or cost is None:
        return entry.steps
    # A tuned planner's mean calls are estimated, and may pass the budget by chance.
    slack = _STANDARD_ERRORS * (cost.stderr or 0.0) if entry.tuned else 0.0
    fits = cost.value <= entry.steps + min(slack, 0.05 * entry.steps) + 1e-9
    return entry.steps if fits and same(cost.value, calls.value) else None


def _round_up(cost: float, unit: str) -> float:
    if unit != "seconds" or cost <= 0:
        return math.ceil(cost - 1e-9)
    digit = 10.0 ** (math.floor(math.log10(cost)) - 1)
    return float(f"{math.ceil(cost / digit) * digit:.2g}")
