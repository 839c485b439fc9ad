"""Denoisers made from the target's own conditionals."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.core.component import option
from harness.core.cost import Meter, report_work
from harness.core.denoiser import Denoiser
from harness.core.distributions import Distribution, TokenRule
from harness.core.registry import register
from harness.core.state import State
from harness.core.target import Target


@register("exact")
class ExactDenoiser(Denoiser):
    """The target's true conditionals, so that all error is factorization error.

    Asked about a revealed position, as remasking planners do, it conditions on the other known ones.
    In attention's place it offers pairwise mutual information.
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
        law = self.target.conditionals(state.rows(rows).hide(alone), alone)
        report_work(calls=1)  # A network gives these in its one pass.
        return law

    def effort(self, length: int, revealed: bool, wants: Sequence[str]) -> int:
        return max(1, length * (revealed + len(wants) * (2 + (self.target.id_count() or 0))))

    def offers(self) -> tuple[str, ...]:
        return ("attention",) if self.target.space().vocab_size else ()

    def look(self, state: State, where: Tensor, wants: Sequence[str]) -> tuple[Distribution, dict[str, Tensor]]:
        with Meter(len(where)).running():  # Attention comes with the pass, and so does what stands in for it.
            information = mutual_information(self.target, state)
        return self.predict(state, where), {"attention": information}


@register("tempered")
class TemperedDenoiser(ExactDenoiser):
    """The true conditionals to the power 1/T, renormalised: a model with a known learning error."""

    exact = False
    temperature: float = option(2.0, "T; above 1 flattens, below 1 sharpens", above=0)

    def __post_init__(self) -> None:
        self._rule = TokenRule(temperature=self.temperature)

    def predict(self, state: State, where: Tensor) -> Distribution:
        return super().predict(state, where).under(self._rule)


def mutual_information(target: Target, state: State) -> Tensor:
    """[B, N, N] I(X_i; X_j | the other known positions) in nats, where i or j is masked; 0 on the diagonal."""
    rows, width = state.masked.shape
    information = torch.zeros(rows, width, width, dtype=torch.float64)
    owners, given = (state.present & (state.masked.sum(1, keepdim=True) > state.masked)).nonzero(as_tuple=True)
    if not len(owners):
        return information
    # One state for each row and each j, with j hidden.
    alone = given[:, None] == torch.arange(width)
    others, without = state.masked[owners] & ~alone, state.rows(owners).hide(alone)
    own, before = target.conditionals(without, alone), target.conditionals(without, others)
    (pairs, masked), total = others.nonzero(as_tuple=True), torch.zeros(len(before), dtype=torch.float64)
    for token in range(target.id_count() or 0):
        chance = own.log_prob(torch.full((len(owners),), token)).exp()[pairs]
        known = replace(without, tokens=without.tokens.masked_fill(alone, token), masked=others)
        # An infinite divergence comes only from a context of probability zero, where all laws are uniform.
        total += chance * target.conditionals(known, others).kl(before).nan_to_num(posinf=0.0)
    information[owners[pairs], masked, given[pairs]] = total
    return information.where(state.masked[..., None], information.mT)
