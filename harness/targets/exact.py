"""The base of discrete targets whose law is known in full."""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import Unavailable
from harness.core.denoiser import Denoiser
from harness.core.distributions import Categorical, Distribution
from harness.core.lattice import digits
from harness.core.state import Sequences, State
from harness.core.target import Pool, Request, Target
from harness.denoisers.exact import ExactDenoiser
from harness.sampling.noise import Noise
from harness.theory.closed_forms import table_profile

PROFILE_STATES = 3**16
"""The most partial states, (V+1)^N, for which a profile is found by enumeration."""


class KnownLaw(Target):
    """A target of one length that can be drawn from, with known marginals and conditionals."""

    def draw(self, noise: Noise) -> Tensor:
        """[B, N] one sequence for each row of `noise`."""
        raise NotImplementedError

    def sequences(self, request: Request) -> Pool:
        length = self.space().length
        assert length is not None
        generated = int(request.given.generate(torch.ones(1, length, dtype=torch.bool)).sum())

        def batch(start: int, stop: int) -> Sequences:
            ids = np.arange(start, stop)
            noise = Noise(request.seed, ids, ("target", "fit" if request.fitting else "score"))
            return Sequences.unpadded(self.draw(noise), ids, request.given)

        return Pool(batch, np.broadcast_to(generated, request.count), length)

    def own_denoiser(self) -> Denoiser:
        return ExactDenoiser()

    def log_prob(self, sequences: Sequences) -> Tensor:
        whole = self.log_marginal(sequences.tokens, sequences.present)
        return whole if sequences.generate.all() else whole - self.log_marginal(sequences.tokens, ~sequences.generate)


class ExactTarget(KnownLaw):
    """A discrete law. Implement `space` and `log_marginal`; conditionals, draws and the rest follow.

    Override `conditional_weights` and `draw` for speed, and `closed_form_profile` if there is one.
    """

    def conditional_weights(self, tokens: Tensor, known: Tensor, where: Tensor) -> Tensor:
        """[M, V] float64, proportional to pi(x_i | known) at each position of `where`.

        What it gives in a context of probability zero does not matter.
        """
        rows, positions = where.nonzero(as_tuple=True)
        tokens, known, each = tokens[rows], known[rows], torch.arange(len(rows))
        known[each, positions] = True
        columns = []
        for token in range(self.shape[1]):
            tokens[each, positions] = token
            columns.append(self.log_marginal(tokens, known))
        return torch.stack(columns, 1).softmax(1)

    def closed_form_profile(self) -> np.ndarray | None:
        return None

    @property
    def shape(self) -> tuple[int, int]:
        """(N, V)."""
        space = self.space()
        assert space.length is not None and space.vocab_size is not None
        return space.length, space.vocab_size

    def conditionals(self, state: State, where: Tensor) -> Distribution:
        """In a context of probability zero, which a factorized step can produce, this is the uniform law."""
        tokens, known = state.tokens.clamp(min=0), state.known
        weights = self.conditional_weights(tokens, known, where)
        if not self.has_full_support():
            impossible = self.log_marginal(tokens, known) == -math.inf
            weights[impossible[where.nonzero()[:, 0]]] = 1.0
        return Categorical(weights.log_())

    def draw(self, noise: Noise) -> Tensor:
        length = self.shape[0]
        uniform = noise.uniform(length)
        tokens = torch.zeros(uniform.shape, dtype=torch.long)
        for position in range(length):
            index = torch.arange(length).expand_as(tokens)
            law = self.conditionals(State.of(tokens, index >= position), index == position)
            tokens[:, position] = law.draw(uniform[:, position])
        return tokens

    def support_size(self) -> int:
        length, vocab_size = self.shape
        return int(vocab_size**length)

    def support(self, index: Tensor) -> Tensor:
        length, vocab_size = self.shape
        return digits(index, vocab_size, length)

    def profile_work(self) -> int:
        length, vocab_size = self.shape
        states = (vocab_size + 1) ** length
        if type(self).closed_form_profile is not ExactTarget.closed_form_profile or states > PROFILE_STATES:
            return 0  # A formula, or a refusal.
        return int(30 * states + 10 * self.support_size() * self.work())

    def profile(self) -> np.ndarray:
        return self._profile

    @cached_property
    def _profile(self) -> np.ndarray:
        if (closed_form := self.closed_form_profile()) is not None:
            return closed_form
        length, vocab_size = self.shape
        if (vocab_size + 1) ** length > PROFILE_STATES:
            raise Unavailable(
                f"target={self.name} has no closed-form profile, and enumeration needs {vocab_size + 1}^{length} "
                f"partial states; profile.method=coupled estimates it"
            )
        table, places = torch.zeros(vocab_size**length, dtype=torch.float64), vocab_size ** torch.arange(length).flip(0)
        for index in torch.arange(self.support_size()).split(2**12):
            tokens = self.support(index)
            table[tokens @ places] = self.log_marginal(tokens, torch.ones_like(tokens, dtype=torch.bool)).exp()
        return table_profile(table.reshape([vocab_size] * length).numpy())
