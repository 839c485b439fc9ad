"""What a profile says: the dependence in the target, and the best schedule."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from harness.profiling.estimate import smooth
from harness.results.profile import Profile
from harness.results.quantity import Quantity
from harness.results.result import Result
from harness.theory import profile as theory
from harness.theory.checks import Curve
from harness.theory.optimal import fewest_steps, optimal_errors, optimal_sizes
from harness.theory.scaling import predictions
from harness.theory.sizes import square_root_sizes, uniform_sizes

_FOLDS = 8
_LONGEST_CURVE = 256
Rule = Callable[[np.ndarray, int], list[int]]
RULES: dict[str, Rule] = {
    "uniform": lambda values, steps: uniform_sizes(len(values), steps),
    "data_driven": square_root_sizes,
    "optimal": optimal_sizes,
}
_HELD_OUT = "cross-validated: each sequence is scored with sizes fitted on others"


def analyse(profile: Profile, steps: int, tolerance: float | None) -> Result:
    values = profile.for_fitting()
    sizes = optimal_sizes(values, min(steps, len(values))) if tolerance is None else fewest_steps(values, tolerance)
    result = Result(command="profile", method=f"{profile.method} profile", sizes=sizes)
    result.profile, result.profile_info = profile.values.tolist(), profile.describe()
    scorer, steps = _Scorer(profile), len(sizes)
    errors = {name: scorer.errors(rule, steps) for name, rule in RULES.items()}
    measures = {
        "e_fact": profile.summarise(errors["optimal"], _HELD_OUT),
        "e_fact_uniform": profile.summarise(errors["uniform"]),
        "e_fact_data_driven": profile.summarise(errors["data_driven"], _HELD_OUT),
        "dependence": profile.measure(theory.dependence),
        "total_correlation": profile.measure(theory.total_correlation),
        "dual_total_correlation": profile.measure(theory.dual_total_correlation),
    }
    if profile.of == "target":
        result.metrics = measures | {"entropy": profile.measure(lambda row: -float(row.sum()))}
    else:
        result.metrics = {f"proxy_{name}": value for name, value in measures.items()}
        reason = "this is the denoiser's profile, not pi's; the same formula on it is given as proxy_"
        result.unavailable = {
            name: reason + name for name in ("e_fact", "dependence", "total_correlation", "dual_total_correlation")
        }
    if profile.of == "denoiser" and profile.method == "cross_entropy":
        for name, rule in (("predicted_nll", "optimal"), ("predicted_nll_uniform", "uniform")):
            result.metrics[name] = profile.summarise(errors[rule] + scorer.serial_nll, f"planner=random, {rule} sizes")
    if profile.of == "target" or profile.method == "cross_entropy":
        result.metrics["saving"] = profile.summarise(
            errors["uniform"] - errors["optimal"], "optimal against uniform sizes"
        )
    result.metrics["steps"] = Quantity.exact(steps)
    result.details = {
        "increments": theory.increments(profile.values).tolist(),
        "schedules": {name: rule(values, steps) for name, rule in RULES.items()},
        "by_steps": _by_steps(profile, scorer, steps),
        **asymptotics(profile, sizes),
    }
    return result


def asymptotics(profile: Profile, sizes: list[int], curve: Curve | None = None) -> dict[str, Any]:
    """The limits of Theorems 12 and 15 beside the finite value. Noise in an estimated profile would swamp them."""
    if curve is not None:
        # Where repeated cut points were moved, the sizes no longer follow the curve, and speak for themselves.
        unrounded = sum(sizes) * curve(np.arange(1, len(sizes) + 1) / len(sizes))
        curve = curve if np.abs(np.cumsum(sizes) - unrounded).max() < 1 + 1e-9 else None
    if profile.replicates is None:
        with suppress(ValueError):  # Without dependence there is no limit to speak of.
            finite = theory.factorization_error(profile.values, sizes)
            return {"asymptotic": {"e_fact": finite, **predictions(profile.values, sizes, curve)}}
    return {}


class _Scorer:
    """Errors of schedules, [G, R] for each grid and replicate, never on those that a schedule was fitted on."""

    def __init__(self, profile: Profile) -> None:
        self.profile = profile
        self.grids = profile.grids()
        self.rows, self.serial_nll = self.grids[0], -self.grids.sum(2)
        self.folds = [(np.ones(1, dtype=bool), profile.values)]
        if profile.replicates is not None and len(self.rows) > 1:
            fold = np.arange(len(self.rows)) % _FOLDS
            prepare = smooth if profile.smoothed is not None else np.asarray
            self.folds = [(fold == number, prepare(self.rows[fold != number]).mean(0)) for number in np.unique(fold)]

    def errors(self, rule: Rule, steps: int) -> np.ndarray:
        errors = np.empty(self.grids.shape[:2])
        for held_out, fitted in self.folds:
            error = partial(theory.factorization_error, sizes=rule(fitted, steps))
            errors[:, held_out] = [[error(row) for row in rows[held_out]] for rows in self.grids]
        return errors


def _by_steps(profile: Profile, scorer: _Scorer, steps: int) -> dict[str, Any]:
    """The error against K: at every K for uniform sizes, and for optimal ones if the profile is exact."""
    length = len(profile.values)
    every = list(range(1, min(length, max(_LONGEST_CURVE, steps)) + 1))
    doubling = sorted({steps, length, *(2**power for power in range(length.bit_length()))})
    predicts_nll = profile.of == "denoiser" and profile.method == "cross_entropy"
    offset = scorer.serial_nll if predicts_nll else 0.0

    def series(budgets: list[int], errors: list[np.ndarray]) -> dict[str, Any]:
        points = [profile.summarise(each + offset) for each in errors]
        return {
            "steps": budgets,
            "values": [point.value for point in points],
            "stderr": [point.stderr for point in points],
        }

    all_budgets = list(range(1, length + 1)) if length <= 4096 else every
    weights = (theory.context_weights(uniform_sizes(length, budget)) for budget in all_budgets)
    uniform = series(all_budgets, [(scorer.grids - scorer.grids[..., :1]) @ (1 - each) for each in weights])
    if profile.replicates is None:
        optimal = series(every, list(optimal_errors(profile.values, len(every))[:, None, None]))
    else:
        optimal = series(doubling, [scorer.errors(optimal_sizes, budget) for budget in doubling])
    quantity = "predicted_nll" if predicts_nll else "e_fact" if profile.of == "target" else "proxy_e_fact"
    return {"quantity": quantity, "kind": profile.describe()["kind"], "uniform": uniform, "optimal": optimal}
