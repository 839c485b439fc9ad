"""An information profile, with its uncertainty and where it came from, and its stored form."""

import json
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np

from harness.common.errors import HarnessError
from harness.common.files import write_atomically
from harness.results.quantity import Quantity, combine_errors
from harness.results.result import read_json, strict

FORMAT = 1
SCHEDULE_FILE = "schedule.json"
_INTERPOLATED = "interpolated between measured levels, for which the error allows only roughly"


@dataclass(frozen=True)
class Profile:
    """f(i) = E[log pi(x_j | i random other positions)], for i = 0..N-1."""

    values: np.ndarray
    method: str = "exact"
    of: Literal["target", "denoiser", "file"] = "target"
    """A denoiser's profile, or a stored one, stands in for the target's, and gives no true e_fact or D."""
    replicates: np.ndarray | None = None
    """[R, N] independent, unsmoothed estimates; None if the profile is exact."""
    smoothed: np.ndarray | None = None
    """The smoothed profile, which schedules are fitted on if there is one."""
    fitted_on: frozenset[int] = frozenset()
    """Digests of the file records behind it, which must not be scored with a schedule fitted on it."""
    info: dict[str, Any] = field(default_factory=dict)

    def measure(self, linear: Callable[[np.ndarray], float]) -> Quantity:
        """A linear function of the profile, such as D or Lemma 6's error, with its standard error.

        It uses the unsmoothed replicates, so smoothing never biases a reported number.
        """
        if self.replicates is None:
            return Quantity.divergence(linear(self.values))
        return self.summarise(np.array([[linear(row) for row in rows] for rows in self.grids()]))

    @property
    def is_interpolated(self) -> bool:
        return len(self.info.get("levels", self.values)) < len(self.values)

    def grids(self) -> np.ndarray:
        """[G, R, N] the replicates; and, if they are interpolated, other ways to fill in between the levels."""
        rows, length = self.values[None] if self.replicates is None else self.replicates, len(self.values)
        if not self.is_interpolated:
            return rows[None]
        if self.of == "target":
            # pi's profile never falls but can jump, just after one level or just before the next.
            levels, index = np.array(self.info["levels"]), np.arange(length)
            after, before = np.searchsorted(levels, index), np.searchsorted(levels, index, "right") - 1
            return np.array([rows, rows[:, levels[after]], rows[:, levels[before]]])
        levels = np.unique([*self.info["levels"][::2], length - 1])
        return np.array([rows, [stretch(row[levels], levels, length, length) for row in rows]])

    def summarise(self, values: np.ndarray, note: str = "") -> Quantity:
        """The mean of [G, R] values on the `grids`. The gap between the grids stands for the interpolation's error."""
        if self.replicates is None:
            return Quantity.divergence(values[0, 0])
        mean = Quantity.mean(values[0], note=note)
        if not self.is_interpolated:
            return mean
        stderr = combine_errors(mean.stderr, float(np.abs(values.mean(1) - mean.value).max()))
        return Quantity(mean.value, stderr, "estimate", "; ".join(filter(None, [note, _INTERPOLATED])), mean.dof)

    def for_fitting(self, length: int | None = None) -> np.ndarray:
        """The values to fit a schedule on, read at the same fractions if `length` is another length."""
        values = self.values if self.smoothed is None else self.smoothed
        return (
            values
            if length in (None, len(values))
            else stretch(values, np.arange(len(values)), len(values), length or 0)
        )

    def describe(self) -> dict[str, Any]:
        """The `profile_info` of a result."""
        kind = "exact" if self.replicates is None else "estimate"
        return {
            "method": self.method,
            "of": self.of,
            "kind": kind,
            **self.info,
            "fitted_on": record_names(self.fitted_on),
        }

    def save(self, path: Path, sizes: list[int] | None = None) -> None:
        stored = {"format": FORMAT, "sizes": sizes, "profile_info": self.describe(), "profile": self.values}
        stored |= {"smoothed": self.smoothed, "replicates": self.replicates}
        write_atomically(path, json.dumps(strict(stored), allow_nan=False) + "\n")

    @classmethod
    def load(cls, path: Path) -> "Profile":
        stored = read_json(path, FORMAT, "schedule or profile")
        try:
            info = dict(stored["profile_info"])
            method, of, fitted_on = info.pop("method"), info.pop("of"), _records(info)
            del info["kind"], info["fitted_on"]
            values, replicates, smoothed = (
                None if stored[key] is None else np.array(stored[key], dtype=np.float64)
                for key in ("profile", "replicates", "smoothed")
            )
            if values is None or values.ndim != 1 or not np.isfinite(values).all():
                raise ValueError("bad values")
        except (KeyError, TypeError, ValueError):
            raise HarnessError(
                f"{path} holds no whole profile. `mdm-harness profile` writes one as {SCHEDULE_FILE}."
            ) from None
        return cls(values, method, of, replicates, smoothed, fitted_on, info)


def load_sizes(path: Path) -> tuple[list[int], frozenset[int]]:
    """The sizes in a schedule.json or result.json, and the records that they were fitted on."""
    stored = read_json(path, FORMAT, "schedule or profile")
    sizes = stored.get("sizes")
    if not isinstance(sizes, list) or not sizes or not all(type(size) is int and size > 0 for size in sizes):
        raise HarnessError(f'{path} has no "sizes" list of positive integers. `mdm-harness profile` writes one.')
    return sizes, _records(stored.get("profile_info") or {}) | _records(stored.get("details") or {})


def stretch(values: np.ndarray, levels: np.ndarray, length: int, new_length: int) -> np.ndarray:
    """A profile known at `levels` of `length`, interpolated at every level of `new_length`. The ends meet."""
    return np.interp(np.linspace(0, length - 1, new_length), levels, values)


def record_names(digests: frozenset[int]) -> list[str]:
    """As text, since JSON readers round large integers."""
    return [f"{record:x}" for record in sorted(digests)]


def _records(info: dict[str, Any]) -> frozenset[int]:
    return frozenset(int(record, 16) for record in info.get("fitted_on", []))
