"""A number that says what it is."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

Kind = Literal["exact", "estimate", "upper_bound", "lower_bound"]
LEVEL = 0.95
UNSEEN = "the error allows for rarer outcomes"


@dataclass(frozen=True)
class Quantity:
    value: float
    stderr: float | None = 0.0
    """0 for an exact value; None where one sample leaves it unknown."""
    kind: Kind = "exact"
    note: str = ""
    dof: float | None = field(default=None, compare=False)
    """The degrees of freedom of `stderr`; None if it is taken as known."""
    skew: float = field(default=0.0, compare=False)
    """The skewness of the estimate itself: that of its terms, over the root of their number."""

    @classmethod
    def exact(cls, value: float, note: str = "") -> "Quantity":
        return cls(float(value), 0.0, "exact", note)

    @classmethod
    def divergence(cls, value: float, note: str = "") -> "Quantity":
        """An exact value that cannot be negative, with the rounding dust around 0 removed."""
        return cls.exact(0.0 if -1e-9 < value < 1e-13 else value, note)

    @classmethod
    def mean(
        cls, values: np.ndarray, kind: Kind = "estimate", note: str = "", reach: float | None = None
    ) -> "Quantity":
        """The mean of independent `values`, with its standard error.

        If all n are equal, an outcome of probability 3/n could still have been missed. Two standard errors then
        allow for one that differs by `reach`: by default the value's own size, and at least 1.
        """
        if np.isposinf(values).any():
            # One sequence of positive probability proves the expectation infinite.
            return cls(math.inf, 0.0, "exact" if kind == "estimate" else kind, note)
        count, mean = len(values), float(values.mean())
        if count < 2:
            return cls(mean, None, kind, note)
        if is_constant(values):
            note = "; ".join(filter(None, [note, f"all {count} samples gave this value"]))
            return cls(mean, 0.0, kind, note, count - 1).allowing_for_unseen(reach or max(abs(mean), 1.0))
        spread = float(values.std(ddof=1))
        skew = float((((values - mean) / spread) ** 3).mean()) / math.sqrt(count)
        return cls(mean, spread / math.sqrt(count), kind, note, count - 1, skew)

    @classmethod
    def ratio(cls, totals: np.ndarray, counts: np.ndarray, kind: Kind = "estimate") -> "Quantity":
        """sum(totals) / sum(counts), with the delta method's standard error."""
        if np.isposinf(totals).any():
            return cls.mean(totals, kind)
        value = float(totals.sum() / counts.sum())
        return replace(cls.mean(value + (totals - value * counts) / counts.mean(), kind), value=value)

    def allowing_for_unseen(self, reach: float = 1.0) -> "Quantity":
        """A mean of n terms, whose two standard errors allow for an outcome of probability 3/n that differs by `reach`.

        Random orders and positions spread the terms even if no rare sequence was drawn, so a spread proves nothing.
        """
        if self.stderr is None or self.dof is None or self.stderr >= (least := 1.5 * reach / (self.dof + 1)):
            return self
        return replace(self, stderr=least, note="; ".join(filter(None, [self.note, UNSEEN])), skew=0.0)

    def to_dict(self) -> dict[str, Any]:
        """The stored form. Only a sampled value has `dof` and `skew`."""
        stored = {"value": self.value, "stderr": self.stderr, "kind": self.kind, "note": self.note}
        return stored if self.dof is None else stored | {"dof": self.dof, "skew": self.skew}

    def scaled(self, factor: float) -> "Quantity":
        stderr = self.stderr and self.stderr * abs(factor)
        return replace(self, value=self.value * factor, stderr=stderr, skew=self.skew if factor >= 0 else -self.skew)

    def interval(self, level: float = LEVEL) -> tuple[float, float]:
        """A confidence interval for the value, or for the bound: Student's t, longer on the side of a long tail."""
        from scipy.special import stdtrit

        if self.stderr is None:
            return -math.inf, math.inf
        if self.stderr == 0 or math.isinf(self.value):
            return self.value, self.value
        short = float(stdtrit(self.dof or math.inf, (1 + level) / 2))
        long = _skewed(short, abs(self.skew))
        below, above = (short, long) if self.skew > 0 else (long, short)
        return self.value - below * self.stderr, self.value + above * self.stderr


def _skewed(quantile: float, skew: float) -> float:
    """Hall's (1992) cubic transformation of the t statistic, inverted on the side that it lengthens."""
    if skew < 1e-6:
        return quantile
    return max(quantile, 3 * (1 - math.cbrt(1 - skew * (quantile + skew / 6))) / skew)


def is_constant(values: np.ndarray) -> bool:
    """Whether finite `values` differ only by rounding."""
    return bool(np.ptp(values) <= 1e-11 * max(1.0, float(np.abs(values).max())))


def combine_errors(*errors: float | None) -> float | None:
    """The standard error of a sum of independent terms."""
    known = [error for error in errors if error is not None]
    return math.hypot(*known) if len(known) == len(errors) else None


def difference(first: Quantity, second: Quantity) -> Quantity:
    """`first` less an independent `second`, with Welch's degrees of freedom."""
    value, stderr = first.value - second.value, combine_errors(first.stderr, second.stderr)
    if not stderr:
        return Quantity(value, stderr, "estimate" if stderr is None else "exact")
    ours, theirs = (first.stderr or 0.0) / stderr, (second.stderr or 0.0) / stderr
    inverse = ours**4 / (first.dof or math.inf) + theirs**4 / (second.dof or math.inf)
    skew = first.skew * ours**3 - second.skew * theirs**3
    return Quantity(value, stderr, "estimate", "", 1 / inverse if inverse else None, skew)
