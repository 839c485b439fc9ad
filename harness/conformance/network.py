"""A small network with random weights, to check planners on something that has attention and hidden states."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from harness.core.denoiser import Denoiser
from harness.core.distributions import Categorical, Distribution
from harness.core.state import State

_WIDTH = 8


class RandomNetwork(Denoiser):
    """One layer of attention, in float64 so that a row's numbers do not depend on its batch."""

    def load(self) -> None:
        generator, space = np.random.RandomState(0), self.target.space()
        sizes = ((space.vocab_size or 0) + 1, space.length, _WIDTH, _WIDTH, _WIDTH, space.vocab_size)
        self.weights = [torch.from_numpy(generator.standard_normal((size or 0, _WIDTH))) for size in sizes]

    def offers(self) -> tuple[str, ...]:
        return ("attention", "hidden")

    def predict(self, state: State, where: Tensor) -> Distribution:
        return self.look(state, where, ())[0]

    def look(self, state: State, where: Tensor, wants: Sequence[str]) -> tuple[Distribution, dict[str, Tensor]]:
        tokens, positions, query, key, value, head = self.weights
        hidden = (tokens[state.tokens] + positions) / math.sqrt(_WIDTH)
        attention = ((hidden @ query) @ (hidden @ key).mT / _WIDTH**0.5).softmax(-1)
        hidden = hidden + attention @ hidden @ value
        return Categorical(hidden[where] @ head.T), {"attention": attention, "hidden": hidden}
