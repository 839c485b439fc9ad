"""Lossless draft and verification, arXiv 2510.00294.

Written from a summary of the paper, with no code to compare with. It is always greedy, whatever `tokens.*` says: its
output is that of `planner=confidence tokens.temperature=0` at one token a step.

mdm-harness planner=speculative planner.draft=8 estimator=generate
"""

import torch

import harness


@harness.register("speculative")
class SpeculativePlanner(harness.Planner):
    """Drafts several greedy one-token steps, checks them in one round, and keeps those that agree."""

    probes = True
    chooses_tokens = True
    draft: int = harness.option(4, "steps drafted from one prediction; each is a call", at_least=1)

    def select(self, step: harness.Step) -> harness.Move:
        guess, ranks = step.prediction.argmax, step.rank(step.prediction.confidence)
        drafts = [step.candidates & (ranks <= last) for last in range(self.draft)]
        kept, agrees = drafts[0], torch.ones(len(guess), 1, dtype=torch.bool)
        for draft, longer, after in zip(drafts, drafts[1:], step.probe_many(drafts, guess), strict=False):
            following = step.top(after.confidence, 1, among=step.candidates & ~draft)
            wrong = ((draft | following) != longer) | (following & (after.argmax != guess))
            agrees = agrees & ~wrong.any(1, keepdim=True)
            kept = longer.where(agrees, kept)
        return harness.Move(kept, guess)
