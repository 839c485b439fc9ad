"""Numbers as text, with as many digits as their standard error supports."""

import math
from collections.abc import Sequence
from dataclasses import replace

from harness.results.quantity import Kind, Quantity
from harness.results.result import Bound

DUST = 1e-12
"""Anything smaller is rounding error."""
_SIGNS = {"upper_bound": "≤ ", "lower_bound": "≥ "}


def number(value: float) -> str:
    """Four significant digits, or four decimals if those are more."""
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if abs(value) < DUST:
        return "0"
    if not 0.1 <= abs(value) < 1e9:
        return f"{value:#.4g}"
    return str(round(value)) if abs(value - round(value)) < 1e-9 else f"{value:.4f}"


def with_error(value: float, stderr: float | None) -> str:
    """The error to two significant digits and the value to the same place. "± ?" is an unknown error."""
    if math.isinf(value):
        return number(value)
    if stderr is None or not math.isfinite(stderr):
        return f"{number(value)} ± ?"
    if stderr < DUST:
        return f"{number(value)} ± 0"
    places = 1 - int(f"{stderr:.1e}".split("e")[1])
    if places > 6 and abs(value) < 1e-3:
        power = int(f"{max(abs(value), stderr):e}".split("e")[1])
        return " ± ".join(f"{each / 10**power:.{places + power}f}e{power}" for each in (value, stderr))
    return " ± ".join(f"{round(each, places) + 0.0:.{max(places, 0)}f}" for each in (value, stderr))


def show(quantity: Quantity | None) -> str:
    """Such as `0.3064`, `0.31 ± 0.12` or `≤ 157 ± 11`."""
    if quantity is None:
        return ""
    certain = quantity.kind != "estimate" and quantity.stderr == 0
    digits = number(quantity.value) if certain else with_error(quantity.value, quantity.stderr)
    return _SIGNS.get(quantity.kind, "") + digits


def is_bound(quantity: Quantity) -> bool:
    return quantity.kind in _SIGNS


def negated(quantity: Quantity) -> Quantity:
    """An upper bound becomes a lower one."""
    flipped: dict[Kind, Kind] = {"upper_bound": "lower_bound", "lower_bound": "upper_bound"}
    return replace(quantity.scaled(-1), kind=flipped.get(quantity.kind, quantity.kind))


def limit_of(bound: Bound) -> Quantity | None:
    """The right-hand side of an inequality that applies, as a bound on its left-hand side."""
    if not bound.applies or bound.value is None:
        return None
    return Quantity(bound.value, bound.stderr, "upper_bound" if bound.side == "upper" else "lower_bound")


def listed(names: Sequence[str], most: int = 3) -> str:
    """Such as "a, b and c", or "a, b and 5 others"."""
    shown = list(names) if len(names) <= most else [*names[: most - 1], f"{len(names) - most + 1} others"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def count(how_many: int, noun: str) -> str:
    return f"{how_many:,} {noun}{'' if how_many == 1 else 's'}"
