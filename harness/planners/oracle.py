"""The best deterministic adaptive planner, by dynamic programming over partial states.

With W_k(state) the least expected -log p(x; z) still to come, given k steps,

    W_k(state) = min over z of  sum_{i in z} cross-entropy_i(state) + E[W_{k-1}(state with x_z revealed)].

All sets z are handled at once on an array with one more digit a position, which means "chosen now".
"""

import copy
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import HarnessError, Unavailable
from harness.core.cost import Meter
from harness.core.lattice import Lattice, digits
from harness.core.planner import Planner, Setting
from harness.core.registry import register
from harness.core.step import Step

ENTRY_LIMIT = 4**12
"""The largest (V+2)^N that is attempted."""


@dataclass(frozen=True)
class Solution:
    lattice: Lattice
    policies: list[np.ndarray]
    """For 1, 2, ... steps left: each state's choice, with one bit a position."""
    cost: np.ndarray
    """pi(state) W_K(state), by lattice code."""


@register("oracle")
class OraclePlanner(Planner):
    """The deterministic planner with the least kl in at most `steps` steps. For small exact targets."""

    takes = "steps"

    def prepare(self, sampler: Setting) -> Planner:
        if self.block_length is not None:
            raise HarnessError("planner=oracle chooses among all positions. Unset planner.block_length.")
        prepared = copy.copy(self)
        prepared._adopt(solve(sampler, sampler.steps))
        return prepared

    def _adopt(self, solution: Solution) -> None:
        self._solution = solution

    def select(self, step: Step) -> Tensor:
        lattice, policies = self._solution.lattice, self._solution.policies
        policy = torch.from_numpy(policies[max(len(policies) - 1 - step.index, 0)])
        tokens = step.tokens[:, : lattice.length]
        chosen = digits(policy[lattice.encode(tokens, tokens >= 0)].long(), 2, lattice.length).bool()
        return torch.nn.functional.pad(chosen, (0, step.masked.shape[1] - lattice.length))


def entries(sampler: Setting) -> int:
    """(V+2)^N, the size of the programme. Raises Unavailable if the target does not suit it."""
    target = sampler.denoiser.target
    space = target.space()
    if not (space.length and space.vocab_size and target.provides("conditionals") and target.provides("log_marginal")):
        raise Unavailable(f"the oracle needs a discrete target with known conditionals, not target={target.name}")
    if target.varies_given():
        raise Unavailable("the oracle needs the same given positions in every sequence")
    if (space.vocab_size + 2) ** space.length > ENTRY_LIMIT:
        raise Unavailable(
            f"the oracle needs {space.vocab_size + 2}^{space.length} entries, and its limit is 4^12; shorten the target"
        )
    return int((space.vocab_size + 2) ** space.length)


def solve(sampler: Setting, steps: int) -> Solution:
    entries(sampler)
    space = sampler.denoiser.target.space()
    assert space.length is not None and space.vocab_size is not None
    lattice = Lattice(space.length, space.vocab_size)
    probability, cross_entropy = _state_costs(sampler, lattice)
    shape = [lattice.vocab_size + 1] * lattice.length
    # The extra digit reads as "masked" for the costs of this step, and is summed over for those to come.
    as_masked = np.ix_(*[[*range(shape[0]), 0]] * lattice.length)
    step_cost = np.zeros([shape[0] + 1] * lattice.length)
    for axis in range(lattice.length):
        chosen = (slice(None),) * axis + (-1,)
        step_cost[chosen] += cross_entropy[:, axis].reshape(shape)[as_masked][chosen]
    policies = [_all_masked(lattice)]
    cost = cross_entropy.sum(1)
    for _ in range(min(steps, lattice.length) - 1):
        future = cost.reshape(shape)
        for axis in range(lattice.length):
            future = np.concatenate([future, np.delete(future, 0, axis).sum(axis, keepdims=True)], axis)
        cost, policy = _minimise(future + step_cost)
        policies.append(np.where(probability > 0, policy, policies[0]))
    return Solution(lattice, policies, cost)


def _state_costs(sampler: Setting, lattice: Lattice) -> tuple[np.ndarray, np.ndarray]:
    """pi(state), and pi(state) times the cross-entropy at each masked position."""
    target = sampler.denoiser.target
    probability = torch.zeros(lattice.size, dtype=torch.float64)
    costs = torch.zeros(lattice.size, lattice.length, dtype=torch.float64)
    for codes in torch.arange(lattice.size).split(2**12):
        state = lattice.decode(codes)
        probability[codes] = target.log_marginal(state.tokens, state.known).exp()
        codes = codes[(probability[codes] > 0) & state.masked.any(1)]
        if len(codes):
            state = lattice.decode(codes)
            with Meter(len(codes)).running():  # pi's own conditionals are no call to the model.
                true = target.conditionals(state, state.masked)
            cross_entropy = true.entropy() + true.kl(sampler.predict(state, state.masked).under(sampler.tokens))
            rows, positions = state.masked.nonzero(as_tuple=True)
            costs[codes[rows], positions] = probability[codes[rows]] * cross_entropy
    return probability.numpy(), costs.numpy()


def _all_masked(lattice: Lattice) -> np.ndarray:
    bits = np.zeros((), dtype=np.int16)
    for _ in range(lattice.length):
        bits = 2 * bits[..., None] + (np.arange(lattice.vocab_size + 1) == 0).astype(np.int16)
    return bits.reshape(-1)


def _minimise(total: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each masked position in turn, keep the cheaper of leaving it and choosing it."""
    bits = np.zeros(total.shape, dtype=np.int16)
    for axis in range(total.ndim):
        before = (slice(None),) * axis
        left, chosen = (*before, slice(0, 1)), (*before, slice(-1, None))
        # Choosing wins a tie, so that no step is wasted.
        better = (total[chosen] <= total[left] * (1 + 1e-13)) | (total[left] == math.inf)
        total[left] = np.where(better, total[chosen], total[left])
        bits[left] = np.where(better, bits[chosen] + (1 << (total.ndim - 1 - axis)), bits[left])
        total, bits = total[(*before, slice(-1))], bits[(*before, slice(-1))]
    return total.reshape(-1), bits.reshape(-1)
