"""The unmasking loop: the paper's Algorithm 1, for sampling and for teacher-forced scoring.

Masks and tokens stay on the CPU. A network and its logits stay on the denoiser's device.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from harness.common.errors import PlannerFault, Unavailable
from harness.common.progress import advance
from harness.core.distributions import Categorical, Distribution
from harness.core.prediction import Prediction
from harness.core.state import HIDDEN, Sequences, State
from harness.core.step import Step, StepInputs
from harness.sampling.guards import check_choice, count, watch
from harness.sampling.noise import Noise
from harness.sampling.sampler import Sampler

_IDLE_STEPS = 32
"""A self-paced planner that reveals nothing for this many steps in a row has stalled."""


@dataclass(frozen=True)
class Reveal:
    """One step's reveals, for an observer."""

    index: int
    rows: Tensor
    """[R] the rows of the batch that took part."""
    state: State
    """Those rows before the step."""
    chosen: Tensor
    """[R, N]."""
    owners: Tensor
    """[M] the row of the batch of each revealed position."""
    law: Distribution
    """What the M tokens were drawn from, or scored under."""
    tokens: Tensor


@dataclass(frozen=True)
class Trace:
    tokens: Tensor
    """[B, N] the finished sequences."""
    order: Tensor
    """[B, N] the step, from 0, that last revealed each position; -1 if given or padding."""
    log_probs: Tensor
    """[B, K] the log probability of each step's tokens. In Algorithm 1 a row sums to log p(x; z)."""
    sizes: Tensor
    """[B, K] positions revealed."""
    calls: Tensor
    """[B] denoiser calls that the row needed."""
    removed_mass: Tensor | None
    """[B] probability that the model put on ruled-out ids, summed over the revealed positions."""


def sample(sampler: Sampler, prompts: Sequences, noise: Noise) -> Trace:
    """Generate the positions of `prompts.generate`."""
    return _Run(sampler, prompts, noise, None, None).finish()


def replay(
    sampler: Sampler, sequences: Sequences, noise: Noise, observe: Callable[[Reveal], None] | None = None
) -> Trace:
    """Run the planner on given sequences, revealing their true tokens, and score them."""
    if sampler.outside_algorithm:
        raise Unavailable(f"{sampler.outside_algorithm}, so it cannot be replayed on a given sequence")
    return _Run(sampler, sequences, noise, sequences.tokens, observe).finish()


class _Run:
    def __init__(
        self,
        sampler: Sampler,
        batch: Sequences,
        noise: Noise,
        truth: Tensor | None,
        observe: Callable[[Reveal], None] | None,
    ) -> None:
        self.sampler, self.planner, self.noise = sampler, sampler.planner, noise
        self.batch, self.truth, self.observe = batch, truth, observe
        self.state = batch.revealing()
        self.lengths = count(batch.generate)
        self.horizons = sampler.horizons(self.lengths)
        self.remaining = self.lengths.clone()
        self.order = torch.full(batch.tokens.shape, -1, dtype=torch.int32)
        self.calls, self.idle = torch.zeros_like(self.lengths), torch.zeros_like(self.lengths)
        self.log_probs: list[Tensor] = []
        self.sizes: list[Tensor] = []
        self.removed_mass: Tensor | None = None
        self.history: list[tuple[Tensor, Prediction]] = []
        self.memo: dict[Callable[[Step], Tensor], Tensor] = {}

    @torch.no_grad()
    def finish(self) -> Trace:
        index = 0
        while (unfinished := self._unfinished(index)).any():
            self.log_probs.append(torch.zeros(len(unfinished), dtype=torch.float64))
            self.sizes.append(torch.zeros_like(self.lengths))
            before = self.remaining.clone()
            self._step(index, unfinished.nonzero()[:, 0])
            self.idle = torch.where(self.remaining < before, 0, self.idle + 1)
            advance(float(((before - self.remaining) / self.lengths).sum()))
            index += 1
        log_probs, sizes = torch.stack(self.log_probs, 1), torch.stack(self.sizes, 1)
        return Trace(self.state.tokens, self.order, log_probs, sizes, self.calls, self.removed_mass)

    def _unfinished(self, index: int) -> Tensor:
        open_ = self.remaining > 0
        if self.planner.takes in ("sizes", "steps"):
            if (open_ & (index >= self.horizons)).any():
                raise PlannerFault(self.planner.name, "finishes", f"left positions masked after its {index} steps.")
        elif (open_ & (self.idle >= _IDLE_STEPS)).any():
            raise PlannerFault(
                self.planner.name,
                "finishes",
                f"stalled: it revealed nothing for {_IDLE_STEPS} steps. Always reveal the best position.",
            )
        return index < self.horizons if self.sampler.runs_every_step else open_

    def _step(self, index: int, rows: Tensor) -> None:
        size = None
        if pacing := self.sampler.pacing:
            uniform = self.noise.rows(rows).stream("sizes", index).uniform(1)[:, 0]
            size = pacing.draw(self.lengths[rows], index, (self.lengths - self.remaining)[rows], uniform)
            self.idle[rows[size == 0]] -= 1  # A step that the schedule leaves empty is no stall.
            # A row with nothing to reveal sits the step out, unless it may remask or must keep its history.
            if self.sampler.follows_schedule and not (self.planner.remasks or self.planner.history):
                rows, size = rows[size > 0], size[size > 0]
        if not len(rows):
            return
        inputs = self._inputs(index, rows, size)
        step = Step(inputs)
        with watch(self.planner, inputs.state):
            chosen = self.planner.select(step)
        check_choice(self.planner, step, chosen)
        if self.planner.history:
            self.history = [(rows, inputs.predict()), *self.history][: self.planner.history]
        reveal = chosen & inputs.state.masked
        revealed = count(reveal)
        self.calls[rows] += 1 if inputs.prediction is not None else (revealed > 0).long()
        remask = chosen & ~reveal if self.planner.remasks else None
        if revealed.any():
            self._reveal(inputs, rows, reveal)
        if remask is not None:
            local, positions = remask.nonzero(as_tuple=True)
            self.state.tokens[rows[local], positions] = HIDDEN
            self.state.masked[rows[local], positions] = True
            self.remaining[rows] += count(remask)
        self.sizes[-1][rows] = revealed
        self.remaining[rows] -= revealed

    def _inputs(self, index: int, rows: Tensor, size: Tensor | None) -> StepInputs:
        everyone = len(rows) == len(self.lengths)

        def recall(compute: Callable[[Step], Tensor]) -> Tensor:
            if compute not in self.memo:
                self.memo[compute] = compute(
                    Step(StepInputs(self.sampler, self.batch.revealing(), 0, noise=self.noise))
                )
            return self.memo[compute] if everyone else self.memo[compute][rows]

        history = tuple(
            past if torch.equal(seen, rows) else past.rows(torch.searchsorted(seen, rows))
            for seen, past in self.history
        )
        state = self.state if everyone else self.state.rows(rows)
        return StepInputs(self.sampler, state, index, size, self.noise.rows(rows), history, recall=recall)

    def _reveal(self, inputs: StepInputs, rows: Tensor, reveal: Tensor) -> None:
        local, positions = reveal.nonzero(as_tuple=True)
        owners = rows[local]
        if inputs.prediction is None:
            predicted = self.sampler.predict(inputs.state, reveal)
        else:
            predicted = inputs.prediction.at(reveal)
        law = predicted.under(self.sampler.tokens)
        if self.truth is not None:
            tokens = self.truth[owners, positions]
        elif inputs.drawn is not None:
            tokens = inputs.drawn[reveal]
        else:
            # A position that is drawn once has one number, so that planners are compared on the same noise.
            stream = ("tokens", inputs.index) if self.sampler.outside_algorithm else ("tokens",)
            tokens = law.draw(self.noise.rows(rows).stream(*stream).uniform_at(reveal))
        self.log_probs[-1].index_add_(0, owners, law.log_prob(tokens))
        if isinstance(predicted, Categorical) and (mass := predicted.removed_mass()) is not None:
            if self.removed_mass is None:
                self.removed_mass = torch.zeros(len(self.lengths), dtype=torch.float64)
            self.removed_mass.index_add_(0, owners, mass)
        if self.observe:
            self.observe(Reveal(inputs.index, rows, inputs.state, reveal, owners, law, tokens))
        self.state.tokens[owners, positions] = tokens
        self.state.masked[owners, positions] = False
        self.order[owners, positions] = inputs.index
