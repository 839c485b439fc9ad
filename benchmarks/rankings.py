"""Monte Carlo rankings at default settings, set against exact kl. Seeded, so every machine finds the same."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from itertools import combinations, product
from typing import Any

import numpy as np

import harness
from benchmarks.measure import Row
from harness.compare.ranking import Ranking, rank
from harness.core.target import Pool, Request, Space
from harness.estimators.exact.support import support_batches
from harness.estimators.monte_carlo.replays import averaged_nll, replay_log_probs
from harness.results.record import RunRecord
from harness.results.true_error import true_error
from harness.run import Run

Config = dict[str, Any]
_SAMPLERS: dict[str, Config] = {
    "random": {"planner": "random"},
    "binomial": {"planner": "random", "schedule": "binomial"},
    **{name: {"planner": name} for name in ("halton", "left_to_right", "confidence", "sampled_confidence")},
}
_TARGETS: list[Config] = [
    {"name": "markov", "length": 10},
    {"name": "markov", "length": 8, "stay": 0.99},
    {"name": "markov", "length": 6, "vocab_size": 3, "stay": 0.7},
    {"name": "hmm", "length": 8},
    {"name": "hmm", "length": 10, "states": 3, "noise": 0.05},
    {"name": "mixture", "length": 8},
    {"name": "mixture", "length": 10, "seed": 1},
    {"name": "blocks", "length": 8, "block_size": 2},
    {"name": "permutation", "length": 5},
]
_STEPS = (2, 3, 4)
_TIE = 1e-9


class _Draws(harness.Target):
    """A toy target's sequences with its law hidden, as real data's is."""

    def of(self, source: harness.Target) -> "_Draws":
        self.source = source
        return self

    def space(self) -> Space:
        return self.source.space()

    def sequences(self, request: Request) -> Pool:
        return self.source.sequences(request)


class _Conditionals(harness.Denoiser):
    def predict(self, state: Any, where: Any) -> Any:
        assert isinstance(self.target, _Draws)
        return self.target.source.conditionals(state, where)


def rankings() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        known = sum((_judge(case, seed) for seed, case in enumerate(_cases(folder))), Counter[str]())
    cases = [{"target": target, "steps": steps} for target, steps in zip(_TARGETS, 3 * _STEPS[::-1], strict=True)]
    hidden = sum((_judge(case, seed, hide=True) for seed, case in enumerate(cases, 100)), Counter[str]())
    for name, counts in (("pi known", known), ("pi hidden", hidden)):
        yield from _ranking_rows(f"{counts['cases']} cases, {name}", counts)
    yield from _likelihood_rows()


def _cases(folder: str) -> Iterator[Config]:
    for target, steps in product(_TARGETS, _STEPS):
        yield {"target": target, "steps": steps}
    for (target, temperature), steps in product(((_TARGETS[3], 0.7), (_TARGETS[5], 1.5)), _STEPS):
        yield {"target": target, "steps": steps, "denoiser": {"name": "tempered", "temperature": temperature}}
    for number, target in enumerate(({"name": "markov", "length": 8}, _TARGETS[3], _TARGETS[5])):
        options = {
            "path": f"{folder}/{number}",
            "updates": 150,
            "width": 16,
            "layers": 1,
            "heads": 2,
            "measurements": 1,
        }
        path = str(harness.train(target, train=options | {"learning_rate": 0.02}))
        for steps in _STEPS:
            yield {"target": target, "steps": steps, "denoiser": {"name": "checkpoint", "path": path}}


def _judge(case: Config, seed: int, hide: bool = False) -> Counter[str]:
    """The counts of one ranking of all samplers."""
    counts, truth, records = Counter(cases=1), {}, []
    hidden = {"target": _Draws().of(Run.of(case).target), "denoiser": _Conditionals()}
    for name, sampler in _SAMPLERS.items():
        config = case | sampler | {"examples": 0}
        exact = harness.evaluate(estimator="exact", **config)
        truth[name] = exact["kl"].value + hide * exact["entropy"].value
        result = harness.evaluate(estimator="monte_carlo", seed=seed, **config | (hidden if hide else {}))
        error = true_error(result)
        assert error is not None
        low, high = error.interval()
        counts.update(runs=1, covered=low - _TIE <= truth[name] <= high + _TIE)
        records.append(RunRecord(name, result))
    (ranking,) = rank(records)
    return counts + _verdicts(ranking, truth)


def _verdicts(ranking: Ranking, truth: dict[str, float]) -> Counter[str]:
    counts, true = Counter[str](), {row.entry: truth[row.entry.records[0].name] for row in ranking.rows}
    for upper, lower in combinations(true, 2):
        gap, sign = true[lower] - true[upper], ranking.compare(lower, upper).sign
        counts.update(pairs=1, clear=sign != 0, wrong=sign != 0 and sign * gap <= _TIE, misordered=gap < -_TIE)
    best, first = min(true.values()), [row.entry for row in ranking.rows if row.rank == 1]
    counts.update(first=len(first), found=any(true[entry] <= best + _TIE for entry in first))
    counts.update(top=true[ranking.rows[0].entry] <= best + _TIE)
    return counts


def _ranking_rows(scope: str, counts: Counter[str]) -> Iterator[Row]:
    def share(part: str, whole: str) -> str:
        return f"{counts[part]} of {counts[whole]}"

    yield Row(
        f"Clear verdicts in the wrong direction: {scope}",
        f"{share('wrong', 'pairs')} pairs; {counts['clear']} are clear, and {counts['misordered']} misordered",
        "exact kl",
        "under 1%",
        counts["wrong"] < 0.01 * counts["pairs"],
    )
    yield Row(
        f"The true winner is in the first rank: {scope}",
        f"{share('found', 'cases')}; that rank holds {counts['first'] / counts['cases']:.1f} of {len(_SAMPLERS)} runs, "
        f"and the top row wins in {counts['top']}",
        "exact kl",
        "95%",
        counts["found"] >= 0.95 * counts["cases"],
    )
    covered = counts["covered"] >= 0.92 * counts["runs"]
    yield Row(f"Intervals that hold the true error: {scope}", share("covered", "runs"), "exact kl", "92%", covered)


def _likelihood_rows() -> Iterator[Row]:
    """The bound is summed over every sequence, so that only the replays are random."""
    excess = {}
    for name, steps in product(("markov", "hmm", "mixture"), (2, 4, 8)):
        config = {"target": {"name": name, "length": 8}, "planner": "sampled_confidence", "steps": steps, "examples": 0}
        count = harness.evaluate(estimator="monte_carlo", **config).details["replays"]["count"]
        problem = Run.of(config).problem()[0]
        ((sequences, log_pi),) = support_batches(problem)
        repeats = replay_log_probs(problem, sequences, range(8 * count)).reshape(8, count, -1)
        bound = np.mean([np.exp(log_pi) @ (log_pi + averaged_nll(each)) for each in repeats])
        excess[f"{name}, K={steps}"] = bound / harness.evaluate(estimator="exact", **config)["kl"].value - 1
    worst = max(excess, key=excess.__getitem__)
    yield Row(
        f"The bound on sampled_confidence's kl at N=8, in {len(excess)} cases",
        f"+{np.median(list(excess.values())):.1%} at the median, +{excess[worst]:.1%} at most ({worst})",
        "exact kl",
        "+5%",
        bool(excess[worst] <= 0.05),
    )
