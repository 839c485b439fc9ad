"""Fitting a run's schedule: on the profile, or on its own planner's step costs."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from filelock import FileLock

from harness.common.errors import HarnessError
from harness.common.files import digest
from harness.common.progress import notify
from harness.core.planner import ScorePlanner
from harness.core.schedule import Schedule
from harness.estimators.contract import Problem
from harness.estimators.teacher_forcing import knows_conditionals
from harness.profiling.analysis import analyse
from harness.profiling.estimate import ProfileOptions, default_budget, default_samples
from harness.profiling.saving import checked_saving
from harness.profiling.step_costs import measure_costs
from harness.provenance import source_digest
from harness.results.profile import Profile
from harness.results.quantity import Quantity
from harness.results.step_costs import StepCosts
from harness.sampling.pacing import Pacing
from harness.schedules.curves import UniformSchedule
from harness.schedules.fitted import OptimalSchedule
from harness.schedules.for_planner import PlannerSchedule

_ENUMERATION_SECONDS = 10.0
_FEWEST_LEVELS, _MOST_LEVELS, _MOST_ASKED_LEVELS = 16, 128, 24


def fit_schedule(
    schedule: Schedule, problem: Problem, options: ProfileOptions, profile: Callable[[], Profile], cache: Path | None
) -> Schedule:
    """The schedule to run with. `problem` is the run's, with its planner not yet prepared."""
    if not isinstance(schedule, PlannerSchedule) or schedule.sizes is not None:
        return schedule.fit(profile)
    sampler, steps = problem.sampler, problem.sampler.steps
    if reason := why_unfittable(problem):
        raise HarnessError(f"schedule=fitted cannot serve planner={sampler.planner.name}: {reason}. Unset schedule.")
    problem = _with_finite_costs(problem)
    # With an imperfect denoiser on a known target, `optimal` leaves out the learning error, which sizes affect too.
    if sampler.planner.is_uniform_order() and (problem.sampler.exact or not knows_conditionals(problem.target)):
        saving = analyse(profile(), steps, None).metrics.get("saving")
        _say_if_no_gain(saving)
        return schedule.following(OptimalSchedule().fit(profile), saving)
    if options.path or options.method != "auto":
        notify("profile.path and profile.method are about random order, so schedule=fitted did not use them.")
    costs = find_costs(problem, options, cache)
    uniform = Pacing(UniformSchedule(), steps, sampler.planner.block_length).fixed_sizes(costs.grid.blocks)
    checked = checked_saving(problem, schedule.measured(costs), costs)
    saving = checked.nats if checked else costs.saving(uniform)
    if checked:
        costs = replace(costs, fitted_on=costs.fitted_on | checked.checked_on)
    if not sampler.has_likelihood and saving.kind != "exact":
        notify("This planner has no likelihood. Its sizes were fitted on the true tokens' cost where it reveals.")
    if saving.value <= 1e-12:
        notify("schedule=fitted is no better than uniform sizes here, so those are used.")
        return schedule.measured(costs, saving, uniform=True)
    if checked or sampler.planner.reads == "nothing":
        _say_if_no_gain(saving)
    else:
        notify("The fitted sizes were not checked, and may be worse than uniform ones. Sweep schedule=uniform,fitted.")
    return schedule.measured(costs, saving)


def why_unfittable(problem: Problem) -> str | None:
    planner = problem.sampler.planner
    if planner.takes != "sizes":
        return "it only takes the sizes as a hint"
    return "it revises tokens, so its error is no sum over steps" if planner.revises() else None


def find_costs(problem: Problem, options: ProfileOptions, cache: Path | None) -> StepCosts:
    """From the cache if they are there. Nothing in them depends on `steps`."""
    if cache is None:
        return _measured(problem, options)
    sampler, request = problem.sampler, problem.request
    parts = [problem.target.identity(), sampler.denoiser.identity(), sampler.planner.identity()]
    settings = [sampler.tokens.options(), request.given.options(), options.samples, options.levels, options.budget]
    file = cache / "step_costs" / f"{digest([parts, settings, request.seed, request.device, source_digest()])}.npz"
    file.parent.mkdir(parents=True, exist_ok=True)
    # The lock makes parallel jobs of a sweep wait for one measurement, where each would make its own.
    with FileLock(file.with_suffix(".lock")):
        with suppress(FileNotFoundError, HarnessError):
            return StepCosts.load(file)
        costs = _measured(problem, options)
        costs.save(file)
    return costs


def can_enumerate(problem: Problem, passes: int, seconds: float) -> bool:
    """Whether that many calls on every possible sequence are reckoned to take no longer."""
    target, width = problem.target, problem.target.space().length or 0
    if not knows_conditionals(target) or target.varies_given() or not target.provides("support"):
        return False
    return target.support_size() <= seconds * 1e9 / (passes * (problem.sampler.work(width) + 100 * width))


def _measured(problem: Problem, options: ProfileOptions) -> StepCosts:
    sampler, planner, guess = problem.sampler, problem.sampler.planner, problem.target.space().length or 128
    budget = options.budget or default_budget(sampler.work(guess))
    samples = options.samples or default_samples(budget, options.levels or guess)
    levels = options.levels or budget // samples
    if options.budget and (levels < 2 or min(levels, guess) * samples > budget):
        raise HarnessError(
            f"profile.budget={budget} is too few calls for {samples} sequences at {max(levels, 2)} levels. "
            f"Raise it, or lower profile.samples."
        )
    if not options.levels:
        # A planner without one order for all sizes is asked about each pair of levels.
        one_order = type(planner).select is ScorePlanner.select and planner.reads != "drawn" and not planner.probes
        levels = min(levels if options.budget else max(levels, _FEWEST_LEVELS), _MOST_LEVELS)
        levels = levels if one_order else min(levels, _MOST_ASKED_LEVELS // (2 if planner.probes else 1))
    passes = min(levels, guess) * (guess if planner.reads == "drawn" else 1)
    whole = not (options.samples or options.budget) and can_enumerate(problem, passes, _ENUMERATION_SECONDS)
    request = replace(problem.request, count=samples, fitting=True, spare_half=options.samples is None)
    return measure_costs(replace(problem, request=request), levels, whole)


def _with_finite_costs(problem: Problem) -> Problem:
    tokens = problem.sampler.tokens
    if tokens.temperature > 0 and tokens.top_k is None and tokens.top_p in (None, 1):
        return problem
    notify("Greedy, top-k and top-p make every schedule's error infinite, so sizes are fitted without them.")
    return replace(problem, sampler=replace(problem.sampler, tokens=tokens.untruncated()))


def _say_if_no_gain(saving: Quantity | None) -> None:
    if saving is None or saving.interval()[0] > 1e-12:
        return
    if saving.kind == "exact" or not saving.stderr:
        notify("schedule=fitted is no better than uniform sizes here.")
    else:
        notify(
            f"schedule=fitted may be no better than uniform sizes here: it saves {saving.value:.3g} ± "
            f"{saving.stderr:.2g} nats. profile.samples sets how many sequences it is fitted on."
        )
