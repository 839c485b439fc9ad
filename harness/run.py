"""One run's components and settings, and the problem that they make together."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from harness import catalog
from harness.common.errors import HarnessError
from harness.common.files import digest, file_digest
from harness.common.progress import notify
from harness.core.component import Component, Options, option
from harness.core.denoiser import Denoiser
from harness.core.distributions import TokenRule
from harness.core.planner import Planner
from harness.core.registry import GROUPS
from harness.core.schedule import Schedule
from harness.core.state import Given
from harness.core.target import Request, Target
from harness.denoisers.exact import ExactDenoiser
from harness.estimators import limits
from harness.estimators.contract import Estimator, Problem
from harness.estimators.match_steps import match_steps
from harness.profiling.estimate import ProfileOptions
from harness.profiling.fitting import fit_schedule
from harness.profiling.source import find_profile
from harness.provenance import source_digest, versions
from harness.results.profile import Profile
from harness.results.result import Result
from harness.sampling.sampler import Sampler
from harness.schedules.given import ExplicitSchedule

DEFAULTS = {
    "target": "markov",
    "denoiser": "own",
    "planner": "random",
    "schedule": "uniform",
    "estimator": "auto",
}
DEFAULT_STEPS = 8
_COSTLY_CALL_NANOSECONDS = 10**7


class Settings(Options):
    """The top-level keys."""

    steps: int | None = option(None, f"K; {DEFAULT_STEPS} unless the schedule sets it", at_least=1)
    samples: int | None = option(None, "sequences to score; by default 1,000, or 64 with a costly model", at_least=1)
    seed: int = option(0, "governs every draw", at_least=0)
    batch_size: int | None = option(None, "by default as many as fit in memory_mb", at_least=1)
    memory_mb: int = option(512, "the working memory that sets the batch size", at_least=1)
    device: str = option("cpu", "where networks run, such as cuda or mps")
    examples: int = option(4, "generated sequences to keep with the result", at_least=0, at_most=10**6)
    match_steps: bool = option(False, "tune a self-paced planner to at most `steps` calls on average")


SECTIONS: dict[str, type[Options]] = {"tokens": TokenRule, "given": Given, "profile": ProfileOptions}


@dataclass(frozen=True)
class Run:
    target: Target
    denoiser: Denoiser
    planner: Planner
    schedule: Schedule
    estimator: Estimator
    tokens: TokenRule
    given: Given
    profile: ProfileOptions
    settings: Settings

    @classmethod
    def of(cls, config: dict[str, Any]) -> "Run":
        """From the keys of the command line, nested as dicts. Components may also be names or objects."""
        settings = Settings(**{key: value for key, value in config.items() if key not in (*GROUPS, *SECTIONS)})
        sections: dict[str, Any] = {name: kind(**config.get(name) or {}) for name, kind in SECTIONS.items()}
        chosen = {group: DEFAULTS[group] if config.get(group) is None else config[group] for group in GROUPS}
        # The target comes last, so that a slip elsewhere is reported before a model is looked for.
        components = {group: catalog.resolve(group, chosen[group]) for group in reversed(GROUPS)}
        _check_device(settings.device)
        return cls(**components, **sections, settings=settings)

    @property
    def components(self) -> dict[str, Component]:
        return {group: getattr(self, group) for group in GROUPS}

    def config(self) -> dict[str, Any]:
        config: dict[str, Any] = {group: component.config() for group, component in self.components.items()}
        return config | {name: getattr(self, name).options() for name in SECTIONS} | self.settings.options()

    def identity(self) -> dict[str, str]:
        """`run` changes whenever the result might. Runs with one `target` and `denoiser` can be ranked together."""
        parts = {group: component.identity() for group, component in self.components.items()}
        stored_profile = (
            self.profile.path
            and Path(self.profile.path).expanduser().is_file()
            and file_digest(Path(self.profile.path).expanduser())
        )
        settings = {
            key: value for key, value in self.settings.options().items() if key not in ("batch_size", "memory_mb")
        }
        sections = [getattr(self, name).options() for name in SECTIONS]
        denoiser = self.target.own_denoiser().identity() if self.denoiser.name == "own" else parts["denoiser"]
        return {
            "run": digest([parts, denoiser, sections, settings, stored_profile, source_digest()]),
            "target": digest([parts["target"], self.given.options(), *filter(None, [self.estimator.own_data()])]),
            "denoiser": denoiser,
            "planner": parts["planner"],
            "schedule": parts["schedule"],
        }

    def bare_problem(self) -> Problem:
        """With the denoiser loaded, but the schedule not yet fitted nor the planner prepared."""
        settings, denoiser = self.settings, self.denoiser.bind(self.target, self.settings.device)
        if settings.device != "cpu" and isinstance(denoiser, ExactDenoiser):
            notify(
                f"Exact conditionals are computed on the CPU in float64; device={settings.device} applies to networks."
            )
        costly = denoiser.work(self.target.space().length or 128) > _COSTLY_CALL_NANOSECONDS
        count = settings.samples or (64 if costly else 1000)
        request = Request(
            count, settings.seed, self.target.given(self.given), exclude=denoiser.trained_on, device=settings.device
        )
        sampler = Sampler(denoiser, self.planner, self.schedule, settings.steps or DEFAULT_STEPS, self.tokens)
        problem = Problem(
            self.target, sampler, request, settings.batch_size, settings.memory_mb, examples=settings.examples
        )
        limits.check_counts(problem, self.profile.samples)
        return problem

    def problem(self, cache_folder: Path | None = None, *, scored: bool = True) -> tuple[Problem, Profile | None]:
        """Ready to run; and the profile that the schedule was fitted on, if any."""
        bare, fitted = self.bare_problem(), []
        if self.settings.examples or self.estimator.name != "profile":
            limits.check_one_sequence(bare)

        @cache
        def fitting_profile() -> Profile:
            fitting = replace(bare, request=replace(bare.request, fitting=True))
            fitted.append(find_profile(fitting, self.profile, cache_folder))
            return fitted[0]

        own_sizes = self.planner.own_sizes()
        schedule = self.schedule if own_sizes is None else ExplicitSchedule(sizes=own_sizes)
        if bare.sampler.pacing is not None:
            schedule = fit_schedule(schedule, bare, self.profile, fitting_profile, cache_folder)
        used = schedule.fitted_on().union(*(profile.fitted_on for profile in fitted))
        request = replace(
            bare.request,
            scored=scored,
            exclude=lambda record: record in used or bare.sampler.denoiser.trained_on(record),
        )
        problem = replace(bare, sampler=replace(bare.sampler, schedule=schedule).prepared(), request=request)
        problem = _with_block_grid(problem)
        if self.settings.match_steps:
            problem = match_steps(problem, self.estimator)
        problem = replace(problem, estimate_profile=self._scoring_profile(problem, cache_folder))
        self._check_pace(problem)
        return problem, fitted[0] if fitted else None

    def profile_options(self) -> ProfileOptions:
        """Where the profile is the result, the top-level `samples` is its number of sequences."""
        return self.profile.changing(samples=self.profile.samples or self.settings.samples)

    def stamp(self, result: Result, problem: Problem, notices: list[str], identity: dict[str, str]) -> Result:
        """Record what was run, with each default resolved."""
        sampler = problem.sampler
        ran = self.components | {"denoiser": sampler.denoiser}
        result.labels = {group: component.label() for group, component in ran.items()}
        if own_data := self.estimator.own_data():
            result.labels["target"] += f" on {own_data}"
        if self.settings.match_steps and self.planner.knob:
            # One label at every budget, so that the runs make one curve. The config has the value.
            result.labels["planner"] = self.planner.label(**{self.planner.knob[0]: "tuned"})
        if sampler.pacing is None or self.planner.own_sizes():
            result.labels["schedule"] = ""
        for name in ("tokens", "given"):
            result.labels[name] = ", ".join(
                f"{key}={value}" for key, value in getattr(self, name).changed_options().items()
            )
        result.config = self.config() | {
            "denoiser": sampler.denoiser.config(),
            "planner": sampler.planner.config(),
        }
        result.config |= {"steps": step_budget(problem), "samples": problem.request.count}
        result.identity, result.versions, result.notices = identity, dict(versions()), list(notices)
        return result

    def _scoring_profile(self, problem: Problem, cache_folder: Path | None) -> Callable[[], Profile]:
        return lambda: find_profile(problem, self.profile_options(), cache_folder, of_target=True)

    def _check_pace(self, problem: Problem) -> None:
        """Refuse sizes that do not fit before any long work, and say which settings have no effect."""
        sampler, asked, name = problem.sampler, self.settings.steps, self.planner.name
        lengths = np.unique(problem.pool.lengths).tolist()
        if (sampler.pacing is None or self.planner.own_sizes()) and self.schedule.name != DEFAULTS["schedule"]:
            notify(f"planner={name} chooses its own sizes, so schedule={self.schedule.name} has no effect.")
        if sampler.pacing is None:
            if asked and sampler.planner.takes == "nothing" and not self.settings.match_steps:
                notify(f"planner={name} sets its own pace, so steps={asked} has no effect.")
            return
        horizons = [sampler.pacing.horizon(length) for length in lengths]
        if sampler.schedule.sets_steps():
            if asked and set(horizons) != {asked}:
                notify(f"The schedule sets the number of steps, so steps={asked} has no effect.")
        elif not (sampler.random_sizes or sampler.schedule.skips_steps) and sampler.steps > lengths[0]:
            notify(
                f"steps={sampler.steps} is more than the length, {lengths[0]}: such sequences take one token a step."
            )


def _with_block_grid(problem: Problem) -> Problem:
    """On a block-causal model, see how the prompts cut the blocks, and refuse too few steps before any work."""
    sampler, pool = problem.sampler, problem.pool
    if sampler.denoiser.attention_blocks() is None:
        return problem
    shapes = {shape for span in pool.spans(256) for shape in sampler.shapes(pool.prompts(*span).generate)[0]}
    try:
        for shape in shapes:
            sampler.horizon(shape)
    except HarnessError as error:
        raise HarnessError(
            f"{error} The model's attention is block-causal, and its blocks include the prompt."
        ) from None
    return replace(problem, sampler=replace(sampler, regular_blocks=all(isinstance(shape, int) for shape in shapes)))


def step_budget(problem: Problem) -> int | None:
    """`steps`, or the number that the schedule puts in its place; None if that is random."""
    pacing = problem.sampler.pacing
    if pacing is None or not pacing.schedule.sets_steps():
        return problem.mean_calls or problem.sampler.steps
    return None if pacing.random else pacing.horizon(int(problem.pool.lengths.max()))


def _check_device(device: str) -> None:
    try:
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise HarnessError(
            f"device={device} cannot be used: {str(error).splitlines()[0][:200]}. Try device=cpu."
        ) from None
