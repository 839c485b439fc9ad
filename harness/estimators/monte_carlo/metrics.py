"""Per-sequence numbers -> labelled Monte Carlo quantities."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from harness.common.errors import HarnessError
from harness.estimators.contract import Problem
from harness.estimators.monte_carlo.kl_lower import FEWEST_SAMPLES, kl_lower_bound
from harness.estimators.monte_carlo.passes import Tasks
from harness.estimators.per_token import add_per_token
from harness.estimators.teacher_forcing import add_padded
from harness.results.journal import Part
from harness.results.quantity import Kind, Quantity
from harness.results.result import Result

_PAIRED = (
    "id",
    "length",
    "nll",
    "nll_replays",
    "nll_marginal",
    "kl",
    "kl_joint",
    "e_learn",
    "e_fact",
    "parallel_cost",
)
_INFINITE = Quantity.exact(math.inf, "a token that pi allows has probability 0 under the sampler")


def summarise(problem: Problem, tasks: Tasks, parts: list[Part]) -> Result:
    names = [name for name in parts[0] if not name.startswith("curve/")]
    values = {name: np.concatenate([part[name] for part in parts]) for name in names}
    count = len(values["id"])
    result = Result(method=f"Monte Carlo: {count:,} sequence{'s' * (count > 1)}", details={"samples": count})
    if tasks.replays:
        _add_divergences(problem, tasks, values, result)
        _add_likelihood(problem, tasks, values, result)
    _add_draws(problem, values, result)
    for name in ("steps", "calls", "dependence", "diversity"):
        if name in values:
            result.metrics[name] = Quantity.mean(values[name])
    if "log_pi" in values:
        result.metrics["entropy"] = Quantity.mean(-values["log_pi"])
    if _has_fixed_pace(problem):
        result.metrics |= {name: Quantity.exact(values[name][0]) for name in ("steps", "calls")}
    for name in parts[0].keys() - names:
        result.curves[name.removeprefix("curve/")] = _curve([part[name] for part in parts], count)
    result.curves = dict(sorted(result.curves.items()))
    result.per_sample = {name: values[name] for name in _PAIRED if name in values}
    return result


def _has_fixed_pace(problem: Problem) -> bool:
    """Whether every sequence of the target, drawn or not, takes the same number of steps and calls."""
    sampler, lengths = problem.sampler, {*np.unique(problem.pool.lengths).tolist(), *problem.pool.length_range}
    if sampler.deterministic and sampler.planner.reads == "nothing" and len(lengths) == 1:
        return True
    try:
        sizes = [sampler.fixed_sizes(length) for length in lengths]
    except HarnessError:  # The schedule does not fit a record that was not drawn.
        return False
    return None not in sizes and len({len(each or ()) for each in sizes}) == 1


def _add_divergences(problem: Problem, tasks: Tasks, values: Part, result: Result) -> None:
    metrics, sampler = result.metrics, problem.sampler
    if "log_pi" in values:
        values["kl_joint"] = values["log_pi"] + values["nll"]
        values["kl"] = values["log_pi"] + values.get("nll_marginal", values["nll"])
        metrics["kl_joint"] = Quantity.mean(values["kl_joint"])
        if sampler.deterministic:
            metrics["kl"] = metrics["kl_joint"]
            metrics["tv"] = Quantity.mean(-np.expm1(-np.maximum(values["kl"], 0)))
        else:
            note = f"p(x; z) averaged over {tasks.replays} replay(s); estimator.replays tightens it"
            metrics["kl"] = Quantity.mean(values["kl"], "upper_bound", note)
    if "e_fact" in values:
        metrics["e_learn"] = Quantity.exact(0.0) if sampler.exact else Quantity.mean(values["e_learn"])
        metrics["e_fact"] = Quantity.mean(values["e_fact"])
    if values["cuts_support"].any():
        metrics |= dict.fromkeys(["e_learn", "kl_joint", *(["kl"] if sampler.deterministic else [])], _INFINITE)
        if not sampler.deterministic:
            # Some sequence may be impossible in every order, and no finite mean would bound that.
            metrics["kl"] = replace(_INFINITE, kind="upper_bound")
    if "nll_serial" in values:
        if np.isfinite(values["nll"] + values["nll_serial"]).all():
            values["parallel_cost"] = values["nll"] - values["nll_serial"]
            metrics["parallel_cost"] = Quantity.mean(
                values["parallel_cost"], note="a proxy for e_fact; it can be negative"
            )
        else:
            result.unavailable["parallel_cost"] = "it is a difference of nll values, and one is infinite"


def _add_likelihood(problem: Problem, tasks: Tasks, values: Part, result: Result) -> None:
    kind: Kind = "estimate"
    if problem.sampler.deterministic:
        note = "exact likelihood of each sequence, since the planner is deterministic"
    else:
        note = "a bound on the sampler's true nll, since the planner is random"
        # Where pi is known, nll is H(pi) + kl_joint and is read as that. Otherwise it is read as a likelihood.
        kind = "estimate" if "log_pi" in values else "upper_bound"
    nll = values["nll"] + (math.inf if values["cuts_support"].any() else 0)
    result.metrics["nll"] = Quantity.mean(nll, kind, note)
    add_per_token(problem, result, Quantity.ratio(nll, values["length"], kind))
    if "nll_marginal" in values and "log_pi" not in values:
        note = f"the sampler's true nll, with p(x; z) averaged over {tasks.replays} replays"
        result.metrics["nll_marginal"] = Quantity.mean(values["nll_marginal"], "upper_bound", note)
    if "removed_mass" in values:
        share = Quantity.ratio(values["removed_mass"], values["length"])
        result.metrics["removed_mass"] = replace(share, note="probability a token on special ids, before renormalising")


def _add_draws(problem: Problem, values: Part, result: Result) -> None:
    """What the sampler's own outputs say."""
    sampler, drawn = problem.sampler, values.get("draw_log_pi")
    if problem.target.has_full_support():
        result.metrics["outside_support"] = Quantity.exact(0.0)
    if drawn is None:
        return
    inside = np.isfinite(drawn)
    result.metrics.setdefault("outside_support", Quantity.mean(1.0 - inside))
    if sampler.outside_algorithm and inside.any():
        result.metrics["sample_log_prob"] = Quantity.mean(drawn[inside], note="over samples inside the support")
    if sampler.outside_algorithm or not sampler.deterministic:
        if len(drawn) >= FEWEST_SAMPLES:
            result.metrics["kl_lower"] = kl_lower_bound(values["log_pi"], drawn)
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
