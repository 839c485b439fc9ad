"""After a sweep: more replays for the runs whose place in a ranking they could settle."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from pathlib import Path

from harness.common.errors import HarnessError
from harness.common.progress import collect_notices, progress
from harness.compare.criterion import DEFAULT, Criterion
from harness.compare.ranking import rank
from harness.estimators.bounds import check_bounds
from harness.estimators.contract import Problem
from harness.estimators.monte_carlo.replays import double_replays
from harness.estimators.unavailable import complete
from harness.results.record import RunRecord, finished
from harness.results.result import Result
from harness.run import Run
from harness.sweeps.console import say

MOST_REPLAYS = 1024


def tighten(
    records: dict[Path, RunRecord],
    rebuild: Callable[[Path], Run],
    cache: Path | None,
    budget: int | None = None,
    criterion: Criterion = DEFAULT,
) -> list[Path]:
    """Double the replays of undecided runs, the cheapest first, within `budget` calls. Returns the changed folders.

    By default the budget is what the sweep's own replays took. Results are changed in place, and saved.
    """
    results = {folder: result for folder, record in records.items() if (result := finished(record))}
    budget = sum(map(_replay_calls, results.values())) if budget is None else budget
    spent, failed, changed = 0, set[Path](), dict[Path, None]()

    @lru_cache(maxsize=1)  # One model in memory at a time.
    def problem_of(folder: Path) -> Problem:
        return rebuild(folder).problem(cache)[0]

    def cost(folders: list[Path]) -> int:
        return sum(_replay_calls(results[folder]) for folder in folders)

    while budget and (waiting := [each for each in _undecided(records, criterion) if failed.isdisjoint(each)]):
        folders = min(waiting, key=cost)
        if spent + cost(folders) > budget:
            say(
                f"Replays: the order of {len(waiting)} run(s) is still open. The next doubling takes "
                f"{cost(folders):,} calls, and {budget - spent:,} are left; raise replay_budget.",
                error=True,
            )
            break
        spent += cost(folders)
        for folder in folders:
            try:
                with collect_notices():
                    _double(problem_of(folder), results[folder], records[folder].name)
            except (HarnessError, OSError) as error:
                say(f"Warning: no replays were added to {records[folder].name}. {error}", error=True)
                failed.add(folder)
                break
            results[folder].save(folder)
            changed[folder] = None
    if changed:
        counts = ", ".join(f"{records[each].name} has {results[each].details['replays']['count']}" for each in changed)
        say(f"Replays: added {spent:,} calls of a budget of {budget:,}. Now {counts}.", error=True)
    return list(changed)


def _undecided(records: dict[Path, RunRecord], criterion: Criterion) -> Iterator[list[Path]]:
    """The folders of each entry whose bound may still fall, and whose order with some other is open."""
    folders = {id(record): folder for folder, record in records.items()}
    for ranking in rank(list(records.values()), criterion):
        for row in ranking.ranked:
            results = [record.result for record in row.entry.records if record.result]
            if not (row.bounded and all(map(_can_double, results)) and any(map(_may_fall, results))):
                continue
            rivals = (other.entry for other in ranking.ranked if other is not row)
            if any(ranking.compare(row.entry, rival).sign == 0 for rival in rivals):
                yield [folders[id(record)] for record in row.entry.records]


def _can_double(result: Result) -> bool:
    """Not if the user set the number of replays, or the run is one of generation."""
    estimator = result.config.get("estimator", {})
    chosen = estimator.get("replays") is not None or "scorers" in estimator
    count = result.details.get("replays", {}).get("count", MOST_REPLAYS)
    return not chosen and count < MOST_REPLAYS and "nll" in result.per_sample


def _may_fall(result: Result) -> bool:
    return bool(result.details["replays"].get("falling", True))


def _replay_calls(result: Result) -> int:
    """What a Monte Carlo run's replays took, and so what doubling them takes."""
    calls, count = result.metrics.get("calls"), result.details.get("replays", {}).get("count", 1)
    return round(calls.value * count * result.details.get("samples", 0)) if calls else 0


def _double(problem: Problem, result: Result, name: str) -> None:
    with progress(f"More replays of {name}", result.details["replays"]["count"] * len(problem.pool)):
        double_replays(problem, result)
    complete(problem, result)
    result.bounds = check_bounds(problem, result)
