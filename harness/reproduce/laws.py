"""Small targets, measured from the definitions. Nothing here uses a formula of `harness.theory`."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import torch

from harness.catalog import make
from harness.evaluation import evaluate
from harness.results.result import Result

BY_STATES = "exact estimator"
BY_ENTROPIES = "entropy of every subset of positions"


class Law:
    """A target with every marginal listed. A set of positions is an integer with one bit for each."""

    def __init__(self, name: str, **options: Any) -> None:
        self.target = make("target", name, **options)
        self.length, self.vocab_size = self.target.shape
        tokens = self.target.support(torch.arange(self.target.support_size()))
        weights = self.target.log_marginal(tokens, torch.ones_like(tokens, dtype=torch.bool)).exp()
        self.tokens, self.probabilities = tokens[weights > 0], weights[weights > 0].numpy()
        self.bits = 1 << np.arange(self.length)
        self.log_marginals = np.log([self._marginal(subset) for subset in range(2**self.length)])
        """[2^N, sequences] log pi(the sequence's tokens in that set)."""
        self.entropies = -self.log_marginals @ self.probabilities

    def _marginal(self, subset: int) -> np.ndarray:
        places = self.vocab_size ** np.arange(self.length) * (self.bits & subset > 0)
        codes = self.tokens.numpy() @ places
        return np.bincount(codes, self.probabilities)[codes]

    def exact(self, **config: Any) -> Result:
        """The exact estimator's result, which sums over partial states and reads no profile for e_fact."""
        return evaluate(self.target, estimator="exact", examples=0, **config)

    def error(self, **config: Any) -> float:
        return self.exact(**config)["e_fact"].value

    def dependence(self) -> float:
        """D, the mean over i of I(x_i; all the others)."""
        entropies = self.entropies
        return float(np.mean(entropies[self.bits] + entropies[-1 - self.bits] - entropies[-1]))

    def profile(self) -> np.ndarray:
        """f(i), the mean of -H(x_j | x_S) over sets S of i positions and j outside them."""
        subsets, positions = np.nonzero(np.arange(2**self.length)[:, None] & self.bits == 0)
        terms = self.entropies[subsets] - self.entropies[subsets | self.bits[positions]]
        levels = np.bitwise_count(subsets)
        return np.bincount(levels, terms) / np.bincount(levels)

    def partition_errors(self, sizes: Sequence[int]) -> np.ndarray:
        """E_fact(z) for every ordered partition z with these sizes."""
        return np.fromiter(self._separate_entropies(0, sizes), float) - self.entropies[-1]

    def _separate_entropies(self, known: int, sizes: Sequence[int]) -> Iterator[float]:
        if not sizes:
            yield 0.0
            return
        for step in combinations([bit for bit in self.bits.tolist() if not bit & known], sizes[0]):
            here = sum(self.entropies[known | bit] - self.entropies[known] for bit in step)
            for later in self._separate_entropies(known | sum(step), sizes[1:]):
                yield here + later


def random_table(seed: int) -> Law:
    """Five ternary tokens with no structure, every sequence possible."""
    return Law("table", weights=np.random.default_rng(seed).gamma(0.3, size=(3,) * 5) + 1e-6)


def chain(length: int) -> Law:
    return Law("markov", length=length, transition=[[0.9, 0.1], [0.2, 0.8]])


def blocks(length: int, block_size: int, vocab_size: int = 2) -> Law:
    return Law("blocks", length=length, block_size=block_size, vocab_size=vocab_size)


def copies(length: int) -> Law:
    """Copies of one biased bit. All dependence is in the first increment, and D is not log V."""
    weights = np.zeros((2,) * length)
    weights.flat[[0, -1]] = 0.7, 0.3
    return Law("table", weights=weights)


def explicit(sizes: Sequence[int]) -> dict[str, Any]:
    return {"name": "explicit", "sizes": list(sizes)}


def all_sizes(length: int, steps: int | None = None) -> list[list[int]]:
    """Every list of positive sizes that sums to `length`; or those of `steps` entries."""
    counts = range(length) if steps is None else [steps - 1]
    cuts = (chosen for count in counts for chosen in combinations(range(1, length), count))
    return [[end - start for start, end in zip((0, *cut), (*cut, length), strict=True)] for cut in cuts]


def geometric_largest(length: int, p: float) -> tuple[np.ndarray, np.ndarray]:
    """s_max of every list of sizes, and its probability when a step ends after each token with chance p."""
    every = all_sizes(length)
    steps = np.array([len(sizes) for sizes in every])
    return np.array([max(sizes) for sizes in every]), p ** (steps - 1) * (1 - p) ** (length - steps)
