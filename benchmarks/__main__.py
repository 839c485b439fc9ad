"""python -m benchmarks [NAME...] prints a Markdown table. `slow` names the rows that take minutes each."""

import logging
import sys

from benchmarks import caches, coverage, estimates, exact, growth, models, rankings, sweeps, tuning

QUICK = [
    models.sampling, models.token_rules, models.scoring, caches.exact_cache, caches.dual_cache, exact.profiles,
    exact.divergences, exact.schedules, estimates.speed, estimates.accuracy, tuning.small_tuning, sweeps.commands,
    growth.tenfold,
]  # fmt: skip
SLOW = [rankings.rankings, coverage.coverage, tuning.fitted_antiberty, tuning.tuned_antiberty]


def main(names: list[str]) -> None:
    known = {group.__name__: [group] for group in (*QUICK, *SLOW)} | {"quick": QUICK, "slow": SLOW}
    if unknown := set(names) - set(known):
        sys.exit(f"Unknown benchmark {', '.join(unknown)}. Choices: {', '.join(known)}.")
    logging.getLogger("harness").setLevel(logging.ERROR)
    print("| Work | Measured | Baseline | Target | Met |\n|---|---|---|---|---|")
    for group in (group for name in names or ["quick"] for group in known[name]):
        for row in group():
            print(
                f"| {row.work} | {row.measured} | {row.baseline} | {row.target} | {'yes' if row.met else 'NO'} |",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:])
