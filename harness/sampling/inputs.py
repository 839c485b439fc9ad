"""What stands behind a Step: its state and noise, and the denoiser's answers, each computed when first asked for."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from harness.common.errors import PlannerFault, Unavailable
from harness.core.blocks import Blocks
from harness.core.cost import Meter, charge
from harness.core.distributions import Distribution
from harness.core.move import Move
from harness.core.planner import Planner
from harness.core.prediction import Prediction
from harness.core.state import Place, RunMark, State
from harness.core.step import Step
from harness.sampling.noise import Noise
from harness.sampling.probes import Evaluated, probed_states
from harness.sampling.sampler import Sampler


@dataclass
class StepInputs:
    """What the loop or an exact estimator makes a Step from. Planners do not touch it."""

    sampler: Sampler
    state: State
    index: int
    size: Tensor | None = None
    noise: Noise | None = None
    """None while a law is enumerated: nothing may be drawn then."""
    history: tuple[Prediction, ...] = ()
    prediction: Prediction | None = None
    """The denoiser's own, before `tokens.*`."""
    drawn: Tensor | None = None
    recall: Callable[[Callable[[Step], Tensor]], Tensor] | None = field(default=None, repr=False)
    memory: dict[str, Tensor] = field(default_factory=dict)
    block: Tensor | None = None
    """[B] the open block, for a planner that lingers. Otherwise it is the first with a mask."""
    evaluated: Evaluated = field(default_factory=Evaluated)
    in_run: tuple[RunMark, Tensor] | None = None
    """The run, and these rows' numbers in it."""

    @property
    def traits(self) -> Planner:
        return self.sampler.planner

    @property
    def steps(self) -> int:
        return self.sampler.steps

    @cached_property
    def blocks(self) -> Blocks:
        return self.sampler.blocks(self.state.generate)

    @cached_property
    def open_block(self) -> Tensor:
        if self.traits.block_length is None:
            return self.state.generate
        return self.blocks.members(self.blocks.first_open(self.state.masked) if self.block is None else self.block)

    @cached_property
    def candidates(self) -> Tensor:
        return self.state.masked if self.traits.block_length is None else self.state.masked & self.open_block

    @property
    def where(self) -> Tensor:
        """The positions that are predicted."""
        return self._predicted(self.state, self.open_block)

    def rows(self, index: Tensor) -> "StepInputs":
        """Some of the rows, or copies of them, without noise."""
        size, drawn, block = (None if part is None else part[index] for part in (self.size, self.drawn, self.block))
        return StepInputs(
            self.sampler,
            self.state.rows(index),
            self.index,
            size,
            history=tuple(past.rows(index) for past in self.history),
            prediction=self.prediction and self.prediction.rows(index),
            drawn=drawn,
            memory={name: values[index] for name, values in self.memory.items()},
            block=block,
            evaluated=self.evaluated.carried(index, self.state.tokens[index]) if self.evaluated else Evaluated(),
        )

    def horizons(self) -> Tensor:
        return self.sampler.horizons(self.state.generate)

    def unshaped(self) -> Prediction:
        if self.prediction is None:
            where = self.where
            if self.traits.probes:
                self.prediction = self.evaluated.get(self.sampler, torch.arange(len(where)), self.state, where)
            else:
                self.prediction = self.sampler.prediction(self._placed(), where)
        return self.prediction

    def predict(self) -> Prediction:
        return self._shaped

    def laws(self, move: Move) -> tuple[Distribution, Distribution]:
        """At the positions that `move` writes: the prediction, and the law that tokens are drawn from."""
        if move.law is None and self.prediction is None and not self.traits.probes:
            # The planner asked for nothing, so only these positions of these rows are computed.
            predicted = self._predict_only(move.reveal)
            return predicted, predicted.under(self.sampler.tokens)
        predicted = (move.law or self.unshaped()).unshaped.at(move.reveal)
        return predicted, predicted.under(self.sampler.tokens)

    def settles(self, move: Move, rows: Tensor | slice = slice(None)) -> Tensor:
        """Whether each of those rows' open block is full, and `move` leaves it alone."""
        busy = self.candidates[rows] | move.reveal
        return ~(busy if move.remask is None else busy | move.remask).any(1)

    def follow(self, last: "StepInputs", rows: Tensor) -> None:
        """Take over what the planner carries from the `last` step, of whose rows ours are `rows`."""
        everyone = len(rows) == len(last.state.masked)
        if self.traits.history:
            earlier = (last.predict(), *last.history)[: self.traits.history]
            self.history = tuple(past if everyone else past.rows(rows) for past in earlier)
        self.memory = {name: values[rows] for name, values in last.memory.items()}
        if self.traits.probes:
            self.evaluated = last.evaluated.carried(rows, self.state.tokens)

    def draw(self) -> Tensor:
        if self.drawn is None:
            assert self.noise is not None
            self.drawn = self.draw_from(
                None, self.noise.stream("tokens", self.index).uniform(self.state.masked.shape[1])
            )
        return self.drawn

    def draw_from(self, prediction: Prediction | None, uniform: Tensor) -> Tensor:
        prediction = prediction or self.unshaped()
        return prediction.spread(prediction.law(self.sampler.tokens).draw(uniform[prediction.where]))

    def uniform(self, number: int) -> Tensor:
        if self.noise is None:
            raise Unavailable(f"planner={self.traits.name} draws random numbers and gives no exact law()")
        return self.noise.stream("planner", self.index, number).uniform(self.state.masked.shape[1])

    def probe(self, reveal: Tensor, tokens: Tensor, hide: Tensor | None) -> list[Prediction]:
        if not self.evaluated:
            self.unshaped()
        states = probed_states(self.sampler, self.state, reveal, tokens, hide)
        everyone = torch.arange(len(self.state.masked))
        owners = everyone.repeat(len(states.masked) // len(everyone))
        blocks = self.sampler.blocks(states.generate)
        open_block = blocks.members(blocks.first_open(states.masked)) if self.block is None else self.open_block[owners]
        where = self._predicted(states, open_block)
        if hide is not None:
            where |= states.masked & ~self.state.masked[owners]
        found = self.sampler.shaped(self.evaluated.get(self.sampler, owners, states, where))
        return [found.rows(part) for part in torch.arange(len(owners)).split(len(everyone))]

    def leave_one_out(self, where: Tensor) -> Prediction:
        if where.dtype != torch.bool or where.shape != self.state.masked.shape or (where & ~self.state.known).any():
            raise PlannerFault(
                self.traits.name, "legal", "must give leave_one_out a boolean mask of revealed positions."
            )
        owners, positions = where.nonzero(as_tuple=True)
        if not len(owners):
            return Prediction(self.predict().at(where), where)
        alone = positions[:, None] == torch.arange(where.shape[1])
        found = self.evaluated.get(self.sampler, owners, self.state.rows(owners).hide(alone), alone)
        return self.sampler.shaped(Prediction(found.distribution, where))

    @cached_property
    def _shaped(self) -> Prediction:
        return self.sampler.shaped(self.unshaped())

    def _predicted(self, state: State, open_block: Tensor) -> Tensor:
        # A new tensor, since predictions outlive the step and the loop updates its masks in place.
        where = (state.generate if self.traits.revises() else state.masked).clone()
        if self.sampler.works_by_block:
            where &= open_block
        return where | state.known if "revealed" in self.traits.sees else where

    def _predict_only(self, where: Tensor) -> Distribution:
        rows, state = where.any(1).nonzero()[:, 0], self._placed()
        if len(rows) == len(where):
            return self.sampler.predict(state, where)
        place = state.place and Place(state.place.run, state.place.rows[rows], state.place.block[rows])
        with Meter(len(rows)).running() as work:
            predicted = self.sampler.predict(replace(state.rows(rows), place=place), where[rows])
        charge(work, rows)
        return predicted

    def _placed(self) -> State:
        if self.in_run is None or not self.sampler.works_by_block or "revealed" in self.traits.sees:
            return self.state
        return replace(self.state, place=Place(*self.in_run, self.open_block))
