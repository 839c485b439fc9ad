"""The per-sequence terms behind a metric, which paired differences are made of."""

import math

import numpy as np

from harness.results.quantity import Kind, Quantity
from harness.results.result import Result

ADJUSTED = "_adjusted"
"""`per_sample[name]` holds each sequence's own value. `name + ADJUSTED` has the same expectation and less noise."""


def put_mean(
    result: Result, name: str, terms: np.ndarray, kind: Kind = "estimate", note: str = "", reach: float | None = None
) -> None:
    """Set a metric to the mean of `terms`, and keep them if they are not the plain values of that name."""
    result.metrics[name] = Quantity.mean(terms, kind, note, reach)
    result.per_sample.pop(name + ADJUSTED, None)
    if np.isfinite(terms).all() and not np.allclose(terms, result.per_sample[name], rtol=0, atol=1e-12):
        result.per_sample[name + ADJUSTED] = terms


def scores_of(result: Result, name: str, quantity: Quantity | None = None) -> np.ndarray | None:
    """The terms whose mean is the metric, in the order of `per_sample["id"]`. An exact value has none."""
    quantity = quantity or result.metrics.get(name)
    terms = result.per_sample.get(name + ADJUSTED, result.per_sample.get(name))
    if quantity is None or terms is None or quantity.kind == "exact" or "id" not in result.per_sample:
        return None
    agrees = np.isfinite(terms).all() and math.isclose(terms.mean(), quantity.value, rel_tol=1e-11, abs_tol=1e-9)
    return terms if agrees else None
