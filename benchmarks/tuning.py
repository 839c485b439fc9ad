"""What fitted sizes and `tune` gain. The AntiBERTy rows are slow, and read a file of heavy chains named by CHAINS."""

import os
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from typing import Any

import harness
from benchmarks.measure import Row
from harness.compare.differences import difference
from harness.compare.objective import objective
from harness.core.registry import REGISTRY
from harness.results.quantity import Quantity

_STEPS, _HELD_OUT = 8, 192
_TRIAL_SAVINGS = {"confidence": 24.3, "halton": 17.5}
_FITTING = {"samples": 16, "levels": 26}
_GRID_PLANNERS = ("random", "halton", "confidence")
_GRID_TEMPERATURES = (1.0, 1.25, 1.5)


def small_tuning() -> Iterator[Row]:
    harness.load_plugins()
    for name in ("hmm", "mixture"):
        target, shipped = {"name": name, "length": 10}, {}
        tuned = harness.tune(target, steps=3).result
        for entry in REGISTRY.entries("planner"):
            with suppress(harness.HarnessError):
                result = harness.evaluate(target, planner=entry.name, steps=3, match_steps=True, examples=0)
                if result["calls"].value <= 3 + 1e-9:
                    shipped[entry.name] = result
        oracle = shipped.pop("oracle")["kl"].value
        best = min(shipped, key=lambda planner: objective(shipped[planner]).loss)
        kl = tuned["kl"].value
        yield Row(
            f"`tune` on {name}, N=10, K=3",
            f"kl {kl:.4f}, regret {kl - oracle:+.4f}: {tuned.details['tuning']['winner']}",
            f"{objective(shipped[best]).value:.4f}, {best}; oracle {oracle:.4f}",
            "not clearly worse than any shipped planner",
            all(difference(tuned, other).sign <= 0 for other in shipped.values()),
        )


def fitted_antiberty() -> Iterator[Row]:
    if (target := _antiberty()) is None:
        return
    for planner in ("confidence", "halton", "sampled_confidence"):
        uniform = _evaluate(target, planner=planner, samples=_HELD_OUT)
        fitted = _evaluate(target, planner=planner, samples=_HELD_OUT, schedule="fitted", profile=_FITTING)
        saving, trial = Quantity.mean(uniform.per_sample["nll"] - fitted.per_sample["nll"]), _TRIAL_SAVINGS.get(planner)
        yield Row(
            f"schedule=fitted on AntiBERTy, {planner}, K={_STEPS}, from 16 chains",
            f"nll {fitted['nll'].value:.1f}, saving {saving.value:.1f} ± {saving.stderr:.1f}",
            f"{uniform['nll'].value:.1f}, uniform sizes",
            f"{trial}" if trial else "clearly above 0",
            saving.value >= trial if trial else saving.interval()[0] > 0,
        )


def tuned_antiberty() -> Iterator[Row]:
    if (target := _antiberty()) is None:
        return
    tuned = harness.tune(target, planner="confidence", steps=_STEPS).result
    found, nll = tuned.details["tuning"], objective(tuned).value
    before = found["baselines"][0]["value"]["value"]
    work = f"`tune` on AntiBERTy, K={_STEPS}"
    yield Row(f"{work}: calls", f"{found['calls']:,}, report included", "", "10,000", found["calls"] <= 10_000)
    yield Row(
        f"{work}: held-out nll",
        f"{nll:.1f}, {1 - nll / before:.0%} less: {found['winner']}",
        f"{before:.1f}, confidence with uniform sizes",
        "25% less",
        nll <= 0.75 * before,
    )
    yield against_grid(target, tuned)


def against_grid(target: harness.Target, tuned: harness.Result) -> Row:
    """The grid is scored on the first 32 of the held-out chains, and its best is chosen there, which flatters it."""
    grid = {}
    for planner in _GRID_PLANNERS:
        fitted = _evaluate(target, planner=planner, schedule="fitted", profile=_FITTING).details["sizes_by_length"]
        lengths = sorted(fitted, key=int)
        schedules = {"uniform": "uniform", "fitted": {"name": "fitted", "sizes": fitted[lengths[len(lengths) // 2]]}}
        for (name, schedule), temperature in product(schedules.items(), _GRID_TEMPERATURES):
            result = _evaluate(target, planner=planner, schedule=schedule, tokens={"temperature": temperature})
            grid[f"{planner}, {name} sizes, temperature {temperature}"] = result
    best = min(grid, key=lambda label: objective(grid[label]).loss)
    gap = difference(tuned, grid[best])
    assert gap.amount is not None
    return Row(
        f"`tune` on AntiBERTy, K={_STEPS}: nll less the best of a grid of {len(grid)}",
        f"{gap.amount.value:+.1f} ± {gap.amount.stderr:.1f}",
        f"{objective(grid[best]).value:.1f}: {best}",
        "not clearly above",
        gap.lean <= 0,
    )


def _antiberty() -> harness.Target | None:
    if not (chains := os.environ.get("CHAINS")):
        print("| Skipped: set CHAINS to a file of at least 250 antibody heavy chains | | | | |")
        return None
    return harness.make("target", "antiberty", data=chains)


def _evaluate(target: harness.Target, samples: int = 32, **config: Any) -> harness.Result:
    return harness.evaluate(target, steps=_STEPS, samples=samples, examples=0, **config)
