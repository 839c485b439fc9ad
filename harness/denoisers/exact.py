"""Denoisers made from the target's own conditionals."""

import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.core.component import option
from harness.core.denoiser import Denoiser
from harness.core.distributions import Distribution, TokenRule
from harness.core.registry import register
from harness.core.state import State


@register("exact")
class ExactDenoiser(Denoiser):
    """The target's true conditionals, so that all error is factorization error.

    Asked about a revealed position, as remasking planners do, it conditions on the other known ones.
    """

    exact = True

    def load(self) -> None:
        if not self.target.provides("conditionals"):
            raise HarnessError(
                f"denoiser={self.name} needs pi's conditionals, which target={self.target.name} does not have. "
                f"Leave denoiser unset; tokens.temperature tempers a model's draws."
            )

    def predict(self, state: State, where: Tensor) -> Distribution:
        if not (where & ~state.masked).any():
            return self.target.conditionals(state, where)
        rows, positions = where.nonzero(as_tuple=True)
        alone = positions[:, None] == torch.arange(where.shape[1])
        return self.target.conditionals(state.rows(rows).hide(alone), alone)


@register("tempered")
class TemperedDenoiser(ExactDenoiser):
    """The true conditionals to the power 1/T, renormalised: a model with a known learning error."""

    exact = False
    temperature: float = option(2.0, "T; above 1 flattens, below 1 sharpens", above=0)

    def __post_init__(self) -> None:
        self._rule = TokenRule(temperature=self.temperature)

    def predict(self, state: State, where: Tensor) -> Distribution:
        return super().predict(state, where).under(self._rule)
