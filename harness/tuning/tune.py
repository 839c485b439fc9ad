"""Choose a sampler on one part of the data, and report it on another."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from harness import catalog
from harness.common.errors import HarnessError, Unavailable
from harness.common.files import digest
from harness.common.progress import announce_calls, collect_notices, notify
from harness.compare.criterion import ERROR, parse_rank_by
from harness.compare.differences import difference
from harness.compare.objective import objective
from harness.estimators.contract import Estimator, Problem
from harness.estimators.generate.estimator import GenerateEstimator
from harness.evaluation import run_evaluation
from harness.planners import oracle
from harness.results.result import Result
from harness.run import DEFAULT_STEPS, DEFAULTS, Run
from harness.schedules.curves import UniformSchedule
from harness.tuning.best import Tuned
from harness.tuning.candidates import Candidate, planners
from harness.tuning.fewest_calls import fewest_calls
from harness.tuning.judge import Judge, Standing
from harness.tuning.ledger import CountedRun, Ledger
from harness.tuning.options import TuneOptions
from harness.tuning.search import Search

_DEFAULT_RUNS, _FEWEST_RUNS, _MOST_RUNS = 1000, 40, 10**6
"""The search's calls, in units of `steps`."""
_DEFAULT_SECONDS = 30
_ORACLE_ENTRIES = 4**10


@torch.inference_mode(False)
def tune(
    target: Any = None, *, tune: dict[str, Any] | None = None, cache: str | Path | None = None, **config: Any
) -> Tuned:
    """The best sampler within `steps` calls a sequence. Takes the keywords of `evaluate`, which are the one to beat.

        tuned = harness.tune({"name": "hmm", "length": 10}, steps=3)
        harness.sample({"name": "hmm", "length": 10}, **tuned.sampler)

    `tune` is a dict of the `tune.*` keys. With `cache`, an interrupted search goes on where it stopped.
    """
    folder = None if cache is None else Path(cache).expanduser()
    return run_tuning(Run.of(config | {"target": target}), TuneOptions(**tune or {}), folder)


def run_tuning(
    run: Run, options: TuneOptions, cache: Path | None = None, accepted: Callable[[], None] = lambda: None
) -> Tuned:
    """`accepted` is called once the input has passed its checks."""
    run, racing_estimator = _estimators(run, options.objective)
    field, skipped = planners(options.planners, run.planner)
    identity = digest([run.identity()["run"], options.options() | {"planners": [each.identity() for each in field]}])
    ledger, calls = Ledger(cache and cache / "tuning" / identity), run.settings.steps or DEFAULT_STEPS
    run = CountedRun(**{item.name: getattr(run, item.name) for item in fields(Run)}, ledger=ledger)
    with collect_notices() as notices:
        run, problem = _hold_out(run)
        if racing_estimator:
            racing_estimator.check(problem)
        work = problem.sampler.denoiser.work(problem.pool.width) + 50 * problem.pool.width
        budget = _budget(options, calls, work)
        steps = max(1, calls // problem.sampler.denoiser.calls_per_prediction())
        current = Candidate(run.planner, run.schedule, steps, run.tokens)
        accepted()
        announce_calls(budget, work, "Search", at_most=True)
        with ledger.allowing(budget), ledger.showing("Searching"):
            first = int(np.clip(budget / calls / 250, 4, 256))
            replays = getattr(run.estimator, "replays", None) or int(np.clip(budget / calls / 2000, 1, 16))
            judge = Judge(problem, ledger, options.objective, racing_estimator, first, replays)
            if options.tolerance is None:
                search = Search(judge, current, field, calls)
                finalists = search.run()
            else:
                search, finalists = fewest_calls(judge, current, field, calls, options.tolerance)
        searched = round(ledger.spent)
        if ledger.resumed:
            notify(f"Resumed: {ledger.resumed} finished trials were read from an interrupted search.")
        winner = finalists[0].candidate
        result = run_evaluation(_as_run(run, winner), cache)
        rank_by = options.objective or (None if racing_estimator else ERROR)
        baselines = _baselines(run, current, winner, result, rank_by, problem, cache)
        _check_promises(result, rank_by, calls, options.tolerance)
    found, tried = objective(result, rank_by), {each.candidate.planner.name for each in search.entered}
    skipped |= {label: why for label, why in search.skipped.items() if label.partition("(")[0] not in tried}
    result.details["tuning"] = {
        "winner": winner.label(),
        "overrides": _overrides(winner),
        "objective": found.name,
        "higher_is_better": found.higher_is_better,
        "candidates": len(judge.tried),
        "calls": round(ledger.spent),
        "search_calls": searched,
        "budget": budget,
        "chosen_on": len(finalists[0].losses),
        "chosen_exactly": finalists[0].exact,
        "reported_on": result.config["samples"],
        "baselines": baselines,
        "finalists": [_described(each) for each in finalists],
        "planners": [_described(each) for each in search.entered],
        "skipped": skipped,
    }
    result.notices = list(dict.fromkeys([*notices, *result.notices]))
    ledger.discard()
    return Tuned(result, _as_run(run, winner))


def _estimators(run: Run, name: str | None) -> tuple[Run, Estimator | None]:
    """The run with an estimator that gives the objective; and the one to race with, or None for the error."""
    estimator, metric = run.estimator, name and parse_rank_by(name)[0]
    if estimator.own_data():
        raise HarnessError(
            f"estimator={estimator.name} brings its own data, which cannot be split into a part to choose on and a "
            f"part to report on. Give the records as target.data, with estimator=generate."
        )
    if metric in (ERROR, "kl", "nll") or (metric is None and estimator.needs_answers):
        if not estimator.needs_answers:
            raise HarnessError(
                f"tune.objective={name} is measured by replaying, not by estimator={estimator.name}. Unset one."
            )
        return run, None
    if estimator.name == DEFAULTS["estimator"]:
        estimator = GenerateEstimator()
    racing = estimator.changing(nats=False) if isinstance(estimator, GenerateEstimator) else estimator
    return replace(run, estimator=estimator), racing


def _hold_out(run: CountedRun) -> tuple[CountedRun, Problem]:
    """The run with `samples` settled; and a problem whose requests leave out the records that it scores."""
    bare = run.bare_problem()
    request = replace(bare.request, scored=run.estimator.needs_answers, spare_half=True)
    with collect_notices():
        problem = replace(bare, request=request, examples=0)
        held_out, trained_on = problem.pool.digests, bare.sampler.denoiser.trained_on
    if (count := len(problem.pool)) < request.count:
        notify(f"{count:,} records, half of those that can be used, are held out to report on.")
    if count < 2 and held_out:
        raise HarnessError("tune needs at least 4 records: half to choose on, and half to report on.")
    request = replace(request, spare_half=False, exclude=lambda record: record in held_out or trained_on(record))
    rest = replace(problem, request=request)
    with collect_notices():  # They would speak of the records that the search uses as if those were the result's.
        _ = rest.pool
    return replace(run, settings=run.settings.changing(samples=count)), rest


def _budget(options: TuneOptions, calls: int, nanoseconds_each: float) -> int:
    if options.calls is not None and options.calls < _FEWEST_RUNS * calls:
        raise HarnessError(
            f"tune.calls={options.calls} is too few to compare samplers of {calls} calls a sequence. "
            f"Allow at least {_FEWEST_RUNS * calls}."
        )
    cheap = min(int(_DEFAULT_SECONDS * 1e9 / nanoseconds_each), _MOST_RUNS * calls)
    return options.calls or max(_DEFAULT_RUNS * calls, cheap)


def _as_run(run: Run, candidate: Candidate, match_steps: bool = False) -> Run:
    steps = None if candidate.planner.takes == "nothing" and not match_steps else candidate.steps
    settings = run.settings.changing(steps=steps, match_steps=match_steps)
    return replace(
        run, planner=candidate.planner, schedule=candidate.schedule, tokens=candidate.tokens, settings=settings
    )


def _baselines(
    run: CountedRun,
    current: Candidate,
    winner: Candidate,
    result: Result,
    rank_by: str | None,
    problem: Problem,
    cache: Path | None,
) -> list[dict[str, Any]]:
    """The winner's gain over the run's own sampler, over LLaDA's default and, if there is one, over the oracle."""
    by_error = run.estimator.needs_answers
    run = replace(run, only_to_compare=rank_by == ERROR)
    # LLaDA decodes greedily, which makes the error infinite.
    tokens = type(run.tokens)(temperature=1.0 if by_error else 0.0)
    calls = round(result.metrics["calls"].value + 0.49) if "calls" in result.metrics else current.steps
    llada = catalog.make("planner", "sampled_confidence"), catalog.make("schedule", "llada")
    others = {"current": current, "llada": Candidate(*llada, current.steps, tokens)}
    with suppress(Unavailable):
        if by_error and oracle.entries(problem.sampler) <= _ORACLE_ENTRIES:
            steps = current.steps if run.settings.steps else calls
            others["oracle"] = Candidate(oracle.OraclePlanner(), UniformSchedule(), steps, tokens)
    rows, results = [], {str(winner.key()): result}
    for name, other in others.items():
        row: dict[str, Any] = {"name": name, "label": other.label()}
        try:
            if (key := str(other.key())) not in results:
                variant = _as_run(run, other, name == "current" and run.settings.match_steps)
                results[key] = run_evaluation(replace(variant, settings=variant.settings.changing(examples=0)), cache)
        except HarnessError as error:
            notify(f"There is no comparison with {other.label()}: {error}")
            continue
        theirs, gap = objective(results[key], rank_by), difference(result, results[key], rank_by)
        loss = difference(results[key], result, rank_by)
        gain = gap.amount if theirs.higher_is_better else loss.amount
        row |= {"value": theirs.quantity and theirs.quantity.to_dict(), "gain": gain and gain.to_dict()}
        spent = results[key].metrics.get("calls")
        rows.append(row | {"gain_in": gap.metric, "verdict": gap.verdict, "calls": spent and spent.value})
    return rows


def _check_promises(result: Result, rank_by: str | None, calls: int, tolerance: float | None) -> None:
    found, spent = objective(result, rank_by), result.metrics.get("calls")
    if tolerance is None and spent and spent.value > calls + 1e-9:
        notify(f"On the held-out sequences the winner takes {spent.value:.3g} calls, over steps={calls}.")
    if tolerance is not None and found.loss > (-tolerance if found.higher_is_better else tolerance) + 1e-12:
        notify(
            f"On the held-out sequences, {found.name} is {found.value:.4g}: not within tune.tolerance={tolerance:g}."
        )


def _described(standing: Standing) -> dict[str, Any]:
    value = standing.loss.scaled(standing.sign).to_dict()
    sequences, calls = None if standing.exact else len(standing.losses), round(float(standing.calls.mean()), 9)
    return {"label": standing.candidate.label(), "value": value, "sequences": sequences, "calls": calls}


def _overrides(candidate: Candidate) -> list[str]:
    overrides = []
    for key, value in candidate.config().items():
        for name, option in value.items() if isinstance(value, dict) else [("name", value)]:
            text = "null" if option is None else str(option).lower() if isinstance(option, bool) else str(option)
            overrides.append(f"{key if name == 'name' else f'{key}.{name}'}={text.replace(' ', '')}")
    return overrides
