"""A lower bound on KL(pi, p_alg) from draws of both laws.

For any function T, KL >= E_pi[T] - E_alg[exp T] + 1 (Nguyen, Wainwright and Jordan). Here T is the log ratio
of the two laws' histograms of the summary log pi(x). It is fitted on one half of the draws and averaged on the
other, in both directions: a histogram scored on its own draws would overshoot.
"""

import numpy as np

from harness.results.quantity import Quantity

FEWEST_SAMPLES = 16
_NOTE = "from the two laws of the summary log pi(x)"


def kl_lower_bound(target_log_pi: np.ndarray, sampler_log_pi: np.ndarray) -> Quantity:
    # Rounding keeps values that are equal in exact arithmetic in one bin.
    ours, theirs = target_log_pi.round(7), sampler_log_pi.round(7)
    terms = np.empty(len(ours))
    for fit, held_out in ((slice(0, None, 2), slice(1, None, 2)), (slice(1, None, 2), slice(0, None, 2))):
        pooled = np.concatenate([ours[fit], theirs[fit]])
        shares = np.linspace(0, 1, round(len(ours[fit]) ** (1 / 3)) + 1)[1:-1]
        # The first bin is for draws outside the support.
        edges = np.unique([-np.inf, *np.quantile(pooled[np.isfinite(pooled)], shares, method="lower")])
        counts = [np.bincount(np.searchsorted(edges, draws[fit]), minlength=len(edges) + 1) for draws in (ours, theirs)]
        # A heavier prior below keeps exp T, and so the variance, small where the sampler is rarely seen.
        ratio = (counts[0] + 1) / (counts[1] + 1 + 3 * counts[0] / (counts[0] + counts[1] + 1))
        terms[held_out] = np.log(ratio)[np.searchsorted(edges, ours[held_out])] + 1
        terms[held_out] -= ratio[np.searchsorted(edges, theirs[held_out])]
    bound = Quantity.mean(terms, "lower_bound", _NOTE)
    return Quantity(max(bound.value, 0.0), bound.stderr, "lower_bound", _NOTE)
