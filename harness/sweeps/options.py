"""The top-level keys that say how to run and what to show, and leave the result as it is."""

from typing import Literal

from harness.common.errors import HarnessError
from harness.compare.criterion import Criterion
from harness.core.component import Options, option


class ViewOptions(Options):
    """`report` takes these too."""

    rank_by: str | None = option(
        None, "`error` or a metric, with max: or min: to give its direction; by default the task's score, or the error"
    )
    cost: Literal["calls", "rounds", "seconds", "tokens_processed"] = option("calls", "what samplers are compared at")
    verbose: bool = option(False, "also print why a metric or a bound is missing")

    def criterion(self) -> Criterion:
        return Criterion(self.rank_by, self.cost)


class JobOptions(ViewOptions):
    command: str = option("evaluate", "set by the command word, or by an experiment")
    resume: bool = option(False, "reuse finished runs whose inputs are unchanged, and close orphaned ones")
    plugins: list[str] | str = option([], "further plugin folders")
    cache: str = option(".mdm-harness", "the folder for estimated profiles and finished batches")
    shards: int = option(1, "split one Monte Carlo evaluation into this many jobs", at_least=1, at_most=10_000)
    shard: int = option(0, "which of them this job is; set for you", at_least=0)
    replay_budget: int | None = option(
        None,
        "calls that a sweep may add in replays, where they could change a ranking; "
        "by default as many as its own replays took",
        at_least=0,
    )

    def __post_init__(self) -> None:
        if self.shard >= self.shards:
            raise HarnessError(f"shard={self.shard} must be below shards={self.shards}.")
        if self.shards > 1 and self.command != "evaluate":
            raise HarnessError(f"Only an evaluation can be split into shards, not `{self.command}`.")

    def plugin_folders(self) -> list[str]:
        return [self.plugins] if isinstance(self.plugins, str) else self.plugins
