"""LLaDA2.1's token editing, after `pipelines/llada21/sampler.py` in ZHZisZZ/dllm.

Departures: confidence is the top probability, and a token is replaced by the likeliest one. Both are what that code
does under greedy decoding. A block that uses up `post_steps` takes one more call to close.

mdm-harness planner=editing planner.block_length=32
"""

import harness


@harness.register("editing")
class EditingPlanner(harness.Planner):
    """Threshold decoding, in which a revealed token of the block is replaced once another is confidently preferred."""

    remembers = True
    chooses_tokens = True
    overwrites = True
    knob = ("tau", 1.0, 0.0)
    tau: float = harness.option(0.95, "confidence must exceed this to reveal", at_least=0, at_most=1)
    edit: float = harness.option(0.9, "confidence must exceed this to replace", at_least=0, at_most=1)
    post_steps: int = harness.option(16, "the most steps of editing once a block is full", at_least=1, at_most=30)

    def select(self, step: harness.Step) -> harness.Move:
        confidence, best = step.prediction.confidence - harness.TIE_TOLERANCE, step.prediction.argmax
        step.memory["full_for"] = full_for = (step.memory.get("full_for", 0) + 1) * ~step.candidates.any(1)
        reveal = step.top(confidence, 1) | (step.candidates & (confidence > self.tau))
        replace = step.revisable & (confidence > self.edit) & (best != step.tokens)
        replace &= (full_for <= self.post_steps)[:, None]
        return harness.Move(reveal | replace, best.where(replace, -1))
