"""The unmasking loop: the paper's Algorithm 1, for sampling and for teacher-forced scoring.

Masks and tokens stay on the CPU. A network and its logits stay on the denoiser's device.
"""

import time
from collections.abc import Callable

import torch
from torch import Tensor

from harness.common.errors import PlannerFault, Unavailable
from harness.common.progress import advance
from harness.core.cost import Meter, is_shared
from harness.core.distributions import Categorical, Distribution
from harness.core.move import Move
from harness.core.state import HIDDEN, RunMark, Sequences, State
from harness.core.step import Step
from harness.sampling.guards import ask, count, legal_move
from harness.sampling.inputs import StepInputs
from harness.sampling.noise import Noise
from harness.sampling.ranked_draws import keep_weighted
from harness.sampling.sampler import Sampler
from harness.sampling.trace import Reveal, Trace

__all__ = ["IDLE_STEPS", "Reveal", "Trace", "replay", "sample"]

IDLE_STEPS = 32
"""A self-paced planner that gets no nearer to the end for this many steps in a row has stalled."""


def sample(sampler: Sampler, prompts: Sequences, noise: Noise, ended: Callable[[State], Tensor] | None = None) -> Trace:
    """Generate the positions of `prompts.generate`.

    `ended` maps the whole batch to the rows [B] that need no more steps. It sees as masked what may yet be revised.
    """
    return _Run(sampler, prompts, noise, ended=ended).finish()


def replay(
    sampler: Sampler, sequences: Sequences, noise: Noise, observe: Callable[[Reveal], None] | None = None
) -> Trace:
    """Run the planner on given sequences, revealing their true tokens, and score them."""
    if not sampler.has_likelihood:
        raise Unavailable(f"{sampler.outside_algorithm}, so it cannot be replayed on a given sequence")
    return _Run(sampler, sequences, noise, sequences.tokens, observe).finish()


class _Run:
    def __init__(
        self,
        sampler: Sampler,
        batch: Sequences,
        noise: Noise,
        truth: Tensor | None = None,
        observe: Callable[[Reveal], None] | None = None,
        ended: Callable[[State], Tensor] | None = None,
    ) -> None:
        self.sampler, self.planner, self.noise = sampler, sampler.planner, noise
        self.batch, self.truth, self.observe, self.ended = batch, truth, observe, ended
        self.state, self.blocks = batch.revealing(), sampler.blocks(batch.generate)
        self.lengths = count(batch.generate)
        self.shapes, self.shape_of = sampler.shapes(batch.generate)
        self.horizons = torch.tensor([sampler.horizon(shape) for shape in self.shapes])[self.shape_of]
        self.remaining, self.idle = self.lengths.clone(), torch.zeros_like(self.lengths)
        self.stopped = torch.zeros_like(self.lengths, dtype=torch.bool)
        self.block = torch.zeros_like(self.lengths) if self.planner.lingers() else None
        self.order = torch.full(batch.tokens.shape, -1, dtype=torch.int32)
        self.work, self.seconds = Meter(len(self.lengths)), torch.zeros(len(self.lengths), dtype=torch.float64)
        self.log_probs: list[Tensor] = []
        self.sizes: list[Tensor] = []
        self.removed_mass: Tensor | None = None
        self.mark = RunMark(len(self.lengths))
        self.last: tuple[Tensor, StepInputs] | None = None
        """The latest step and its rows, if the planner carries anything from step to step."""
        self.memo: dict[Callable[[Step], Tensor], Tensor] = {}

    @torch.no_grad()
    def finish(self) -> Trace:
        index, least, shown = 0, self._left(), 0.0
        while (unfinished := self._unfinished(index)).any():
            self.log_probs.append(torch.zeros(len(unfinished), dtype=torch.float64))
            self.sizes.append(torch.zeros_like(self.lengths))
            self._step(index, unfinished.nonzero()[:, 0])
            left = self._left()
            # Against the best so far, so that revealing and remasking in turn is no progress.
            self.idle, least = torch.where(left < least, 0, self.idle + 1), left.minimum(least)
            if self.ended is not None:
                self.stopped |= self.ended(self._settled())
            done = float((1 - self.remaining * ~self.stopped / self.lengths).sum())
            advance(done - shown)
            index, shown = index + 1, done
        costs = torch.from_numpy(self.work.counts)
        calls, rounds, tokens = costs if is_shared(self.work.counts) else costs.round().long()
        log_probs, sizes = torch.stack(self.log_probs, 1), torch.stack(self.sizes, 1)
        order = self.order.masked_fill(self.state.masked, -1)
        return Trace(self.state.tokens, order, log_probs, sizes, calls, rounds, tokens, self.seconds, self.removed_mass)

    def _left(self) -> Tensor:
        """[B] masked positions, and blocks that have yet to settle."""
        if self.block is None:
            return self.remaining.clone()
        return self.remaining + self.blocks.numbers[:, -1] + 1 - self.block

    def _settled(self) -> State:
        if not self.planner.revises():
            return self.state
        block = self.blocks.first_open(self.state.masked) if self.block is None else self.block
        revisable = self.state.generate & (self.blocks.numbers >= block[:, None])
        return self.state.hide(self.state.generate if self.sampler.runs_every_step else revisable)

    def _unfinished(self, index: int) -> Tensor:
        open_ = (self._left() > 0) & ~self.stopped
        if not self.planner.is_self_paced():
            if (open_ & (index >= self.horizons)).any():
                raise PlannerFault(self.planner.name, "finishes", f"left positions masked after its {index} steps.")
        elif (open_ & (self.idle >= IDLE_STEPS)).any():
            raise stall(self.sampler)
        return (index < self.horizons) & ~self.stopped if self.sampler.runs_every_step else open_

    def _step(self, index: int, rows: Tensor) -> None:
        size = None
        if pacing := self.sampler.pacing:
            uniform = self.noise.rows(rows).stream("sizes", index).uniform(1)[:, 0]
            size = pacing.draw(self.shapes, self.shape_of[rows], index, (self.lengths - self.remaining)[rows], uniform)
            if pacing.random:
                self.idle[rows[size == 0]] -= 1  # A step that the schedule leaves empty is no stall.
            if self.sampler.skips_empty_steps:
                rows, size = rows[size > 0], size[size > 0]
        if not len(rows):
            return
        started, inputs = time.perf_counter(), self._inputs(index, rows, size)
        log_prob = None
        with Meter(len(rows)).running() as meter:
            if self.truth is not None and self.sampler.outside_algorithm:
                kept, log_prob = keep_weighted(inputs, self.truth[rows])
                move = Move(kept)
            else:
                move = legal_move(inputs, ask(inputs, lambda planner, step: planner.select(step)))
            if self.planner.history:
                inputs.predict()
            reveal = self._tokens(inputs, rows, move) if move.reveal.any() else None
        self.work.counts[:, rows.numpy()] += meter.counts
        self.seconds[rows] += (time.perf_counter() - started) / len(rows)
        if reveal is not None:
            if log_prob is None:
                self.log_probs[-1].index_add_(0, reveal.owners, reveal.law.log_prob(reveal.tokens))
            else:
                self.log_probs[-1][rows] = log_prob
            if self.observe:
                self.observe(reveal)
        self._apply(inputs, rows, move, reveal)
        if self.planner.history or self.planner.remembers or self.planner.probes:
            self.last = rows, inputs

    def _inputs(self, index: int, rows: Tensor, size: Tensor | None) -> StepInputs:
        everyone = len(rows) == len(self.lengths)

        def recall(compute: Callable[[Step], Tensor]) -> Tensor:
            if compute not in self.memo:
                self.memo[compute] = compute(
                    Step(StepInputs(self.sampler, self.batch.revealing(), 0, noise=self.noise))
                )
            return self.memo[compute] if everyone else self.memo[compute][rows]

        state = self.state if everyone else self.state.rows(rows)
        inputs = StepInputs(self.sampler, state, index, size, self.noise.rows(rows), recall=recall)
        inputs.in_run, inputs.block = (self.mark, rows), None if self.block is None else self.block[rows]
        if self.last is not None:
            inputs.follow(self.last[1], torch.searchsorted(self.last[0], rows))
        return inputs

    def _tokens(self, inputs: StepInputs, rows: Tensor, move: Move) -> Reveal:
        local, positions = move.reveal.nonzero(as_tuple=True)
        owners = rows[local]
        predicted, law = inputs.laws(move)
        if self.truth is not None:
            tokens = self.truth[owners, positions]
        elif inputs.drawn is not None:
            tokens = inputs.drawn[move.reveal]
        else:
            # A position that is drawn once has one number, so that planners are compared on the same noise.
            stream = ("tokens", inputs.index) if self.sampler.outside_algorithm else ("tokens",)
            tokens = law.draw(self.noise.rows(rows).stream(*stream).uniform_at(move.reveal))
        if move.tokens is not None:
            tokens = tokens.where(move.tokens[move.reveal] == HIDDEN, move.tokens[move.reveal])
        self._add_removed_mass(owners, predicted)
        return Reveal(inputs.index, rows, inputs.state, move.reveal, owners, law, tokens)

    def _add_removed_mass(self, owners: Tensor, predicted: Distribution) -> None:
        if isinstance(predicted, Categorical) and (mass := predicted.removed_mass()) is not None:
            if self.removed_mass is None:
                self.removed_mass = torch.zeros(len(self.lengths), dtype=torch.float64)
            self.removed_mass.index_add_(0, owners, mass)

    def _apply(self, inputs: StepInputs, rows: Tensor, move: Move, reveal: Reveal | None) -> None:
        revealed = count(move.reveal & inputs.state.masked if self.planner.overwrites else move.reveal)
        if self.block is not None:
            self.block[rows] += inputs.settles(move)
        if reveal is not None:
            positions = move.reveal.nonzero()[:, 1]
            self.state.tokens[reveal.owners, positions] = reveal.tokens
            self.state.masked[reveal.owners, positions] = False
            self.order[reveal.owners, positions] = inputs.index
        if move.remask is not None:
            local, positions = move.remask.nonzero(as_tuple=True)
            self.state.tokens[rows[local], positions] = HIDDEN
            self.state.masked[rows[local], positions] = True
            self.remaining[rows] += count(move.remask)
        self.sizes[-1][rows] = revealed
        self.remaining[rows] -= revealed


def stall(sampler: Sampler) -> PlannerFault:
    fault = f"stalled: it revealed nothing for {IDLE_STEPS} steps. Always reveal the best position."
    if sampler.planner.revises():
        fault = (
            f"stalled: it got no nearer to the end in {IDLE_STEPS} steps. Remask fewer positions than it reveals, "
            f"and stop revising a full block in time."
        )
    return PlannerFault(sampler.planner.name, "finishes", fault)
