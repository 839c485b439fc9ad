"""Every check of the paper, in the paper's order."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

from harness.common.errors import HarnessError
from harness.reproduce import (
    decomposition,
    gaussian,
    limits,
    optimal_sizes,
    profiles,
    random_order,
    worst_case,
)
from harness.reproduce.claims import Check
from harness.reproduce.figures import Plot

Group = Callable[[int], Iterator[Check | Plot]]
"""A seed -> checks, and the figures that go with them."""

GROUPS: tuple[Group, ...] = (
    decomposition.lemma_1,
    decomposition.proposition_2,
    worst_case.proposition_3,
    worst_case.lemma_4,
    profiles.lemma_5,
    profiles.lemma_6,
    profiles.lemma_6_sampled,
    random_order.theorem_7,
    profiles.lemma_8,
    random_order.proposition_9,
    random_order.fixed_orders,
    optimal_sizes.finite_problem,
    optimal_sizes.proposition_10,
    limits.theorem_12,
    limits.proposition_13,
    limits.theorem_15,
    gaussian.finite_gaussian,
    gaussian.gaussian_limit,
)


@dataclass(frozen=True)
class Reproduction:
    checks: list[Check]
    figures: dict[str, bytes]
    """PNG images by file name."""


def run_checks(seed: int = 0) -> Reproduction:
    """The seed picks the random tables and profiles, and the Monte Carlo draws."""
    if isinstance(seed, bool) or not isinstance(seed, int) or seed < 0:
        raise HarnessError(f"seed must be an integer of at least 0, not {seed!r}.")
    found = [item for group in GROUPS for item in group(seed)]
    return Reproduction(
        [item for item in found if isinstance(item, Check)],
        {item.filename: item.png() for item in found if isinstance(item, Plot)},
    )
