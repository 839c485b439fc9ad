"""The library's entry points: evaluate, profile and sample."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from harness.common.errors import HarnessError, Unavailable
from harness.common.progress import collect_notices, notify
from harness.estimators.bounds import check_bounds
from harness.estimators.contract import Problem
from harness.estimators.generate.samples import Sample, examples, generate
from harness.estimators.lm_eval.model import as_lm
from harness.estimators.unavailable import METRICS, complete
from harness.profiling.analysis import analyse, asymptotics
from harness.profiling.source import find_profile
from harness.results.journal import Journal
from harness.results.profile import Profile, record_names
from harness.results.quantity import Quantity
from harness.results.result import Result
from harness.run import DEFAULTS, Run
from harness.schedules.curves import UniformSchedule

DEFAULT_SAMPLE_COUNT = 16


# The loop's guards read version counters, which tensors made in inference mode lack.
@torch.inference_mode(False)
def evaluate(target: Any = None, *, cache: str | Path | None = None, **config: Any) -> Result:
    """Measure one sampler on one target. Nothing is logged, and nothing is written unless `cache` is given.

    The keywords are the command line's keys. `target`, `denoiser`, `planner`, `schedule` and `estimator` each take
    a name, a dict of `name` and options, or an object; `tokens`, `given` and `profile` take dicts.

        harness.evaluate({"name": "markov", "length": 8}, planner="confidence", steps=4)["kl"].value

    `cache` is a folder for estimated profiles and the finished batches of long runs.
    """
    return run_evaluation(Run.of(config | {"target": target}), _folder(cache))


def profile(target: Any = None, *, cache: str | Path | None = None, **config: Any) -> Result:
    """The information profile and the best sizes for `steps`. Takes the keywords of `evaluate`."""
    return run_profile(Run.of(config | {"target": target}), _folder(cache))[0]


@torch.inference_mode(False)
def sample(target: Any = None, *, cache: str | Path | None = None, **config: Any) -> list[Sample]:
    """`samples` generated sequences (16 by default), each a dict of `text`, `tokens` and `order`.

    Takes the keywords of `evaluate`.
    """
    return list(run_sampling(Run.of(config | {"target": target}), _folder(cache)))


def lm_eval_model(target: Any = None, *, stop_early: bool = False, replays: int = 1, **config: Any) -> Any:
    """The sampler as a model for `lm_eval.simple_evaluate`. Takes the keywords of `evaluate`.

    Its `answers` count the calls.
    """
    return as_lm(Run.of(config | {"target": target}).problem(scored=False)[0], stop_early, replays)


def run_sampling(run: Run, cache: Path | None = None) -> Iterator[Sample]:
    count = run.settings.samples or DEFAULT_SAMPLE_COUNT
    problem, _ = replace(run, settings=replace(run.settings, samples=count)).problem(cache, scored=False)
    return generate(problem, count)


def run_evaluation(
    run: Run,
    cache: Path | None = None,
    shard: int = 0,
    shards: int = 1,
    accepted: Callable[[], None] = lambda: None,
    output: Callable[[str], Path] | None = None,
) -> Result:
    """`accepted` is called once the input has passed its checks. All shards but the last raise ShardFinished."""
    if shards > 1 and cache is None:
        raise HarnessError("Shards meet in the cache folder. Set cache.")
    if run.profile.tolerance is not None:
        raise HarnessError(
            "profile.tolerance is for `profile`. To evaluate, use schedule=optimal schedule.tolerance=..."
        )
    with collect_notices() as notices:
        problem, fitted = run.problem(cache, scored=run.estimator.needs_answers)
        identity, work = run.identity(), replace(run, estimator=run.estimator.without_scoring()).identity()["run"]
        journal = Journal(cache and cache / "batches" / f"{work}-{shards}", shard, shards, output)
        problem = replace(problem, journal=journal)
        run.estimator.check(problem)
        accepted()
        result = run.estimator.estimate(problem)
        if not isinstance(result, Result):
            raise HarnessError(f"estimator={run.estimator.name} must return a harness.Result.")
        if not (fitted or result.profile_info or problem.sampler.schedule.details()):
            _say_unused([f"profile.{key}" for key in run.profile.changed_options()], "this run needs no profile")
        result.method = result.method or f"estimator={run.estimator.name}"
        if setup_calls := problem.sampler.setup_calls:
            result.metrics["setup_calls"] = Quantity.exact(setup_calls, "in prepare(), once for all sequences")
        complete(problem, result)
        result.bounds = check_bounds(problem, result)
        if not run.estimator.own_data():
            _add_schedule(problem, result, fitted)
            result.examples = result.examples or examples(problem, problem.examples)
        journal.discard()
    return run.stamp(result, problem, notices, identity)


def run_profile(run: Run, cache: Path | None = None) -> tuple[Result, Profile]:
    if run.profile.path:
        raise HarnessError(
            "profile.path hands a stored profile to a schedule. Use it with schedule=optimal, not `profile`."
        )
    with collect_notices() as notices:
        bare = run.bare_problem()
        problem = replace(bare, request=replace(bare.request, fitting=True))
        found = find_profile(problem, run.profile_options(), cache)
        chosen = {group: run.components[group].label() for group in ("planner", "schedule", "estimator")}
        unused = [f"{group}={label}" for group, label in chosen.items() if label not in (DEFAULTS[group], "optimal")]
        _say_unused(unused, "a profile is about random order, and finds its own sizes")
        steps, length = problem.sampler.steps, len(found.values)
        if steps > length and run.profile.tolerance is None:
            notify(f"steps={steps} is more than the length, {length}: the schedule takes one token a step.")
        result = analyse(found, steps, run.profile.tolerance)
        for name in METRICS:
            if name not in result.metrics:
                result.unavailable.setdefault(
                    name, "a profile does not give it; evaluate with planner=random schedule=optimal"
                )
    bare = replace(bare, sampler=replace(bare.sampler, schedule=UniformSchedule()))
    run.stamp(result, bare, notices, run.identity())
    result.labels |= {"planner": "random", "schedule": "optimal", "estimator": "profile"}
    result.config |= {"steps": len(result.sizes or ()), "samples": found.info.get("sequences")}
    for group in chosen:
        del result.config[group]
    return result, found


def _add_schedule(problem: Problem, result: Result, fitted: Profile | None) -> None:
    """`sizes` and `profile`, where they are known."""
    sampler, profile = problem.sampler, fitted
    if records := sampler.schedule.fitted_on().union(fitted.fitted_on if fitted else ()):
        result.details["fitted_on"] = record_names(records)
    result.details |= sampler.schedule.details()
    if problem.length:
        result.sizes = sampler.fixed_sizes(problem.length)
        if sampler.deterministic and sampler.planner.reads == "nothing" and _rows_are_alike(problem):
            sizes = result.curves.get("size", {}).get("values", ())
            result.sizes = [round(size) for size in sizes if size > 0] or result.sizes
    elif sampler.fixed_sizes(int(problem.pool.lengths.max())):
        lengths = np.unique(problem.pool.lengths).tolist()
        result.details["sizes_by_length"] = {str(length): sampler.fixed_sizes(length) for length in lengths}
        middle = int(np.sort(problem.pool.lengths)[len(problem.pool) // 2])
        notify(f"Lengths differ. At the median, {middle}, the sizes are {sampler.fixed_sizes(middle)}.")
    with suppress(Unavailable):
        exact = problem.exact_profile()
        profile = exact if profile is None or profile.of == "file" else profile
        if result.sizes and sampler.planner.is_uniform_order():
            result.details |= asymptotics(exact, result.sizes, sampler.schedule.curve())
    if profile is not None and result.profile is None:
        result.profile, result.profile_info = profile.values.tolist(), profile.describe()


def _rows_are_alike(problem: Problem) -> bool:
    """Whether sequences of one length generate the same positions, in the same blocks."""
    sampler = problem.sampler
    return not problem.target.varies_given() and (sampler.regular_blocks or not sampler.denoiser.attention_blocks())


def _say_unused(keys: list[str], reason: str) -> None:
    if keys:
        notify(f"{' and '.join(keys)} had no effect: {reason}.")


def _folder(cache: str | Path | None) -> Path | None:
    return None if cache is None else Path(cache).expanduser()
