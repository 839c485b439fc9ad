"""A number that says what it is."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

Kind = Literal["exact", "estimate", "upper_bound", "lower_bound"]


@dataclass(frozen=True)
class Quantity:
    value: float
    stderr: float | None = 0.0
    """0 for an exact value; None where one sample leaves it unknown."""
    kind: Kind = "exact"
    note: str = ""

    @classmethod
    def exact(cls, value: float, note: str = "") -> "Quantity":
        return cls(float(value), 0.0, "exact", note)

    @classmethod
    def divergence(cls, value: float, note: str = "") -> "Quantity":
        """An exact value that cannot be negative, with the rounding dust around 0 removed."""
        return cls.exact(0.0 if -1e-9 < value < 1e-13 else value, note)

    @classmethod
    def mean(cls, values: np.ndarray, kind: Kind = "estimate", note: str = "") -> "Quantity":
        """The mean of independent `values`, with its standard error."""
        if np.isposinf(values).any():
            # One sequence of positive probability proves the expectation infinite.
            return cls(math.inf, 0.0, "exact" if kind == "estimate" else kind, note)
        if len(values) < 2:
            return cls(float(values.mean()), None, kind, note)
        if kind == "estimate" and np.ptp(values) == 0 and not note:
            note = f"all {len(values)} samples gave this value; rarer outcomes may be unseen"
        return cls(float(values.mean()), float(values.std(ddof=1) / math.sqrt(len(values))), kind, note)

    @classmethod
    def ratio(cls, totals: np.ndarray, counts: np.ndarray, kind: Kind = "estimate") -> "Quantity":
        """sum(totals) / sum(counts), with the delta method's standard error."""
        if np.isposinf(totals).any():
            return cls.mean(totals, kind)
        value = float(totals.sum() / counts.sum())
        return cls(value, cls.mean((totals - value * counts) / counts.mean()).stderr, kind)

    def scaled(self, factor: float) -> "Quantity":
        return Quantity(self.value * factor, self.stderr and self.stderr * factor, self.kind, self.note)


def combine_errors(*errors: float | None) -> float | None:
    """The standard error of a sum of independent terms."""
    known = [error for error in errors if error is not None]
    return math.hypot(*known) if len(known) == len(errors) else None
