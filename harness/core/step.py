"""What a planner sees at one step."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from harness.common.errors import PlannerFault, Unavailable
from harness.core.prediction import Prediction
from harness.core.state import State
from harness.core.ties import rank

if TYPE_CHECKING:
    from harness.sampling.noise import Noise
    from harness.sampling.sampler import Sampler


@dataclass
class StepInputs:
    """What the loop or an exact estimator makes a Step from. Planners do not touch it."""

    sampler: "Sampler"
    state: State
    index: int
    size: Tensor | None = None
    noise: "Noise | None" = None
    """None while a law is enumerated: nothing may be drawn then."""
    history: tuple[Prediction, ...] = ()
    prediction: Prediction | None = None
    drawn: Tensor | None = None
    recall: Callable[[Callable[["Step"], Tensor]], Tensor] | None = field(default=None, repr=False)

    def predict(self) -> Prediction:
        if self.prediction is None:
            where = self.sampler.predicted_positions(self.state)
            self.prediction = Prediction(self.sampler.predict(self.state, where), where)
        return self.prediction

    def draw(self) -> Tensor:
        if self.drawn is None:
            assert self.noise is not None
            prediction = self.predict()
            uniform = self.noise.stream("tokens", self.index).uniform_at(prediction.where)
            self.drawn = prediction.spread(prediction.distribution.under(self.sampler.tokens).draw(uniform))
        return self.drawn


class Step:
    """A planner's view of B unfinished rows. Tensors are [B, N] on the CPU, unless noted.

    No hidden token is in it. Reading something that the planner's traits do not declare is an error,
    so that a false trait cannot mislabel a result.
    """

    def __init__(self, inputs: StepInputs) -> None:
        self._inputs, self._state, self._planner = inputs, inputs.state, inputs.sampler.planner
        self._noise_draws = 0
        self.index = inputs.index
        """The step's number, from 0."""
        self.masked = inputs.state.masked
        """Positions still to be generated."""
        self.generate = inputs.state.generate
        """Positions that the row generates at all: neither prompt nor padding."""

    @cached_property
    def candidates(self) -> Tensor:
        """The masked positions that may be chosen: with `block_length`, those of the leftmost open block."""
        if self._planner.block_length is None:
            return self.masked
        open_block = self.blocks.masked_fill(~self.masked, self.masked.shape[1]).amin(1, keepdim=True)
        return self.masked & (self.blocks == open_block)

    @cached_property
    def blocks(self) -> Tensor:
        """The block of each generated position; all 0 without `block_length`."""
        return self._places // self._block_length

    @cached_property
    def offsets(self) -> Tensor:
        """Each generated position's number within its block, from 0. Prompts and padding do not count."""
        return self._places % self._block_length

    @cached_property
    def spans(self) -> Tensor:
        """The length of each generated position's block."""
        left = self.generate.sum(1, keepdim=True) - self.blocks * self._block_length
        return left.clamp(max=self._block_length)

    @property
    def size(self) -> Tensor:
        """[B] how many positions the schedule asks for."""
        self._need(self._inputs.size is not None, "step.size", 'takes = "sizes"')
        assert self._inputs.size is not None
        return self._inputs.size

    @property
    def steps(self) -> int:
        """The step budget, K."""
        self._need(self._planner.takes != "nothing", "step.steps", 'takes = "steps"')
        return self._inputs.sampler.steps

    @property
    def progress(self) -> Tensor:
        """[B] k/K at the end of this step, with each row's own K: 1 at its last step."""
        self._need(self._planner.takes != "nothing", "step.progress", 'takes = "steps"')
        return ((self.index + 1) / self._inputs.sampler.horizons(self.generate.sum(1)).double()).clamp(max=1)

    @property
    def tokens(self) -> Tensor:
        """Revealed and given tokens; -1 elsewhere."""
        self._need(self._planner.reads != "nothing", "step.tokens", 'reads = "predictions"')
        return self._state.tokens

    @property
    def prediction(self) -> Prediction:
        """The denoiser's predictions at the masked positions; for a planner that remasks, at all generated ones."""
        self._need(self._planner.reads != "nothing", "step.prediction", 'reads = "predictions"')
        return self._inputs.predict()

    @property
    def history(self) -> tuple[Prediction, ...]:
        """The predictions of up to `Planner.history` earlier steps, the latest first."""
        self._need(self._planner.history > 0, "step.history", "history = 1, or more")
        return self._inputs.history

    @property
    def drawn(self) -> Tensor:
        """A fresh token at each predicted position. A chosen position keeps its token."""
        self._need(self._planner.reads == "drawn", "step.drawn", 'reads = "drawn"')
        return self._inputs.draw()

    def uniform(self) -> Tensor:
        """Seeded noise between 0 and 1. Each call gives fresh, independent numbers."""
        self._need(self._planner.is_random(), "random numbers", "random = True")
        if self._inputs.noise is None:
            raise Unavailable(f"planner={self._planner.name} draws random numbers and gives no exact law()")
        self._noise_draws += 1
        return self._inputs.noise.stream("planner", self.index, self._noise_draws).uniform(self.masked.shape[1])

    def gumbel(self) -> Tensor:
        """Seeded standard Gumbel noise."""
        return -(-self.uniform().log()).log()

    def rank(self, scores: Tensor, among: Tensor | None = None) -> Tensor:
        """Each candidate's place by falling score, from 0; others come last. Ties go to the lowest position."""
        among = self.candidates if among is None else among
        return rank(self.checked(scores, among), among)

    def top(self, scores: Tensor, count: Tensor | int, among: Tensor | None = None) -> Tensor:
        """The mask of the `count` (a number, or [B]) best candidates in each row."""
        among = self.candidates if among is None else among
        return among & (self.rank(scores, among) < torch.as_tensor(count).reshape(-1, 1))

    def checked(self, scores: Tensor, among: Tensor) -> Tensor:
        """`scores`, if they can rank the positions of `among`."""
        if not isinstance(scores, Tensor) or scores.shape != among.shape:
            found = list(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
            raise PlannerFault(
                self._planner.name, "legal", f"must score with a tensor of shape {list(among.shape)}, not {found}."
            )
        if (scores.isnan() & among).any():
            raise PlannerFault(self._planner.name, "legal", "gave a NaN score to a position that it may choose.")
        return scores

    def once(self, compute: Callable[["Step"], Tensor]) -> Tensor:
        """`compute(first step)` for these rows, evaluated once a run."""
        return compute(self) if self._inputs.recall is None else self._inputs.recall(compute)

    @cached_property
    def _places(self) -> Tensor:
        return (self.generate.cumsum(1) - 1).clamp(min=0)

    @property
    def _block_length(self) -> int:
        return self._planner.block_length or self.masked.shape[1]

    def _need(self, declared: bool, what: str, trait: str) -> None:
        if not declared:
            raise PlannerFault(
                self._planner.name, "traits", f"uses {what} without declaring it. Add `{trait}` to its class."
            )
