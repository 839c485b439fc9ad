"""The tables of one run."""

import math
from collections.abc import Iterator

from harness.compare.criterion import COSTS, task_scores
from harness.compare.entries import entry_of
from harness.compare.pooling import same
from harness.report.tables.table import Table, table_of
from harness.report.tables.tuning import tuning_tables
from harness.report.wording import metric_name, value_text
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
    "nll_marginal": "the sampler's true nll",
    "nll": "E[-log p(x; z)]",
    "nll_per_token": "nll over the tokens scored",
    "perplexity": "exp of nll_per_token",
    "parallel_cost": "nll less that at one token a call",
    "regret": "kl_joint less the oracle's kl",
    "dependence": "D, the rise of the profile",
    "sample_log_prob": "mean log pi of possible samples",
    "e_fact_over_orders": "mean over fixed orders",
    "steps": "non-empty steps",
    "calls": "denoiser calls",
    "rounds": "calls that must follow one another",
    "tokens_processed": "tokens through the denoiser",
    "seconds": "time in the denoiser",
    "entropy": "H(pi)",
    "diversity": "share of positions where two differ",
    "sample_entropy": "of each sample's own tokens",
    "outside_support": "share of impossible samples",
    "predicted_nll": "random order, optimal sizes",
    "saving": "optimal against uniform sizes",
}
_SCHEDULE_METRICS = {"uniform": "e_fact_uniform", "data_driven": "e_fact_data_driven", "optimal": "e_fact"}
_FEW_BUDGETS = 6


def tables_of(result: Result, in_full: bool = True) -> list[Table]:
    """The metrics first, or what a search found."""
    searched = list(tuning_tables(result, in_full)) if "tuning" in result.details else []
    if searched and not in_full:
        return searched
    names = list(result.metrics | result.timing) if in_full else _main_metrics(result)
    makers = (_bounds, _schedules, _by_steps, _tail) if in_full else (_schedules, _by_steps, _tail)
    return [*searched, *_metrics(result, names), *(table for make in makers for table in make(result))]


def _main_metrics(result: Result) -> list[str]:
    metrics = result.metrics
    if result.command == "profile":
        return [name for name in metrics if name.removeprefix("proxy_") in ("dependence", "predicted_nll", "saving")]
    # Where kl is known, the likelihood is an aside, and where it is not, the likelihood is the result.
    known_law = bool(metrics.keys() & {"kl", "kl_joint", "kl_lower"})
    asides = {"steps", "dependence", "entropy", "tokens_processed", "seconds", "removed_mass", "outside_support"}
    asides |= {"nll", "nll_per_token", "perplexity"} if known_law else set()
    asides |= {"diversity"} if "kl" in metrics or "nll" in metrics else set()
    scores = task_scores(result)
    # What greedy decoding makes infinite says nothing beside its task scores.
    asides |= {name for name, each in metrics.items() if scores and (math.isinf(each.value) or name == "tv")}
    asides |= {"kl_lower", "e_learn_t1", "nll_t1"} if "kl_t1" in metrics else set()
    repeats = {"rounds": "calls", "parallel_cost": "e_fact", "kl_joint": "kl"}
    asides |= {name for name, twin in repeats.items() if _coincide(metrics.get(name), metrics.get(twin))}
    return [name for name in dict.fromkeys([*scores, *_MEANINGS, *metrics]) if name in metrics and name not in asides]


def _coincide(first: Quantity | None, second: Quantity | None) -> bool:
    return first is not None and second is not None and same(first.value, second.value)


def _metrics(result: Result, names: list[str]) -> Iterator[Table]:
    entry, quantities = entry_of(result), result.metrics | result.timing
    rows = [
        {
            "metric": name,
            "value": value_text(entry, name) if name in task_scores(result) else _value(name, quantities[name]),
            "kind": quantities[name].kind.replace("_", " "),
            "meaning": _meaning(result, name),
        }
        for name in names
    ]
    if rows:
        yield table_of("", rows, ["value"])


def _value(name: str, quantity: Quantity) -> str:
    # The error of a count that never varied only allows for the unseen, and would read as a spread.
    steady = name in (*COSTS, "steps") and "samples gave this value" in quantity.note
    return f"{number(quantity.value)} in each sample" if steady else show(quantity)


def _meaning(result: Result, name: str) -> str:
    if name.startswith("proxy_"):
        return "from the denoiser's profile, not pi's"
    if name == "e_fact" and result.command == "profile":
        return _MEANINGS["predicted_nll"]
    if name == "nll" and result.metrics[name].kind == "upper_bound":
        return "from one replay" if "nll_marginal" in result.metrics else _MEANINGS["nll_marginal"]
    if name == "regret" and "kl_joint" not in result.metrics:
        return "kl less the oracle's"
    if name.endswith("_t1"):
        return metric_name(name)
    if name.startswith("data_"):
        return "the data's own"
    scorer = task_scores(result).get(name, {}).get("scorer")
    return _MEANINGS.get(name) or (f"by the scorer {scorer}" if scorer else "")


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
