"""What a planner sees at one step."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from harness.common.errors import PlannerFault
from harness.core.blocks import Blocks
from harness.core.prediction import Prediction
from harness.core.state import State
from harness.core.ties import rank
from harness.core.traits import Traits


class Source(Protocol):
    """What a Step is served by: the loop, or an exact estimator."""

    state: State
    index: int
    size: Tensor | None
    history: tuple[Prediction, ...]
    memory: dict[str, Tensor]
    recall: Callable[[Callable[["Step"], Tensor]], Tensor] | None

    @property
    def traits(self) -> Traits: ...
    @property
    def steps(self) -> int: ...
    @property
    def blocks(self) -> Blocks: ...
    @property
    def open_block(self) -> Tensor: ...
    @property
    def candidates(self) -> Tensor: ...
    def horizons(self) -> Tensor: ...
    def predict(self) -> Prediction: ...
    def draw(self) -> Tensor: ...
    def uniform(self, number: int) -> Tensor: ...
    def draw_from(self, prediction: Prediction | None, uniform: Tensor) -> Tensor: ...
    def probe(self, reveal: Tensor, tokens: Tensor, hide: Tensor | None) -> list[Prediction]: ...
    def leave_one_out(self, where: Tensor) -> Prediction: ...


class Step:
    """A planner's view of B unfinished rows. Tensors are [B, N] on the CPU, unless noted.

    No hidden token is in it. Reading something that the planner's traits do not declare is an error,
    so that a false trait cannot mislabel a result.
    """

    def __init__(self, inputs: Source) -> None:
        self._inputs, self._planner, self._need = inputs, inputs.traits, inputs.traits.require
        self._noise_draws = 0
        self.index = inputs.index
        """The step's number, from 0."""
        self.masked = inputs.state.masked
        """Positions still to be generated."""
        self.generate = inputs.state.generate
        """Positions that the row generates at all: neither prompt nor padding."""
        self.present = inputs.state.present
        """Positions that are not padding."""

    @property
    def candidates(self) -> Tensor:
        """The masked positions that may be chosen: with `block_length`, those of the leftmost open block."""
        return self._inputs.candidates

    @property
    def revisable(self) -> Tensor:
        """The revealed positions that may be remasked or overwritten: with `block_length`, those of the open block."""
        return self._inputs.open_block & ~self.masked

    @property
    def blocks(self) -> Tensor:
        """The block of each generated position; all 0 without `block_length`."""
        return self._inputs.blocks.numbers

    @property
    def offsets(self) -> Tensor:
        """Each generated position's number within its block, from 0. Prompts and padding do not count."""
        return self._inputs.blocks.offsets

    @property
    def spans(self) -> Tensor:
        """The length of each generated position's block."""
        return self._inputs.blocks.spans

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
        return self._inputs.steps

    @property
    def progress(self) -> Tensor:
        """[B] k/K at the end of this step, with each row's own K: 1 at its last step."""
        self._need(self._planner.takes != "nothing", "step.progress", 'takes = "steps"')
        return ((self.index + 1) / self._inputs.horizons().double()).clamp(max=1)

    @property
    def tokens(self) -> Tensor:
        """Revealed and given tokens; -1 elsewhere."""
        self._need(self._planner.reads != "nothing", "step.tokens", 'reads = "predictions"')
        return self._inputs.state.tokens

    @property
    def prediction(self) -> Prediction:
        """The denoiser's predictions at the masked positions; for a planner that revises, at all generated ones."""
        self._need(self._planner.reads != "nothing", "step.prediction", 'reads = "predictions"')
        return self._inputs.predict()

    @property
    def attention(self) -> Tensor:
        """[B, N, N] how much position i attends to j. The exact denoiser gives mutual information in its place."""
        self._need("attention" in self._planner.sees, "step.attention", 'sees = ("attention",)')
        return self.prediction.internals["attention"]

    @property
    def hidden(self) -> Tensor:
        """[B, N, D] the last hidden state from which each position is predicted."""
        self._need("hidden" in self._planner.sees, "step.hidden", 'sees = ("hidden",)')
        return self.prediction.internals["hidden"]

    @property
    def history(self) -> tuple[Prediction, ...]:
        """The predictions of up to `Planner.history` earlier steps, the latest first."""
        self._need(self._planner.history > 0, "step.history", "history = 1, or more")
        return self._inputs.history

    @property
    def memory(self) -> dict[str, Tensor]:
        """Tensors [B, ...] that are handed back at the next step, less the rows that have finished. Empty at first."""
        self._need(self._planner.remembers, "step.memory", "remembers = True")
        return self._inputs.memory

    @property
    def drawn(self) -> Tensor:
        """A fresh token at each predicted position. A chosen position keeps its token."""
        self._need(self._planner.reads == "drawn", "step.drawn", 'reads = "drawn"')
        return self._inputs.draw()

    def draw(self, prediction: Prediction | None = None) -> Tensor:
        """Tokens to try out, drawn from this step's prediction or another. The loop's own draws are independent."""
        self._need(self._planner.reads != "nothing", "step.draw", 'reads = "predictions"')
        return self._inputs.draw_from(prediction, self.uniform())

    def probe(self, reveal: Tensor, tokens: Tensor, hide: Tensor | None = None) -> Prediction:
        """The predictions in the state that has `tokens` at `reveal`, and masks at `hide`: a call, and a round.

        A row is charged nothing if its state has been evaluated already, or has no mask left.
        """
        return self.probe_many([reveal], [tokens], None if hide is None else [hide])[0]

    def probe_many(
        self, reveal: Tensor | list[Tensor], tokens: Tensor | list[Tensor], hide: Tensor | list[Tensor] | None = None
    ) -> list[Prediction]:
        """C probes in one round. Each argument is [C, B, N], a list of C tensors, or one [B, N] for all."""
        self._need(self._planner.probes, "step.probe", "probes = True")
        return self._inputs.probe(_stacked(reveal), _stacked(tokens), None if hide is None else _stacked(hide))

    def leave_one_out(self, where: Tensor) -> Prediction:
        """At each revealed position of `where`, the prediction with that one hidden: a call each, in one round."""
        self._need(self._planner.probes, "step.leave_one_out", "probes = True")
        return self._inputs.leave_one_out(where)

    def uniform(self) -> Tensor:
        """Seeded noise between 0 and 1. Each call gives fresh, independent numbers."""
        self._need(self._planner.is_random(), "random numbers", "random = True")
        self._noise_draws += 1
        return self._inputs.uniform(self._noise_draws)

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


def _stacked(tensors: Tensor | list[Tensor]) -> Tensor:
    if not isinstance(tensors, Tensor):
        return torch.stack(list(tensors))
    return tensors[None] if tensors.ndim == 2 else tensors
