"""SlowFast sampling, after `generate_slow_fast_sampling.py` in LiangrunFlora/Slow-Fast-Sampling.

As in that code, exploring takes all of its steps even if the span settles sooner. Departures: every call sees the whole
input, where that code cuts it at the span's end; no call is made once a block is full; and confidence is the top
probability.

mdm-harness planner=slow_fast planner.explore=3
"""

import torch
from torch import Tensor

import harness

_KEPT = ("block", "age", "start", "end", "reach", "settled")


@harness.register("slow_fast")
class SlowFastPlanner(harness.Planner):
    """Explores until the farthest fairly confident position has settled, then fills the span up to it."""

    remembers = True
    knob = ("tau", 1.0, 0.0)
    tau: float = harness.option(0.9, "the confidence that reveals a position", at_least=0, at_most=1)
    reach: float = harness.option(0.3, "the confidence that extends the span", at_least=0, at_most=1)
    explore: int = harness.option(6, "steps of exploring before each span is filled", at_least=2)

    def select(self, step: harness.Step) -> Tensor:
        confidence = step.prediction.confidence + harness.TIE_TOLERANCE
        zero = torch.zeros(len(confidence), dtype=torch.long)
        before, age, start, end, last_reach, settled = (step.memory.get(name, zero) for name in _KEPT)
        block = (step.blocks * step.candidates).amax(1)
        filled = (age >= self.explore) & ~(step.candidates & (step.offsets < end[:, None])).any(1)
        start, age = end.where(filled, start) * (block == before), age * ~filled * (block == before)
        exploring = age < self.explore
        reach = ((step.offsets + 1) * (step.candidates & (confidence >= self.reach))).amax(1).maximum(start + 1)
        steady, deciding = (reach - last_reach).abs() < 2, exploring & (age > 0) & (settled * (age > 1) == 0)
        end = reach.where(steady, (reach + last_reach) // 2).where(deciding, end)
        settled = steady.long().where(deciding, settled)
        step.memory.update(zip(_KEPT, (block, age + 1, start, end, reach, settled), strict=True))
        scope = step.candidates & (exploring[:, None] | (step.offsets < end[:, None]))
        return step.top(confidence, 1, among=scope) | (scope & (confidence >= self.tau))
