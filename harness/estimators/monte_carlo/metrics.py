"""Per-sequence numbers -> labelled Monte Carlo quantities."""

from dataclasses import replace
from typing import Any

import numpy as np

from harness.estimators.contract import Problem
from harness.estimators.monte_carlo.costs import add_costs
from harness.estimators.monte_carlo.divergences import Divergences
from harness.estimators.monte_carlo.entropy_form import blend
from harness.estimators.monte_carlo.kl_lower import FEWEST_SAMPLES, kl_lower_bound
from harness.estimators.monte_carlo.passes import Tasks
from harness.estimators.teacher_forcing import add_padded
from harness.results.journal import Part
from harness.results.quantity import Quantity
from harness.results.result import Result
from harness.results.scores import ADJUSTED, put_mean
from harness.results.true_error import FLOOR

_KEPT = (
    *("id", "length", "nll", "nll_replays", "nll_marginal", "nll_halves", FLOOR),
    *("kl", "kl_joint", "e_learn", "e_fact", "parallel_cost"),
)


def summarise(problem: Problem, tasks: Tasks, parts: list[Part], exact_entropy: Quantity | None) -> Result:
    names = [name for name in parts[0] if not name.startswith("curve/")]
    values = {name: np.concatenate([part[name] for part in parts]) for name in names}
    count = len(values["id"])
    method = f"Monte Carlo: {count:,} sequence{'s' * (count > 1)}"
    result = Result(method=method, details={"samples": count}, per_sample=values)
    entropy = np.full(count, exact_entropy.value) if exact_entropy else values.get("chain_entropy")
    _add_draws(problem, values, result)
    if tasks.replays:
        Divergences(problem, result, entropy).add(tasks.replays)
    _add_parallel_cost(values, result)
    add_costs(problem, parts, result)
    if "dependence" in values:
        result.metrics["dependence"] = Quantity.mean(blend(*values["dependence"].T)).allowing_for_unseen()
    if "diversity" in values:
        result.metrics["diversity"] = Quantity.mean(values["diversity"])
    if "removed_mass" in values:
        share = Quantity.ratio(values["removed_mass"], values["length"])
        result.metrics["removed_mass"] = replace(share, note="probability a token on special ids, before renormalising")
    if "log_pi" in values:
        result.metrics["entropy"] = exact_entropy or Quantity.mean(-values["log_pi"] if entropy is None else entropy)
    for name in sorted(parts[0].keys() - names):
        result.curves[name.removeprefix("curve/")] = _curve([part[name] for part in parts], count)
    result.per_sample = {name: terms for name, terms in values.items() if name.removesuffix(ADJUSTED) in _KEPT}
    return result


def _add_parallel_cost(values: Part, result: Result) -> None:
    if "nll_serial" not in values:
        return
    if np.isfinite(values["nll"] + values["nll_serial"]).all():
        values["parallel_cost"] = values["nll"] - values["nll_serial"]
        put_mean(result, "parallel_cost", values["parallel_cost"], note="a proxy for e_fact; it can be negative")
    else:
        result.unavailable["parallel_cost"] = "it is a difference of nll values, and one is infinite"


def _add_draws(problem: Problem, values: Part, result: Result) -> None:
    """What the sampler's own outputs say."""
    sampler, ratios = problem.sampler, values.get("draw_ratios")
    if problem.target.has_full_support():
        result.metrics["outside_support"] = Quantity.exact(0.0)
    if ratios is None:
        return
    inside = np.isfinite(ratios[:, 0])
    result.metrics.setdefault("outside_support", Quantity.mean(1.0 - inside))
    if sampler.outside_algorithm and inside.any():
        result.metrics["sample_log_prob"] = Quantity.mean(ratios[inside, 0], note="over samples inside the support")
    if sampler.outside_algorithm or not sampler.deterministic:
        if len(ratios) >= FEWEST_SAMPLES:
            result.metrics["kl_lower"] = kl_lower_bound(values["ratios"], ratios)
        else:
            result.unavailable["kl_lower"] = f"needs at least {FEWEST_SAMPLES} samples"


def _curve(moments: list[np.ndarray], count: int) -> dict[str, Any]:
    total = None
    for part in moments:
        total = add_padded(total, part)
    assert total is not None
    mean = total[0] / count
    finite = np.where(np.isfinite(mean), mean, 0.0)
    spread = np.where(np.isfinite(mean), total[1] / count - finite**2, 0.0)
    # What is left of a constant after this subtraction is rounding, not spread.
    spread[spread < 1e-13 * finite**2] = 0.0
    stderr = np.sqrt(spread / (count - 1)).tolist() if count > 1 else None
    return {"values": mean.tolist(), "stderr": stderr, "kind": "estimate"}
