"""A small target on which a planner is run and watched."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from harness.core.denoiser import Denoiser
from harness.core.distributions import Distribution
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

    def watched(self, watcher: Callable[[Step], Tensor]) -> "Rig":
        """With `watcher` called in place of `select`."""
        spy = copy.copy(self.planner)
        vars(spy)["select"] = watcher
        return replace(self, sampler=replace(self.sampler, planner=spy))

    def padded(self, columns: int) -> "Rig":
        tokens, generate, present = (
            torch.nn.functional.pad(part, (0, columns))
            for part in (self.sequences.tokens, self.sequences.generate, self.sequences.present)
        )
        denoiser = _Unpadding().around(self.sampler.denoiser, self.sequences.tokens.shape[1])
        return Rig(replace(self.sampler, denoiser=denoiser), Sequences(tokens, generate, present, self.sequences.ids))


class _Unpadding(Denoiser):
    def around(self, inner: Denoiser, width: int) -> "_Unpadding":
        self.inner, self.used = inner, slice(width)
        return self

    def predict(self, state: State, where: Tensor) -> Distribution:
        parts = (part[:, self.used] for part in (state.tokens, state.masked, state.generate, state.present))
        return self.inner.predict(State(*parts), where[:, self.used])


def same(first: loop.Trace, second: loop.Trace, rows: slice = slice(None)) -> bool:
    """Whether `second` repeats those rows of `first`, padding aside."""
    width = first.order.shape[1]
    return torch.equal(first.order[rows], second.order[:, :width]) and torch.equal(
        first.tokens[rows], second.tokens[:, :width]
    )
