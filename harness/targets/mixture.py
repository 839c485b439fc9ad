"""A mixture of product laws."""

import math

import numpy as np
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


@register("mixture")
class MixtureTarget(ExactTarget):
    """A mixture of products: global dependence, which the first few tokens resolve."""

    length: int = option(32, "N", at_least=1, at_most=10**6)
    vocab_size: int = option(2, "V", at_least=2)
    components: int = option(4, "how many products", at_least=1)
    concentration: float = option(0.5, "each position's law is Dirichlet with this parameter", at_least=0.01)
    seed: int = option(0, "picks the products; the run's seed does not change the target", at_least=0)
    probabilities: list[list[list[float]]] | str | None = option(
        None, "components x N x V, or a .npy file, in place of the five options above"
    )
    weights: list[float] | None = option(None, "of the components; equal by default")

    def __post_init__(self) -> None:
        for replaced in ("concentration", "seed"):
            self.refuse_both("probabilities", replaced)
        if self.probabilities is None:
            shape = (self.components, self.length, self.vocab_size)
            check_table(
                math.prod(shape), "target.components={}, target.length={} and target.vocab_size={}".format(*shape)
            )
            # RandomState's stream is frozen, so a seed names the same target under every numpy.
            gammas = np.random.RandomState(self.seed).standard_gamma(self.concentration, shape).clip(1e-100)
            self.products = torch.from_numpy(gammas / gammas.sum(-1, keepdims=True))
        else:
            self.products = load_stochastic(self.probabilities, "target.probabilities", 3)
            sizes = dict(zip(("components", "length", "vocab_size"), self.products.shape, strict=True))
            for name, value in self.changed_options().items():
                if sizes.get(name, value) != value:
                    raise HarnessError(f"target.{name}={value}, but target.probabilities has {sizes[name]}.")
            self.components, self.length, self.vocab_size = self.products.shape
        self.prior = load_stochastic(self.weights or [1 / self.components] * self.components, "target.weights", 1)
        if len(self.prior) != self.components:
            raise HarnessError(f"target.weights has {len(self.prior)} entries for {self.components} components.")
        self._log_factors = torch.nn.functional.pad(self.products.log(), (0, 1)).permute(1, 2, 0).contiguous()
        self._positive = bool(self.products.all())

    def space(self) -> Space:
        return Space(self.length, self.vocab_size)

    def has_full_support(self) -> bool:
        return self._positive

    def work(self) -> int:
        return self.length * (self.vocab_size + self.components)

    def draw(self, noise: Noise) -> Tensor:
        choice = noise.stream("component").uniform(1)[:, 0]
        component = inverse_cdf(self.prior.expand(len(choice), -1), choice)
        tokens = inverse_cdf(self.products[component].flatten(0, 1), noise.uniform(self.length).flatten())
        return tokens.view(-1, self.length)

    def log_marginal(self, tokens: Tensor, known: Tensor) -> Tensor:
        return self._log_joint(tokens, known).logsumexp(1)

    def conditional_weights(self, tokens: Tensor, known: Tensor, where: Tensor) -> Tensor:
        return torch.einsum("bc,cnv->bnv", self._log_joint(tokens, known).softmax(1), self.products)[where]

    def _log_joint(self, tokens: Tensor, known: Tensor) -> Tensor:
        """[B, components]. Unknown positions read the padded column, whose log factor is 0."""
        factors = self._log_factors[torch.arange(self.length), torch.where(known, tokens, -1)]
        return factors.sum(1) + self.prior.log()
