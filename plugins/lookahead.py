"""Lookahead unmasking. Yang et al., Improving Sampling for Masked Diffusion Models via Information Gain, arXiv
2602.18176, whose code (yks23/Information-Gain-Sampler) also has the LookUM objective.

Departures: sizes come from the schedule, not one token a step. Where the best confidence passes `skip`, the step takes
the first candidate; that code skips only once every confidence does, and then fills the block.

mdm-harness planner=lookahead planner.candidates=4 steps=4
"""

from typing import Literal

import torch
from torch import Tensor

import harness


@harness.register("lookahead")
class LookaheadPlanner(harness.Planner):
    """Tries several sets with their tokens, and keeps the one that leaves the least uncertainty."""

    takes = "sizes"
    random = True
    probes = True
    chooses_tokens = True
    candidates: int = harness.option(8, "sets tried in a step; each distinct one is a call", at_least=1)
    objective: Literal["info_gain", "lookum"] = harness.option("info_gain", "info_gain adds the set's own entropy")
    temperature: float = harness.option(0.2, "how far the sets stray from the likeliest draws", above=0)
    skip: float = harness.option(0.8, "try nothing where the best confidence passes this", at_least=0, at_most=1)

    def select(self, step: harness.Step) -> Tensor | harness.Move:
        now = step.prediction
        tokens = torch.stack([step.draw() for _ in range(self.candidates)])
        scores = [now.log_prob(each).exp() / self.temperature for each in tokens]
        sets = torch.stack([step.top(each + (n > 0) * step.gumbel(), step.size) for n, each in enumerate(scores)])
        # A set that comes up again keeps its first tokens, so that it is not probed twice.
        first = (sets[:, None] == sets).all(-1).byte().argmax(0)
        tokens = tokens.gather(0, first[..., None].expand_as(tokens))
        sure = (now.confidence * step.candidates).amax(1) > self.skip + harness.TIE_TOLERANCE
        open_ = ~sure & (first > 0).any(0)
        after = step.probe_many(sets & open_[:, None], tokens)
        costs = torch.stack([each.entropy.sum(1) / each.where.sum(1).clamp(min=1) for each in after])
        if self.objective == "info_gain":
            costs += (now.entropy * sets).sum(-1)
        best = (costs <= costs.amin(0) + 1e-9).byte().argmax(0) * open_, torch.arange(len(open_))
        return harness.Move(sets[best], tokens[best]) if self.chooses_tokens else sets[best]


@harness.register("lookahead_fresh")
class FreshLookaheadPlanner(LookaheadPlanner):
    """Chooses positions as `lookahead` does, but draws their tokens afresh, and so has a likelihood."""

    chooses_tokens = False
