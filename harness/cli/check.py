"""`mdm-harness check`: a planner against its contract, a checkpoint against what it should do, or both."""

from collections.abc import Sequence
from typing import Any

from hydra.core.override_parser.types import Override

from harness import catalog
from harness.conformance.kit import run_checks
from harness.sweeps.console import EXIT_FAILED, say
from harness.sweeps.keys import split_config
from harness.sweeps.plan import Plan


def check(plan: Plan, overrides: list[Override]) -> int:
    keys = split_config({group: plan.value(group) for group in ("planner", "target")})[2]
    named, is_model, failed = {each.key_or_group for each in overrides}, "model" in keys["target"], 0
    if is_model:
        from harness.models.checks import check_checkpoint

        target = catalog.resolve("target", keys["target"])
        failed += _show(f"target={target.label()}", check_checkpoint(target, plan.value("device")))
    if not is_model or "planner" in named:
        planner = catalog.resolve("planner", keys["planner"])
        length = [keys["target"]["length"]] if "target.length" in named and not is_model else []
        failed += _show(f"planner={planner.label()}", run_checks(planner, *length))
    return EXIT_FAILED if failed else 0


def _show(what: str, outcomes: Sequence[Any]) -> int:
    for outcome in outcomes:
        status = outcome.status.upper() if outcome.status == "failed" else outcome.status
        say(f"{status:8} {outcome.claim}{': ' if outcome.detail else ''}{outcome.detail}")
    failed = sum(outcome.status == "failed" for outcome in outcomes)
    say(f"{what} {f'fails {failed} of {len(outcomes)} checks' if failed else 'conforms'}.")
    return failed
