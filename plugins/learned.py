"""A learned policy of the kind in apple/ml-rl-dllm, in its smallest form: a logistic model, and a coin a position.

The default weights come from `python -m harness.plugins._train_learned`, on toy targets of length 16.

mdm-harness planner=learned planner.haste=1
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

import harness

FEATURES = ("constant", "confidence", "better neighbours", "revealed neighbours", "masked share")


@harness.register("learned")
class LearnedPlanner(harness.Planner):
    """Reveals the most confident position, and each other by a coin whose odds a trained model sets."""

    random = True
    knob = ("haste", -30.0, 30.0)
    weights: list[float] = harness.option([-0.24, -1.81, 1.21, 4.02, -2.13], f"one for each of: {', '.join(FEATURES)}")
    haste: float = harness.option(0.0, "added to the log odds; larger is faster")

    def __post_init__(self) -> None:
        if len(self.weights) != len(FEATURES):
            raise harness.HarnessError(f"planner.weights needs one number for each of: {', '.join(FEATURES)}.")

    def select(self, step: harness.Step) -> Tensor:
        return step.uniform() < self._chances(step)

    def law(self, step: harness.Step) -> harness.Choices:
        return harness.Choices.independent(self._chances(step))

    def _chances(self, step: harness.Step) -> Tensor:
        confidence, known = step.prediction.confidence, pad(step.present & ~step.masked, (1, 1)).double()
        ranks = step.rank(confidence)
        around = pad(ranks, (1, 1), value=ranks.shape[1])
        better = (around[:, :-2] < ranks).double() + (around[:, 2:] < ranks).double()
        share = step.masked.sum(1, keepdim=True).double() / step.generate.sum(1, keepdim=True)
        features = (torch.ones_like(share), confidence, better, known[:, :-2] + known[:, 2:], share)
        odds = sum((weight * feature for weight, feature in zip(self.weights, features, strict=True)), self.haste)
        return torch.as_tensor(odds).sigmoid().masked_fill(ranks == 0, 1.0) * step.candidates
