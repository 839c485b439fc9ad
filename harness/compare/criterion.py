"""What runs are ranked by, and what counts as equal cost."""

from dataclasses import dataclass
from typing import Any

from harness.common.errors import HarnessError, suggest
from harness.results.result import Result

ERROR = "error"
"""The true error: kl where pi is known, and the sampler's true nll otherwise."""
COSTS = ("calls", "rounds", "seconds", "tokens_processed")
_HIGHER = ("accuracy", "token_accuracy", "sample_log_prob")
_LOWER = (
    *("kl", "kl_joint", "e_learn", "e_fact", "tv", "regret", "outside_support", "parallel_cost"),
    *("nll", "nll_marginal", "nll_per_token", "perplexity", "judge_perplexity", "steps", *COSTS),
)
_PREFIXES = {"max": True, "min": False}


@dataclass(frozen=True)
class Criterion:
    rank_by: str | None = None
    """A metric or `error`, after `max:` or `min:` if it has no direction. By default, each run's own objective."""
    cost: str = "calls"

    def __post_init__(self) -> None:
        if self.cost not in COSTS:
            raise HarnessError(f"Unknown cost '{self.cost}'. {suggest(str(self.cost), COSTS)}")
        if self.rank_by is not None:
            parse_rank_by(self.rank_by)


def parse_rank_by(rank_by: str) -> tuple[str, bool | None]:
    """The metric, and whether higher is better if `rank_by` says."""
    prefix, colon, name = str(rank_by).rpartition(":")
    if not isinstance(rank_by, str) or not name or (colon and prefix not in _PREFIXES):
        raise HarnessError(f"rank_by={rank_by} must be one metric: NAME, max:NAME or min:NAME.")
    return name, _PREFIXES.get(prefix)


def task_scores(result: Result) -> dict[str, dict[str, Any]]:
    """What the run's scorers say of each of their metrics, from the headline score on."""
    return {name: each for name, each in result.details.get("scores", {}).items() if name in result.metrics}


def higher_is_better(result: Result, name: str) -> bool | None:
    """None if the metric has no direction."""
    if stated := task_scores(result).get(name, {}).get("better"):
        return bool(stated == "higher")
    return True if name in _HIGHER else False if name.removesuffix("_t1") in _LOWER else None


DEFAULT = Criterion()
