"""Train planner=learned by the cross-entropy method, and print its weights.

python -m harness.plugins._train_learned
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

import harness

TARGETS = tuple({"name": name, "length": 16} for name in ("markov", "hmm", "mixture"))
PRICE = 0.15
"""Nats that one call is worth."""


def cost(weights: Sequence[float], targets: Sequence[Any], seed: int, samples: int) -> float:
    """kl_joint, which bounds kl, plus the price of the calls. One seed gives all weights the same sequences."""
    planner, estimator = {"name": "learned", "weights": list(weights)}, {"name": "monte_carlo", "replays": 1}
    results = (
        harness.evaluate(target, planner=planner, estimator=estimator, samples=samples, seed=seed, examples=0)
        for target in targets
    )
    return float(np.mean([result["kl_joint"].value + PRICE * result["calls"].value for result in results]))


def train(targets: Sequence[Any] = TARGETS, rounds: int = 12, population: int = 20, samples: int = 400) -> list[float]:
    generator = np.random.default_rng(0)
    mean, spread = np.zeros(5), np.full(5, 3.0)
    for seed in range(rounds):
        tried = mean + spread * generator.standard_normal((population, len(mean)))
        costs = [cost(weights, targets, seed, samples) for weights in tried]
        elite = tried[np.argsort(costs)[: max(2, population // 4)]]
        # Measured from the old mean, so that the search stays wide while it is still moving.
        mean, spread = elite.mean(0), np.sqrt(((elite - mean) ** 2).mean(0))
    return [round(float(weight), 2) for weight in mean]


if __name__ == "__main__":
    print(train())
