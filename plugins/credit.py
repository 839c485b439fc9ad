"""Credit decoding, after `CreditThresholdParallelDecoder` in inclusionAI/dInfer.

Departures: confidence is the top probability, which is that of the drawn token under greedy decoding. If nothing
reaches tau, one position is revealed, not all within 1e-5 of the best.

mdm-harness planner=credit planner.tau=0.8
"""

import torch

import harness


@harness.register("credit")
class CreditPlanner(harness.Planner):
    """Threshold decoding on logits that favour the tokens which have led at earlier steps."""

    remembers = True
    reshapes = True
    knob = ("tau", 1.0, 0.0)
    tau: float = harness.option(0.9, "the confidence needed, after the boost", at_least=0, at_most=1)
    weight: float = harness.option(0.7, "logits gain this times log(1 + credit)", at_least=0)
    decay: float = harness.option(0.8, "the share of its credit that a token keeps each step", at_least=0, at_most=1)
    power: float = harness.option(0.2, "the leading token gains its probability to this power", at_least=0)

    def select(self, step: harness.Step) -> harness.Move:
        # Only tokens that have led hold credit, so a few slots a position stand in for the vocabulary.
        leader = step.prediction.argmax[..., None]
        tokens = step.memory.get("tokens", leader[..., :0])
        credit = self.decay * step.memory.get("credit", torch.zeros(tokens.shape, dtype=torch.float64))
        if (step.candidates & (tokens != leader).all(2)).any():
            tokens, credit = torch.cat([tokens, leader], 2), torch.nn.functional.pad(credit, (0, 1))
        gain = step.candidates * step.prediction.confidence**self.power
        credit = credit.scatter_add(2, (tokens == leader).byte().argmax(2, keepdim=True), gain[..., None])
        step.memory.update(tokens=tokens, credit=credit)
        law = step.prediction.boosted(tokens, self.weight * credit.log1p())
        sure = step.candidates & (law.confidence >= self.tau - harness.TIE_TOLERANCE)
        return harness.Move(sure | step.top(law.confidence, 1), law=law)
