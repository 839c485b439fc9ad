"""Training batches. Each is a function of the seed and the update's number, so a resumed run sees the same ones."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.core.state import Sequences, State
from harness.core.ties import rank
from harness.estimators.contract import Problem
from harness.estimators.size_moments import blind_trace
from harness.sampling.noise import Noise
from harness.training.options import TrainOptions


class Batches:
    def __init__(self, problem: Problem, options: TrainOptions) -> None:
        self.problem, self.options = problem, options
        target, request = problem.target, problem.request
        self.records: Sequences | None = None
        if target.has_fresh_draws():
            self.size = max(1, options.batch_tokens // problem.pool.width)
            self.pool = target.sequences(
                replace(request, count=options.updates * self.size, fitting=True, seed=request.seed + 2**41)
            )
        else:
            self.pool = target.sequences(
                replace(request, count=options.max_records, fitting=True, exclude=self.is_held_out)
            )
            self.size = max(1, round(options.batch_tokens / self.pool.lengths.mean()))
            self.records = self.pool.batch(0, len(self.pool))
        planner = problem.sampler.planner
        if options.order == "planner" and (planner.reads != "nothing" or planner.remasks):
            raise HarnessError(
                f"train.order=planner needs a planner that reads nothing, such as fixed_order; not {planner.name}."
            )

    def is_held_out(self, record_digest: int) -> bool:
        """By contents, so that copies of a record fall on one side."""
        return record_digest % 10**6 < self.options.holdout * 10**6

    def __getitem__(self, update: int) -> tuple[Sequences, State, Tensor]:
        """Sequences, their masked state, and the positions to predict.

        The loss is the paper's, with weights that make its mean the nll a token: of one token a step in
        random order, or of the planner's own steps.
        """
        start, stop = update * self.size, (update + 1) * self.size
        noise = Noise(self.problem.request.seed, np.arange(start, stop), ("train",))
        sequences = self.pool.batch(start, stop) if self.records is None else _some(self.records, noise)
        generate = sequences.generate
        order = rank(noise.stream("order").uniform(generate.shape[1]), generate)
        pivot = (noise.stream("level").uniform(1) * generate.sum(1, keepdim=True)).long()
        if self.options.order == "random":
            state = sequences.revealing(order < pivot)
            return sequences, state, state.masked
        steps = blind_trace(self.problem.sampler, generate, noise.stream("planner")).order
        # The step of a uniformly random position, so each step counts in proportion to its size.
        step = steps[order == pivot][:, None]
        return sequences, sequences.revealing(steps < step), steps == step


def _some(records: Sequences, noise: Noise) -> Sequences:
    rows = (noise.stream("records").uniform(1)[:, 0] * len(records.ids)).long()
    used = slice(int(torch.count_nonzero(records.present[rows], 1).max()))
    return Sequences(records.tokens[rows, used], records.generate[rows, used], records.present[rows, used], noise.ids)
