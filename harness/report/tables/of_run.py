"""The tables of one run."""

import math
from collections.abc import Iterator

from harness.report.tables.table import Table, table_of
from harness.results.notation import limit_of, number, show
from harness.results.quantity import Quantity
from harness.results.result import Bound, Result

_MEANINGS = {
    "kl": "KL from the target to the sampler",
    "kl_lower": "what kl is at least",
    "kl_joint": "e_learn + e_fact",
    "e_learn": "from the denoiser's mistakes",
    "e_fact": "from revealing tokens together",
    "tv": "total variation, from 0 to 1",
    "nll": "E[-log p(x; z)]",
    "nll_per_token": "nll over the tokens scored",
    "perplexity": "exp of nll_per_token",
    "nll_marginal": "the sampler's true nll",
    "parallel_cost": "nll less that at one token a call",
    "regret": "error less the oracle's",
    "dependence": "D, the rise of the profile",
    "sample_log_prob": "mean log pi of possible samples",
    "e_fact_over_orders": "mean over fixed orders",
    "steps": "non-empty steps",
    "calls": "denoiser calls",
    "predicted_nll": "random order, optimal sizes",
    "saving": "optimal against uniform sizes",
}
_SCHEDULE_METRICS = {"uniform": "e_fact_uniform", "data_driven": "e_fact_data_driven", "optimal": "e_fact"}
_FEW_BUDGETS = 6


def tables_of(result: Result) -> list[Table]:
    """The metrics first."""
    makers = (_metrics, _bounds, _schedules, _by_steps, _tail)
    return [table for make in makers for table in make(result)]


def main_metrics(result: Result) -> list[str]:
    """Those that get a row of their own."""
    metrics = result.metrics
    if result.command == "profile":
        return [name for name in metrics if name.removeprefix("proxy_") in _MEANINGS and name != "steps"]
    repeats = {"calls": "steps", "parallel_cost": "e_fact"}
    # On real data the likelihood is the result, where otherwise it is an aside.
    asides = ("nll_per_token", "perplexity") if "kl_joint" in metrics else ()
    shown = [name for name in _MEANINGS if name in metrics and name not in asides]
    return [name for name in shown if metrics[name] != metrics.get(repeats.get(name, ""))]


def other_metrics(result: Result) -> list[str]:
    """Those that no table shows."""
    shown = set(main_metrics(result))
    if result.command == "profile":
        shown |= {prefix + name for name in _SCHEDULE_METRICS.values() for prefix in ("", "proxy_")} | {"steps"}
    if result.metrics.get("calls") == result.metrics.get("steps"):
        shown.add("calls")
    return [name for name in result.metrics if name not in shown]


def _metrics(result: Result) -> Iterator[Table]:
    rows = [
        {
            "metric": name,
            "value": show(result.metrics[name]),
            "kind": result.metrics[name].kind.replace("_", " "),
            "meaning": _meaning(result, name),
        }
        for name in main_metrics(result)
    ]
    if rows:
        yield table_of("", rows, ["value"])


def _meaning(result: Result, name: str) -> str:
    if name.startswith("proxy_"):
        return "from the denoiser's profile, not pi's"
    if name == "e_fact" and result.command == "profile":
        return _MEANINGS["predicted_nll"]
    if name == "nll" and result.metrics[name].kind == "upper_bound":
        return _MEANINGS["nll_marginal"]
    return _MEANINGS[name]


def _bounds(result: Result) -> Iterator[Table]:
    rows = [
        {
            "bound": name,
            "says": f"{bound.quantity} {show(limit)}",
            "source": source_of(bound),
            "holds": {True: "yes", False: "NO", None: "unknown"}[bound.holds],
            "tightness": "" if bound.tightness is None else f"{bound.tightness:.2f}",
        }
        for name, bound in result.bounds.items()
        if (limit := limit_of(bound))
    ]
    if rows:
        yield table_of("", rows, ["tightness"])


def source_of(bound: Bound) -> str:
    """Such as "Thm. 7", from the end of the statement."""
    return bound.statement.rpartition("(")[2].rstrip(")") if "(" in bound.statement else ""


def sizes_text(sizes: list[int]) -> str:
    """As Hydra reads a list."""
    return f"[{','.join(map(str, sizes))}]"


def _schedules(result: Result) -> Iterator[Table]:
    prefix = "" if "e_fact" in result.metrics else "proxy_"
    rows = [
        {
            "schedule": name,
            f"{prefix}e_fact": show(result.metrics.get(prefix + _SCHEDULE_METRICS.get(name, ""))),
            "sizes": sizes_text(sizes) if len(sizes) <= 12 else f"{sizes_text(sizes[:10])[:-1]},…,{sizes[-1]}]",
        }
        for name, sizes in result.details.get("schedules", {}).items()
    ]
    if rows:
        yield table_of("", rows, [f"{prefix}e_fact"])


def errors_by_steps(result: Result) -> dict[str, dict[int, Quantity]]:
    """For a profile run: schedule -> K -> the error."""
    found = result.details.get("by_steps")
    return {
        name: {
            steps: Quantity(value, stderr, found["kind"])
            for steps, value, stderr in zip(*(found[name][key] for key in ("steps", "values", "stderr")), strict=True)
        }
        for name in ("uniform", "optimal")
        if found
    }


def _by_steps(result: Result) -> Iterator[Table]:
    if not (errors := errors_by_steps(result)):
        return
    known = [steps for steps in errors["optimal"] if steps in errors["uniform"]]
    doubling = [steps for steps in known if steps & (steps - 1) == 0]
    budgets = {*doubling[:: math.ceil(len(doubling) / _FEW_BUDGETS)], len(result.sizes or ())} & set(known)
    quantity = result.details["by_steps"]["quantity"]
    rows = [
        {"K": str(steps)} | {f"{quantity}, {name}": show(each[steps]) for name, each in errors.items()}
        for steps in sorted(budgets)
    ]
    yield table_of("", rows, rows[0])


def _tail(result: Result) -> Iterator[Table]:
    rows = [
        {
            "c": f"{each['c']:g}",
            "c x Thm. 7's bound": number(each["threshold"]),
            "orders with e_fact above it": f"{each['share']:.1%}",
            "Markov's bound": f"≤ {each['markov_bound']:.1%}",
        }
        for each in result.details.get("orders", {}).get("tail", [])
    ]
    if rows:
        yield table_of("", rows, rows[0])
