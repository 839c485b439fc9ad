"""One-position distributions, for a flat list of M positions. Results are float64, on the CPU."""

from harness.core.distributions import wide
from harness.core.distributions.categorical import Categorical, inverse_cdf
from harness.core.distributions.contract import Distribution, TokenRule
from harness.core.distributions.gaussian import Gaussian

__all__ = ["Categorical", "Distribution", "Gaussian", "TokenRule", "inverse_cdf"]

Categorical.wide = wide.Wide
