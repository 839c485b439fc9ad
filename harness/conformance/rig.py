"""A small target on which a planner is run and watched."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from harness.core.denoiser import Denoiser
from harness.core.distributions import Distribution
from harness.core.move import Move
from harness.core.planner import Planner
from harness.core.state import Sequences, State
from harness.core.step import Step
from harness.core.target import Target
from harness.sampling import loop
from harness.sampling.noise import Noise
from harness.sampling.sampler import Sampler
from harness.targets.table import TableTarget


def probe_target(length: int, seed: int = 0) -> Target:
    """A table without symmetries, whose predictions range from unsure to nearly certain."""
    return TableTarget(weights=np.random.RandomState(seed).standard_gamma(0.15, [3] * length) + 1e-9)


@dataclass(frozen=True)
class Rig:
    sampler: Sampler
    sequences: Sequences

    @property
    def planner(self) -> Planner:
        return self.sampler.planner

    def run(self, seed: int = 0, *, forced: bool = False) -> loop.Trace:
        run = loop.replay if forced else loop.sample
        return run(self.sampler, self.sequences, Noise(seed, self.sequences.ids))

    def rows(self, index: list[int]) -> "Rig":
        return replace(self, sequences=self.sequences.rows(torch.tensor(index)))

    def watched(self, watcher: Callable[[Step], Tensor | Move]) -> "Rig":
        """With `watcher` called in place of `select`."""
        spy = copy.copy(self.planner)
        vars(spy)["select"] = watcher
        return replace(self, sampler=replace(self.sampler, planner=spy))

    def padded(self, columns: int) -> "Rig":
        tokens, generate, present = (
            torch.nn.functional.pad(part, (0, columns))
            for part in (self.sequences.tokens, self.sequences.generate, self.sequences.present)
        )
        return replace(self, sequences=Sequences(tokens, generate, present, self.sequences.ids))

    def staggered(self) -> "Rig":
        """With other given positions in each row, so that rows finish at different steps."""
        rows, length = self.sequences.tokens.shape
        generate = Noise(0, self.sequences.ids).uniform(length) < 0.6
        generate[range(rows), torch.arange(rows) % length] = True
        return replace(self, sequences=replace(self.sequences, generate=generate))


class Bench(Denoiser):
    """The one denoiser that a checked planner meets, in `prepare` too. It takes off padding, and counts states."""

    def around(self, inner: Denoiser) -> "Bench":
        self.inner, self.target, self.device, self.states_seen = inner, inner.target, inner.device, 0
        return self

    def offers(self) -> tuple[str, ...]:
        return self.inner.offers()

    def predict(self, state: State, where: Tensor) -> Distribution:
        return self.inner.predict(*self._received(state, where))

    def look(self, state: State, where: Tensor, wants: Sequence[str]) -> tuple[Distribution, dict[str, Tensor]]:
        distribution, internals = self.inner.look(*self._received(state, where), wants)
        extra = where.shape[1] - (self.target.space().length or 0)
        margins = {"attention": (0, extra, 0, extra), "hidden": (0, 0, 0, extra)}
        return distribution, {name: torch.nn.functional.pad(internals[name], margins[name]) for name in wants}

    def _received(self, state: State, where: Tensor) -> tuple[State, Tensor]:
        self.states_seen += len(where)
        used = slice(None), slice(self.target.space().length)
        return State(state.tokens[used], state.masked[used], state.generate[used], state.present[used]), where[used]


def same(first: loop.Trace, second: loop.Trace, rows: slice = slice(None)) -> bool:
    """Whether `second` repeats those rows of `first`, padding aside."""
    width = first.order.shape[1]
    return torch.equal(first.order[rows], second.order[:, :width]) and torch.equal(
        first.tokens[rows], second.tokens[:, :width]
    )
