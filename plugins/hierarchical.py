"""Hierarchical decoding, after `HierarchyDecoder` in inclusionAI/dInfer.

Departures: of positions that tie for the best of a run, only the first is revealed. Confidence is the top probability.

mdm-harness planner=hierarchical planner.low=0.3
"""

import torch
from torch import Tensor

import harness


@harness.register("hierarchical")
class HierarchicalPlanner(harness.Planner):
    """The best of each masked run if it is fairly confident, all above a threshold, and the best overall."""

    knob = ("tau", 1.0, 0.0)
    tau: float = harness.option(0.9, "confidence above this is enough", at_least=0, at_most=1)
    low: float = harness.option(0.4, "the best of a run must exceed this", at_least=0, at_most=1)

    def select(self, step: harness.Step) -> Tensor:
        confidence = step.prediction.confidence - harness.TIE_TOLERANCE
        ranks, runs = step.rank(confidence), (~step.candidates).cumsum(1)
        best = torch.full((len(runs), runs.shape[1] + 1), runs.shape[1]).scatter_reduce(1, runs, ranks, "amin")
        leads = (ranks == best.gather(1, runs)) & (confidence > self.low)
        return step.candidates & (leads | (confidence > self.tau) | (ranks == 0))
