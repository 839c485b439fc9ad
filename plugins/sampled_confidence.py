"""LLaDA's `low_confidence` (Nie et al., arXiv 2502.09992) and Dream's `maskgit_plus`. With score noise it is
MaskGIT's rule (Chang et al., arXiv 2202.04200).

mdm-harness planner=sampled_confidence target.length=8 steps=8
"""

from torch import Tensor

import harness


@harness.register("sampled_confidence")
class SampledConfidencePlanner(harness.DrawPlanner):
    """Draws a token at every masked position and keeps the likeliest draws. Biased even at one token a step."""

    anneal: bool = harness.option(True, "scale score_noise by 1 - k/K at step k = 1..K, as MaskGIT does")

    def score_draws(self, step: harness.Step, draws: harness.Draws) -> Tensor:
        return draws.log_prob

    def noise_scale(self, step: harness.Step) -> Tensor | float:
        return self.score_noise * (1 - step.progress[:, None]) if self.anneal else self.score_noise
