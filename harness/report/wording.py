"""How runs, costs and metrics are named in tables, charts and sentences."""

import math
import re
from collections.abc import Sequence
from typing import Any

from harness.compare.criterion import task_scores
from harness.compare.entries import Entry
from harness.compare.ranking import Ranking, Row
from harness.results.notation import listed, show
from harness.results.quantity import Quantity

_MEANINGS = {
    "kl": "kl is KL(target, sampler), in nats a sequence",
    "nll": "nll is the sampler's true negative log likelihood, in nats a sequence",
    "kl_joint": "kl_joint is e_learn + e_fact, in nats a sequence, and can be far above a random planner's kl",
    "e_fact": "e_fact is the error of revealing positions together, in nats a sequence, without the denoiser's own",
    "kl_t1": "kl_t1 is the kl of the same planner at temperature 1, in nats a sequence",
    "nll_t1": "nll_t1 is the nll of the same planner at temperature 1, in nats a sequence",
    "judge_perplexity": "judge_perplexity can be lowered by collapsing, so read it beside sample_entropy and the data",
}
_IN_NATS = ("kl", "kl_joint", "e_learn", "e_fact", "nll", "nll_marginal", "parallel_cost", "regret", "sample_entropy")
_UNREMARKABLE = ("", "dtype=float32", "kv_cache=none")
JUDGE, ENTROPY = "judge_perplexity", "sample_entropy"


def meaning(metric: str, higher_is_better: bool = False) -> str:
    direction = f"{'higher' if higher_is_better else 'lower'} is better."
    return f"{_MEANINGS[metric]}; {direction}" if metric in _MEANINGS else f"For {metric}, {direction}"


def in_nats(metric: str) -> bool:
    return metric.removesuffix("_t1") in _IN_NATS


def metric_name(metric: str) -> str:
    return f"{metric.removesuffix('_t1')} at temperature 1" if metric.endswith("_t1") else metric


def axis_name(metric: str) -> str:
    return metric_name(metric) + " (nats)" * in_nats(metric)


def cost_text(amount: float | None, unit: str) -> str:
    """Such as "4 calls"."""
    noun = unit.removesuffix("_processed")
    return f"unknown {noun}" if amount is None else f"{amount:,g} {noun.removesuffix('s') if amount == 1 else noun}"


def budget_text(ranking: Ranking) -> str:
    return cost_text(ranking.budget, ranking.criterion.cost)


def setting(entries: Sequence[Entry], target: str = "") -> str:
    """The target, and the denoiser if the entries share one that is not its own. Otherwise their labels name it."""
    target = target or entries[0].brief_target
    denoisers = {entry.result.labels.get("denoiser") or "" for entry in entries}
    shared = denoisers.pop() if len(denoisers) == 1 else ""
    if own := re.fullmatch(r"own(?:\((.*)\))?", shared):
        named = [option for option in (own[1] or "").split(", ") if option not in _UNREMARKABLE]
    else:
        named = [f"denoiser {shared}"] * (shared not in ("", "exact", entries[0].target))
    return target + f" with {listed(parts)}" if (parts := [*named, *entries[0].shared]) else target


def tuned_name(entry: Entry) -> str:
    return entry.name.replace("=tuned", f"={entry.tuned.partition('=')[2]}") if entry.tuned else entry.name


def run_name(row: Row, ranking: Ranking) -> str:
    """With the value that match_steps chose, and with `steps` if the run is filed under another cost."""
    entry = row.entry
    return tuned_name(entry) + f", steps={entry.steps}" * (entry.steps not in (None, ranking.budget))


def in_sentence(name: str) -> str:
    """A label's first comma would end a clause."""
    return re.sub(r"^([^(,]*(?:\(.*?\))?), ", r"\1 with ", name)


def brief(cost: Quantity | None) -> str:
    """A cost to three digits, after ~ if it is an estimate."""
    if cost is None:
        return ""
    return "~" * (cost.kind != "exact") + (f"{cost.value:.3g}" if cost.value < 100 else f"{cost.value:,.0f}")


def place(row: Row) -> str:
    """Such as 1, 2= for an exact tie, 1-3 for the places that it may hold, and * if it has only a bound."""
    if row.rank is None:
        return "-"
    span = f"{row.rank}{'=' * row.tied}" if row.rank == row.worst_rank else f"{row.rank}-{row.worst_rank}"
    return span + "*" * row.bounded


def stated_interval(entry: Entry, metric: str) -> tuple[float, float] | None:
    """The scorer's own 95% interval for a proportion. Seeds that were pooled have a standard error instead."""
    score = task_scores(entry.result).get(metric, {})
    interval = score.get("interval") if score.get("proportion") and len(entry.by_seed) == 1 else None
    return (interval[0], interval[1]) if interval else None


def value_text(entry: Entry, metric: str | None) -> str:
    """The objective that `metric` names, as a table shows it."""
    found = entry.objective(metric)
    quantity = found.quantity or entry.get(found.name)
    if quantity and quantity.kind == "estimate" and (interval := stated_interval(entry, found.name)):
        places = 2 if interval[1] - interval[0] > 0.05 else 3
        return f"{quantity.value:.{places}f} [{interval[0]:.{places}f}, {interval[1]:.{places}f}]"
    return show(quantity)


def reading(entry: Entry, rank_by: str | None) -> str:
    """Such as "kl ≤ 0.35 ± 0.02". A judge's perplexity never stands alone."""
    name = entry.objective(rank_by).name
    text = f"{name} {value_text(entry, rank_by)}"
    if name == JUDGE and entry.get(ENTROPY):
        text += f" at entropy {show(entry.get(ENTROPY))}"
        if entry.get(f"data_{JUDGE}"):
            text += f" (the data: {show(entry.get(f'data_{JUDGE}'))} at {show(entry.get(f'data_{ENTROPY}'))})"
    return text


def tuned_for(tuning: dict[str, Any]) -> str:
    """A search's objective, as `rank_by` names it."""
    return f"{'max' if tuning['higher_is_better'] else 'min'}:{tuning['objective']}"


def error_beside(entries: Sequence[Entry]) -> str | None:
    """The error to show beside task scores: at temperature 1 if decoding is greedy, and so infinitely wrong."""
    names = [name for name in ("kl_t1", "nll_t1") if any(entry.get(name) for entry in entries)]
    errors = [found for entry in entries if (found := entry.objective("error")).quantity]
    finite = [each.name for each in errors if math.isfinite(each.value)]
    all_greedy = names and all(entry.get(names[0]) for entry in entries)
    return next(iter(names if all_greedy else [*finite, *names]), None)
