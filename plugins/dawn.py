"""Dependency-aware decoding (DAWN), after `llada/generate.py` in lizhuo-luo/DAWN.

Departures: the attention is the denoiser's mean (docs/plugins.md), where that code takes LLaDA's last four layers.
Its sink threshold of 0.01 would make every column a sink in a short sequence, so the default grows there. Confidence is
the top probability, which is that of the drawn token under greedy decoding.

mdm-harness planner=dawn planner.low=0.5
"""

import torch
from torch import Tensor

import harness


@harness.register("dawn")
class DawnPlanner(harness.Planner):
    """Confident positions, those anchored on a confident token, and others that do not attend to one another."""

    sees = ("attention", "revealed")
    knob = ("low", 1.0, 0.0)
    high: float = harness.option(0.9, "the confidence that is enough alone, and for an anchor", at_least=0, at_most=1)
    anchored: float = harness.option(0.7, "the confidence needed beside an anchor", at_least=0, at_most=1)
    low: float = harness.option(0.7, "the confidence needed for the independent set", at_least=0, at_most=1)
    edge: float = harness.option(0.07, "the attention that makes an edge", at_least=0)
    sink: float | None = harness.option(None, "ignore columns with a higher mean; by default max(0.01, 3 / length)")

    def select(self, step: harness.Step) -> Tensor:
        edges, confidence = self._edges(step), step.prediction.confidence

        def reaches(level: float) -> Tensor:
            return confidence >= level - harness.TIE_TOLERANCE

        def attends_to(positions: Tensor) -> Tensor:
            return (edges & positions[:, None]).any(2)

        sure = step.candidates & reaches(self.high)
        anchors = step.present & ~step.masked & reaches(self.high)
        anchored = step.candidates & reaches(self.anchored) & attends_to(anchors)
        chosen = sure | anchored
        rest = step.candidates & reaches(self.low) & ~chosen & ~attends_to(sure & anchored)
        ranks, conflicts = step.rank(confidence), edges | edges.mT
        while rest.any():
            # Those with no better rival left are what a greedy pass by confidence would take next.
            best = rest & ~(conflicts & rest[:, None] & (ranks[:, None] < ranks[..., None])).any(2)
            chosen, rest = chosen | best, rest & ~best & ~(conflicts & best[:, None]).any(2)
        return chosen.where(chosen.any(1, keepdim=True), step.top(confidence, 1))

    def _edges(self, step: harness.Step) -> Tensor:
        """[B, i, j] whether i attends to j."""
        attention, lengths = step.attention, step.present.sum(1, keepdim=True)
        limit = (3 / lengths).clamp(min=0.01) if self.sink is None else self.sink
        columns = step.present & ((attention * step.present[..., None]).sum(1) / lengths <= limit)
        return (attention >= self.edge) & columns[:, None] & ~torch.eye(attention.shape[1], dtype=torch.bool)
