"""Parallel unmasking with non-influence tests (PUNT), arXiv 2510.21961.

Written from a summary of the paper, with no code to compare with. Probes hold the likeliest tokens, and the loop draws
the revealed ones afresh, which keeps the rule inside Algorithm 1.

mdm-harness planner=punt planner.epsilon=0.1
"""

from torch import Tensor

import harness


@harness.register("punt")
class PuntPlanner(harness.Planner):
    """Halves the candidates log2 m times, and drops those whose prediction the more confident half would move."""

    probes = True
    knob = ("epsilon", 0.0, 1e4)
    epsilon: float = harness.option(0.05, "the KL(before, after) that a position may show", at_least=0)

    def select(self, step: harness.Step) -> Tensor:
        now, survivors = step.prediction, step.candidates
        ranks = step.rank(now.confidence)
        for bit in reversed(range(int(ranks[survivors].max()).bit_length())):
            tested = survivors & (ranks >> bit & 1 == 1)
            after = step.probe(survivors & ~tested & tested.any(1, keepdim=True), now.argmax)
            survivors = survivors & ~(tested & (now.kl(after) > self.epsilon + harness.TIE_TOLERANCE))
        return survivors
