"""The `tune.` keys."""

from typing import Any

from harness.core.component import Options, option


class TuneOptions(Options):
    group = "tune"
    objective: str | None = option(
        None, "`error` or a task score, with max: or min: if it has no direction; by default as for rank_by"
    )
    tolerance: float | None = option(
        None, "find the fewest calls that keep the objective within this, in place of the best within `steps`"
    )
    calls: int | None = option(
        None, "the most denoiser calls of the search; by default 1,000 times `steps`, or more if cheap", at_least=1
    )
    planners: list[Any] = option([], "names, or dicts of a name and options; by default all that are registered")
