"""`mdm-harness check`."""

from typing import Any

from hydra.core.override_parser.types import Override

from harness import catalog
from harness.conformance.kit import run_checks
from harness.sweeps.console import EXIT_FAILED, say
from harness.sweeps.keys import split_config
from harness.sweeps.plan import Plan


def check(plan: Plan, overrides: list[Override]) -> int:
    keys: Any = {group: plan.value(group) for group in ("planner", "target")}
    planner = catalog.resolve("planner", split_config(keys)[2]["planner"])
    named_length = any(override.key_or_group == "target.length" for override in overrides)
    outcomes = run_checks(planner, keys["target"]["length"]) if named_length else run_checks(planner)
    for outcome in outcomes:
        status = outcome.status.upper() if outcome.status == "failed" else outcome.status
        say(f"{status:8} {outcome.claim}{': ' if outcome.detail else ''}{outcome.detail}")
    failed = sum(outcome.status == "failed" for outcome in outcomes)
    say(f"planner={planner.label()} {f'fails {failed} of {len(outcomes)} checks' if failed else 'conforms'}.")
    return EXIT_FAILED if failed else 0
