"""The samplers that are tried: one for each planner at first, and then the neighbours of the best."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import numpy as np

from harness import catalog
from harness.common.errors import HarnessError
from harness.core.component import Component, type_hints
from harness.core.distributions import TokenRule
from harness.core.planner import Planner
from harness.core.registry import REGISTRY
from harness.core.schedule import Schedule
from harness.schedules.for_planner import PlannerSchedule

_FIRST_GUESS = 0.3
"""What an option that is 0 is tried at."""


@dataclass(frozen=True)
class Candidate:
    planner: Planner
    schedule: Schedule
    steps: int
    tokens: TokenRule

    @property
    def sized(self) -> bool:
        """Whether the schedule's sizes are its steps."""
        return self.planner.takes == "sizes" and not self.planner.own_sizes()

    @property
    def sizes(self) -> list[int] | None:
        return self.schedule.sizes if isinstance(self.schedule, PlannerSchedule) else None

    def config(self) -> dict[str, Any]:
        """Its keys, with only the options that differ from their defaults."""
        config = {"planner": brief(self.planner), "schedule": brief(self.schedule), "steps": self.steps}
        return config | {"tokens": self.tokens.changed_options()}

    def key(self) -> list[Any]:
        return [self.planner.config(), self.schedule.config(), self.steps, self.tokens.options()]

    def label(self) -> str:
        parts = [self.planner.label()]
        if self.sizes:
            parts.append(f"sizes {str(self.sizes).replace(' ', '')}")
        elif self.planner.takes != "nothing":
            named = self.planner.takes != "steps" and self.schedule.name != "uniform"
            parts += [f"steps={self.steps}", *[f"schedule={self.schedule.label()}"] * named]
        return ", ".join([*parts, *(f"{name}={value}" for name, value in self.tokens.changed_options().items())])

    def with_options(self, **options: Any) -> "Candidate":
        return replace(self, planner=self.planner.changing(**options))

    def with_sizes(self, sizes: list[int]) -> "Candidate":
        return replace(self, schedule=PlannerSchedule(sizes=sizes), steps=len(sizes))

    def with_temperature(self, temperature: float) -> "Candidate":
        return replace(self, tokens=self.tokens.changing(temperature=round(temperature, 2)))

    def at_pace(self, share: float) -> "Candidate":
        """With the knob that share of the way from its slowest value to its fastest."""
        assert self.planner.knob is not None
        name, slow, fast = self.planner.knob
        value = math.sinh((1 - share) * math.asinh(slow) + share * math.asinh(fast))
        value = round(value) if type_hints(type(self.planner))[name] is int else float(f"{value:.4g}")
        return self.with_options(**{name: min(max(value, min(slow, fast)), max(slow, fast))})

    def faster(self, excess: float, attempt: int) -> "Candidate | None":
        """One that should take fewer calls, given that this one takes `excess` times too many."""
        if self.planner.knob:
            name, slow, fast = self.planner.knob
            now, slow, fast = (math.asinh(value) for value in (getattr(self.planner, name), slow, fast))
            share = (now - slow) / (fast - slow)
            return self.at_pace(min(1.0, share + 0.01 * 3**attempt)) if share < 1 else None
        if self.planner.takes == "nothing" or self.schedule.sets_steps() or self.steps == 1:
            return None
        return replace(self, steps=max(1, min(self.steps - 1, int(self.steps / excess + 0.5))))


def brief(component: Component) -> dict[str, Any]:
    config = component.config()
    return {name: config[name] for name in ("name", *component.changed_options())}


def planners(named: list[Any], own: Planner) -> tuple[list[Planner], dict[str, str]]:
    """The run's own planner and those to try, the user's first; and why each of the others is left out."""
    if named:
        return [catalog.resolve("planner", each) for each in named], {}
    catalog.load_plugins()
    found, skipped = [], {}
    for entry in REGISTRY.entries("planner"):
        try:
            # The oracle is the yardstick: it needs pi itself, which no real sampler has.
            if entry.name not in ("oracle", own.name):
                found.append(catalog.make("planner", entry.name))
        except HarnessError as error:
            skipped[entry.name] = str(error)
    # If calls run short, those that take the most to try are the ones left out.
    found.sort(key=lambda each: (type(each).__module__.startswith("harness."), each.probes, each.takes != "sizes"))
    return [own, *found] if own.name != "oracle" else found, skipped


def option_moves(candidate: Candidate) -> Iterator[Candidate]:
    """Each numeric option doubled and halved, and each switch turned."""
    planner = candidate.planner
    for name, value in planner.options().items():
        if name in ("block_length", planner.knob and planner.knob[0]) or not isinstance(value, int | float):
            continue
        if isinstance(value, bool):
            values: list[Any] = [not value]
        elif isinstance(value, int):
            values = [2 * value or 1, value // 2]
        else:
            values = [float(f"{value * factor:.4g}") for factor in (2, 0.5)] if value else [_FIRST_GUESS]
        for other in values:
            with suppress(HarnessError):
                yield candidate.with_options(**{name: other})


def block_moves(candidate: Candidate, length: int, budget: int) -> Iterator[Candidate]:
    """No blocks, and blocks of the longest powers of two that leave each at least two calls."""
    powers = [2**power for power in range(length.bit_length(), 0, -1) if 2**power < length]
    for block in (None, *[block for block in powers if 2 * math.ceil(length / block) <= budget + 1][:3]):
        if block != candidate.planner.block_length:
            yield candidate.with_options(block_length=block)


def size_moves(candidate: Candidate, sizes: list[int]) -> Iterator[Candidate]:
    """Each cut between two steps, moved either way by a third of the step that shrinks."""
    for step in range(len(sizes) - 1):
        for shift in (-max(1, sizes[step] // 3), max(1, sizes[step + 1] // 3)):
            cuts = [0, *accumulate(sizes)]
            cuts[step + 1] += shift
            if (moved := np.diff(cuts)).min() > 0:
                yield candidate.with_sizes(moved.tolist())
