"""A sampler: a denoiser, a planner with its schedule, and a rule for drawing tokens."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.core.denoiser import Denoiser
from harness.core.distributions import Distribution, TokenRule
from harness.core.planner import Planner
from harness.core.schedule import Schedule
from harness.core.state import State
from harness.sampling.pacing import Pacing


@dataclass(frozen=True)
class Sampler:
    denoiser: Denoiser
    planner: Planner
    schedule: Schedule
    steps: int
    tokens: TokenRule = field(default_factory=TokenRule)

    def __post_init__(self) -> None:
        self.planner.check_traits()

    def prepared(self) -> "Sampler":
        return replace(self, planner=self.planner.prepare(self))

    @cached_property
    def pacing(self) -> Pacing | None:
        """None if the planner ignores the schedule."""
        if self.planner.takes == "sizes":
            return Pacing(self.schedule, self.steps, self.planner.block_length)
        return Pacing(self.schedule, self.steps) if self.planner.takes == "size_hint" else None

    @property
    def follows_schedule(self) -> bool:
        return self.planner.takes == "sizes"

    @property
    def runs_every_step(self) -> bool:
        """Whether a fully revealed row goes on to the last step, since it can still be remasked."""
        return self.planner.remasks and self.planner.takes == "steps"

    @property
    def random_sizes(self) -> bool:
        return self.pacing is not None and self.pacing.random

    @property
    def deterministic(self) -> bool:
        """Whether the partition z is a function of the sequence."""
        return not (self.planner.is_random() or self.random_sizes)

    @property
    def exact(self) -> bool:
        """Whether tokens are drawn from pi's own conditionals."""
        return self.denoiser.exact and not self.tokens

    @property
    def outside_algorithm(self) -> str | None:
        """Why this is not an instance of the paper's Algorithm 1, if it is not."""
        if self.planner.remasks:
            return f"planner={self.planner.name} remasks tokens, which is outside Algorithm 1"
        if self.planner.reads == "drawn":
            return f"planner={self.planner.name} looks at freshly drawn tokens, which is outside Algorithm 1"
        return None

    def fixed_sizes(self, length: int) -> list[int] | None:
        """The size of every step, if the schedule settles it."""
        if self.pacing is None or not self.follows_schedule or self.pacing.random:
            return None
        return self.pacing.fixed_sizes(length)

    def horizon(self, length: int) -> int:
        """The steps within which a row is due to finish. For a self-paced planner, one token a step."""
        if self.pacing is not None and self.follows_schedule:
            return self.pacing.horizon(length)
        if self.pacing is not None and self.pacing.random:
            return length + self.pacing.horizon(length)
        return self.steps if self.planner.takes == "steps" else length

    def horizons(self, lengths: Tensor) -> Tensor:
        distinct, which = lengths.unique(return_inverse=True)
        return torch.tensor([self.horizon(length) for length in distinct.tolist()])[which]

    def predicted_positions(self, state: State) -> Tensor:
        # A copy, since predictions outlive the step and the loop updates its masks in place.
        return (state.generate if self.planner.remasks else state.masked).clone()

    @torch.no_grad()
    def predict(self, state: State, where: Tensor) -> Distribution:
        distribution = self.denoiser.predict(state, where)
        if not isinstance(distribution, Distribution) or len(distribution) != int(where.count_nonzero()):
            raise HarnessError(
                f"denoiser={self.denoiser.name} must return a harness.Categorical with one row of logits "
                f"for each True entry of `where`."
            )
        return distribution
