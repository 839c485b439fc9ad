"""Wide-in, narrow-out decoding (WINO), after `LLaDA/decoding.py` in Feng-Hong/WINO-DLLM.

Departures: each leave-one-out probability is a true one, and a call of its own. That code approximates all of them
within the step's one pass, with a shadow block, so compare this rule by `steps` to see it at its authors' cost.
Confidence is the top probability.

mdm-harness planner=wino planner.block_length=16
"""

import harness


@harness.register("wino")
class WinoPlanner(harness.Planner):
    """Reveals at a low threshold, and remasks the block's tokens that the others no longer support."""

    probes = True
    remembers = True
    remasks = True
    tau: float = harness.option(0.6, "confidence must exceed this", at_least=0, at_most=1)
    keep: float = harness.option(0.9, "the leave-one-out probability that keeps a token", at_least=0, at_most=1)

    def select(self, step: harness.Step) -> harness.Move:
        confidence, left = step.prediction.confidence, step.candidates.sum(1)
        sure = (step.candidates & (confidence > self.tau + harness.TIE_TOLERANCE)).sum(1)
        taken = sure.minimum((0.7 * left.double()).long().clamp(5, 20)).clamp(min=1)
        # Fewer are remasked than the last step revealed, so the block must finish.
        allowance = (step.memory.get("taken", taken) - 1) * (taken > 1)
        step.memory["taken"] = taken
        checked = step.revisable & (allowance > 0)[:, None]
        support = step.leave_one_out(checked).log_prob(step.tokens).exp()
        doubtful = checked & (support < self.keep - harness.TIE_TOLERANCE)
        return harness.Move(step.top(confidence, taken), remask=step.top(-support, allowance, among=doubtful))
