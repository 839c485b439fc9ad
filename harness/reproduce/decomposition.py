"""Lemma 1 and Proposition 2, by listing every run (x, z) of Algorithm 1 with its probability.

The unmasking loop only takes factorized steps, so Lemma 1's joint denoiser needs this second implementation.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from harness.core.state import State
from harness.core.step import Step
from harness.reproduce.claims import Check, compare
from harness.reproduce.laws import Law, random_table
from harness.run import Run
from harness.sampling.inputs import StepInputs
from harness.sampling.sampler import Sampler

_ROUTE = "every run (x, z) of Algorithm 1"
# With two steps, nothing would depend on the tokens: the first step sees none and the second takes the rest.
PLANNERS: dict[str, dict[str, Any]] = {
    "confidence": {"planner": "confidence", "steps": 3},
    "threshold": {"planner": {"name": "threshold", "tau": 0.47}},
    "noisy": {"planner": {"name": "confidence", "score_noise": 0.1}, "steps": 3},
}

StepLogProb = Callable[[Law, Sampler, Tensor, State, Tensor], np.ndarray]
"""(law, sampler, [R] which sequences, their states, [R, N] chosen) -> [R] log p(chosen tokens; known)."""


def joint_step(law: Law, sampler: Sampler, rows: Tensor, state: State, chosen: Tensor) -> np.ndarray:
    """A perfect denoiser, which draws all of a step's tokens together."""
    before, after = (mask.numpy() @ law.bits for mask in (state.known, state.known | chosen))
    return law.log_marginals[after, rows.numpy()] - law.log_marginals[before, rows.numpy()]


def factorized_step(law: Law, sampler: Sampler, rows: Tensor, state: State, chosen: Tensor) -> np.ndarray:
    terms = sampler.predict(state, chosen).log_prob(law.tokens[rows][chosen])
    return np.bincount(chosen.nonzero()[:, 0].numpy(), terms.numpy(), len(rows))


@dataclass(frozen=True)
class Runs:
    law: Law
    sequences: np.ndarray
    """Each run's x, as a row of `law.tokens`."""
    planner: np.ndarray
    """nu(z; x)."""
    denoiser: np.ndarray
    """p(x; z)."""

    @classmethod
    def of(cls, law: Law, config: dict[str, Any], step_log_prob: StepLogProb) -> "Runs":
        sampler = Run.of(config | {"target": law.target}).problem()[0].sampler
        parts = zip(*_finished_runs(law, sampler, step_log_prob), strict=True)
        sequences, log_planner, log_denoiser = map(np.concatenate, parts)
        return cls(law, sequences, np.exp(log_planner), np.exp(log_denoiser))

    def sampler_law(self) -> np.ndarray:
        """p_alg(x) = sum_z nu(z; x) p(x; z)."""
        return np.bincount(self.sequences, self.planner * self.denoiser)

    def tv(self) -> float:
        return float(np.abs(self.sampler_law() - self.law.probabilities).sum() / 2)

    def kl(self) -> float:
        return float(self.law.probabilities @ np.log(self.law.probabilities / self.sampler_law()))

    def joint_kl(self) -> float:
        """KL(pi(x) nu(z; x), p_alg(x, z))."""
        pi = self.law.probabilities[self.sequences]
        return float(pi * self.planner @ np.log(pi / self.denoiser))


def _finished_runs(
    law: Law, sampler: Sampler, step_log_prob: StepLogProb
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each step, the runs that end there: their sequences, log nu and log p."""
    rows, masked = torch.arange(len(law.tokens)), torch.ones_like(law.tokens, dtype=torch.bool)
    log_planner, log_denoiser = np.zeros((2, len(rows)))
    sizes, index = sampler.fixed_sizes(law.length), 0
    while len(rows):
        state = State.of(law.tokens[rows], masked)
        size = None if sizes is None else torch.full_like(rows, sizes[index])
        choices = sampler.planner.law(Step(StepInputs(sampler, state, index, size)))
        parents = choices.rows.numpy()
        rows, state = rows[choices.rows], state.rows(choices.rows)
        log_planner = log_planner[parents] + choices.log_prob.numpy()
        log_denoiser = log_denoiser[parents] + step_log_prob(law, sampler, rows, state, choices.chosen)
        masked = state.masked & ~choices.chosen
        going = masked.any(1).numpy()
        yield rows.numpy()[~going], log_planner[~going], log_denoiser[~going]
        rows, masked = rows[going], masked[going]
        log_planner, log_denoiser, index = log_planner[going], log_denoiser[going], index + 1


def lemma_1(seed: int) -> Iterator[Check]:
    law = random_table(seed)
    for name, config in PLANNERS.items():
        claim = f"tv = 0 with a joint denoiser: {name} planner"
        yield compare("Lemma 1", name, claim, Runs.of(law, config, joint_step).tv(), "=", 0.0, _ROUTE)


def proposition_2(seed: int) -> Iterator[Check]:
    law, runs, bound = random_table(seed), {}, {}
    for name, planner in PLANNERS.items():
        config = planner | {"denoiser": {"name": "tempered", "temperature": 1.5}}
        result = law.exact(**config)
        runs[name] = Runs.of(law, config, factorized_step)
        bound[name] = result["e_learn"].value + result["e_fact"].value

    def check(name: str, claim: str, measure: Callable[[Runs], float], relation: str, *cases: str) -> Check:
        measured, predicted = [measure(runs[case]) for case in cases], [bound[case] for case in cases]
        return compare("Proposition 2", name, claim, measured, relation, predicted, _ROUTE)

    yield check("bound", "kl <= e_learn + e_fact, random planner", Runs.kl, "<=", "noisy")
    yield check("attained", "equality for deterministic planners", Runs.kl, "=", "confidence", "threshold")
    yield check("joint", "the KL of (x, z) is e_learn + e_fact", Runs.joint_kl, "=", "noisy")
