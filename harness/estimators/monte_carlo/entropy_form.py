"""The entropy form of the error, and its blend with the log ratio.

Given the context, a reveal's -log p(x_i) has expectation H(pi_i) + KL(pi_i, p_i). So e_learn is the mean sum of the
KL terms, and e_fact that of the entropies, less H(pi). These terms see a rare token without its being drawn.
"""

import numpy as np
import torch

from harness.core.state import Sequences
from harness.core.target import Target
from harness.results.quantity import is_constant
from harness.sampling.loop import Reveal

_FEWEST_TO_FIT = 16
_MOST_STANDARD_ERRORS = 2.5


class ExpectedTerms:
    """An observer that sums H(pi_i) and KL(pi_i, p_i) over each row's reveals."""

    def __init__(self, target: Target, exact: bool, rows: int) -> None:
        self.target, self.exact = target, exact
        self.entropy, self.learning = torch.zeros(2, rows, dtype=torch.float64)

    def __call__(self, reveal: Reveal) -> None:
        true = reveal.law if self.exact else self.target.conditionals(reveal.state, reveal.chosen)
        self.entropy.index_add_(0, reveal.owners, true.entropy())
        if not self.exact:
            self.learning.index_add_(0, reveal.owners, true.kl(reveal.law))


def chain_entropy(target: Target, sequences: Sequences) -> np.ndarray:
    """[B] the sum of H(x_i | all before it), whose expectation is H(pi)."""
    total = torch.zeros(len(sequences.ids), dtype=torch.float64)
    place = sequences.generate.cumsum(1)
    for count in range(int(place.max())):
        where = sequences.generate & (place == count + 1)
        law = target.conditionals(sequences.revealing(place <= count), where)
        total.index_add_(0, where.nonzero()[:, 0], law.entropy())
    return total.numpy()


def blend(ratio: np.ndarray, steady: np.ndarray) -> np.ndarray:
    """The mix with the least variance of two sets of terms that have one expectation.

    `ratio` can look calm only because its rare, large terms were not drawn. Then it disagrees with `steady`, and
    is left out.
    """
    if not np.isfinite(ratio).all() or not np.isfinite(steady).all():
        return steady if np.isfinite(ratio).all() else ratio
    control = ratio - steady
    if len(control) < _FEWEST_TO_FIT or is_constant(control):
        return steady
    if abs(control.mean()) > _MOST_STANDARD_ERRORS * control.std(ddof=1) / np.sqrt(len(control)):
        return steady
    weight = float(np.clip(-np.cov(steady, control)[0, 1] / control.var(ddof=1), 0, 1))
    return ratio if weight > 1 - 1e-9 else steady + weight * control
