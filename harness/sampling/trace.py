"""What a run of the loop leaves behind."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from harness.core.cost import COSTS
from harness.core.distributions import Distribution
from harness.core.state import State


@dataclass(frozen=True)
class Reveal:
    """One step's reveals, for an observer."""

    index: int
    rows: Tensor
    """[R] the rows of the batch that took part."""
    state: State
    """Those rows before the step."""
    chosen: Tensor
    """[R, N]."""
    owners: Tensor
    """[M] the row of the batch of each revealed position."""
    law: Distribution
    """What the M tokens were drawn from, or scored under."""
    tokens: Tensor


@dataclass(frozen=True)
class Trace:
    tokens: Tensor
    """[B, N] the finished sequences. A row that ended early has -1 at the positions that it left."""
    order: Tensor
    """[B, N] the step, from 0, that last wrote each position; -1 if given, padding or left."""
    log_probs: Tensor
    """[B, K] the log probability of each step's tokens. In Algorithm 1 a row sums to log p(x; z).

    Replaying a rule that ranks its draws, it sums to the log of an unbiased estimate of p_alg(x).
    """
    sizes: Tensor
    """[B, K] masked positions revealed."""
    calls: Tensor
    """[B] states that the denoiser evaluated. Costs are whole numbers, unless rows share work of unknown owner."""
    rounds: Tensor
    tokens_processed: Tensor
    seconds: Tensor
    """[B] the row's share of each step's wall time."""
    removed_mass: Tensor | None
    """[B] probability that the model put on ruled-out ids, summed over the revealed positions."""

    def costs(self) -> dict[str, np.ndarray]:
        """[B] each. `seconds` differs between reruns, so it belongs in a result's `timing`."""
        return {name: getattr(self, name).numpy() for name in (*COSTS, "seconds")}
