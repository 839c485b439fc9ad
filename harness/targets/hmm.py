"""A hidden Markov model."""

import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.core.component import option
from harness.core.distributions import inverse_cdf
from harness.core.registry import register
from harness.core.target import Space
from harness.limits import check_table
from harness.sampling.noise import Noise
from harness.targets.arrays import load_stochastic
from harness.targets.exact import ExactTarget
from harness.targets.markov import draw_chain, stationary_law, transition_matrix


@register("hmm")
class HiddenMarkovTarget(ExactTarget):
    """A stationary hidden chain seen through noise: local dependence that no neighbour screens off."""

    length: int = option(32, "N", at_least=1, at_most=10**6)
    vocab_size: int | None = option(None, "V; the number of states unless `emission` says otherwise", at_least=2)
    states: int | None = option(None, "hidden states; 2 unless `transition` says otherwise", at_least=2)
    stay: float = option(0.9, "without `transition`: the chance that the state repeats", at_least=0, at_most=1)
    noise: float = option(
        0.2, "without `emission`: the chance of a uniform token, not state mod V", at_least=0, at_most=1
    )
    transition: list[list[float]] | str | None = option(None, "the states x states matrix, or a .npy file")
    emission: list[list[float]] | str | None = option(None, "the states x V matrix, or a .npy file")

    def __post_init__(self) -> None:
        self.refuse_both("transition", "stay")
        self.refuse_both("emission", "noise")
        self.matrix = transition_matrix(self.transition, self.states, self.stay, "states")
        self.stationary = stationary_law(self.matrix)
        states = len(self.matrix)
        if self.emission is None:
            size = self.vocab_size or states
            check_table(states * size, f"target.vocab_size={size}")
            own_token = torch.nn.functional.one_hot(torch.arange(states) % size, size).double()
            self.emits = (1 - self.noise) * own_token + self.noise / size
        else:
            self.emits = load_stochastic(self.emission, "target.emission")
        if len(self.emits) != states or self.vocab_size not in (None, self.emits.shape[1]):
            raise HarnessError(
                f"target.emission has shape {list(self.emits.shape)}; it needs one row for each of the "
                f"{states} states and one column for each token."
            )

    def space(self) -> Space:
        return Space(self.length, self.emits.shape[1])

    def has_full_support(self) -> bool:
        return bool(self.emits.all())

    def work(self) -> int:
        return super().work() + self.length * (4 * len(self.matrix) + self.matrix.numel() // 50)

    def draw(self, noise: Noise) -> Tensor:
        hidden = draw_chain(self.matrix, self.stationary, noise.stream("states").uniform(self.length))
        return inverse_cdf(self.emits[hidden.flatten()], noise.uniform(self.length).flatten()).view_as(hidden)

    def log_marginal(self, tokens: Tensor, known: Tensor) -> Tensor:
        return _filter(self._evidence(tokens, known), self.stationary, self.matrix)[1]

    def conditional_weights(self, tokens: Tensor, known: Tensor, where: Tensor) -> Tensor:
        evidence = self._evidence(tokens, known)
        before = _filter(evidence, self.stationary, self.matrix)[0]
        after = _filter(evidence.flip(0), torch.ones_like(self.stationary), self.matrix.T)[0].flip(0)
        return (before * after).transpose(0, 1)[where] @ self.emits

    def _evidence(self, tokens: Tensor, known: Tensor) -> Tensor:
        """[N, B, states]: the likelihood of each position's token, or 1."""
        table = torch.cat([self.emits.T, torch.ones_like(self.stationary)[None]])
        return table[torch.where(known, tokens, -1).T]


def _filter(evidence: Tensor, start: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The scaled forward recursion: the message into each position, and the log of the total."""
    messages, scales = torch.empty_like(evidence), torch.empty(evidence.shape[:2], dtype=torch.float64)
    message = start.expand_as(evidence[0])
    for position, likelihood in enumerate(evidence):
        messages[position] = message
        joint = message * likelihood
        scales[position] = joint.sum(1)
        message = (joint / scales[position].clamp(min=1e-300)[:, None]) @ matrix
    return messages, scales.log().sum(0)
