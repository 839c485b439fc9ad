"""Checks that a planner keeps its contract, and that its declared traits are true."""

import copy
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from harness import catalog
from harness.common.errors import HarnessError, PlannerFault, Unavailable, describe
from harness.conformance.rig import Rig, probe_target, same
from harness.core.planner import Planner, ScorePlanner
from harness.core.step import Step
from harness.core.target import Request, Target
from harness.denoisers.exact import ExactDenoiser
from harness.sampling.inputs import StepInputs
from harness.sampling.noise import Noise
from harness.sampling.sampler import Sampler
from harness.schedules.curves import UniformSchedule
from harness.schedules.given import ExplicitSchedule
from harness.targets.table import TableTarget

_ROWS = 24
_DRAWS = 4000
_LENGTH, _STEPS = 6, 4


@dataclass(frozen=True)
class Outcome:
    name: str
    claim: str
    status: str
    """passed, failed or skipped."""
    detail: str = ""


class _Failed(Exception):
    pass


def check_planner(planner: Any, *, length: int = _LENGTH) -> None:
    """Raise AssertionError, naming each broken rule, unless `planner` conforms. For use in pytest.

    `planner` is a name, a dict, a class or an object. `length` is for a planner that fits one length only.
    """
    failed = [
        outcome for outcome in run_checks(catalog.resolve("planner", planner), length) if outcome.status == "failed"
    ]
    if failed:
        raise AssertionError("\n".join(f"{outcome.name}: {outcome.detail}" for outcome in failed))


def run_checks(planner: Planner, length: int = _LENGTH) -> list[Outcome]:
    if not 2 <= length <= 10:
        raise HarnessError(f"Planners are checked at a length from 2 to 10, not {length}.")
    kit, found = _Kit(planner, length), {}
    try:
        kit.rig().run()
    except Exception as error:
        # Nothing else can be judged until the planner gets through a plain run.
        broken = error.rule if isinstance(error, PlannerFault) else "finishes"
        found = {
            name: ("failed", describe(error)) if name == broken else ("skipped", "a plain run fails") for name in CHECKS
        }
    return [Outcome(name, claim, *(found.get(name) or _attempt(kit, check))) for name, (claim, check) in CHECKS.items()]


def _attempt(kit: "_Kit", check: Callable[["_Kit"], str | None]) -> tuple[str, str]:
    try:
        skipped = check(kit)
    except (_Failed, PlannerFault) as failure:
        return "failed", str(failure)
    except HarnessError as refusal:
        return "skipped", f"refused with a message: {refusal}"
    except Exception as error:
        return "failed", describe(error)
    return ("skipped", skipped) if skipped else ("passed", "")


def _require(condition: bool, failure: str) -> None:
    if not condition:
        raise _Failed(failure)


class _Kit:
    def __init__(self, planner: Planner, length: int) -> None:
        self.planner, self.length = planner, length

    def rig(self, target: Target | None = None, steps: int = _STEPS) -> Rig:
        target = target or probe_target(self.length)
        length, own = target.space().length or 0, self.planner.own_sizes()
        schedule = UniformSchedule() if own is None else ExplicitSchedule(sizes=own)
        steps = max(steps, -(-length // (self.planner.block_length or length)))
        sampler = Sampler(ExactDenoiser().bind(target), self.planner, schedule, steps).prepared()
        return Rig(sampler, target.sequences(Request(_ROWS, 0)).batch(0, _ROWS))

    def legal(self) -> None:
        for seed in range(1, 5):
            self.rig(probe_target(self.length, seed)).run(seed)

    def finishes(self) -> None:
        # On a flat table no threshold is ever met, and every score is a tie.
        flat = TableTarget(weights=np.ones([3] * self.length))
        for steps in (1, 2, self.length, self.length + 3):
            self.rig(flat, steps).run()

    def unchanged(self) -> None:
        rig = self.rig()

        def watcher(step: Step) -> Tensor:
            inputs = step._inputs
            visible = [inputs.state.tokens, inputs.state.masked, inputs.state.generate, step.candidates]
            visible += [] if inputs.size is None else [inputs.size]
            visible += [step.drawn] if rig.planner.reads == "drawn" else []
            visible += [] if rig.planner.reads == "nothing" else [vars(step.prediction.distribution)["logits"]]
            before = [tensor.clone() for tensor in visible]
            chosen = rig.planner.select(step)
            _require(
                all(map(torch.equal, visible, before)), "it edits the state, the sizes or the predictions in place"
            )
            return chosen

        rig.watched(watcher).run()

    def seeded(self) -> None:
        rig = self.rig()
        first, _, again = rig.run(1), rig.run(2), rig.run(1)
        _require(
            same(first, again), "two runs with one seed differ: draw with step.uniform(), and keep no state on self"
        )

    def independent(self) -> None:
        rig = self.rig()
        together = rig.run()
        for row in range(_ROWS):
            _require(
                same(together, rig.rows([row]).run(), slice(row, row + 1)),
                "a row's result depends on the other rows of its batch",
            )

    def prompts(self) -> None:
        rig = self.rig()
        generate = Noise(0, rig.sequences.ids).uniform(self.length) < 0.6
        generate[range(_ROWS), torch.arange(_ROWS) % self.length] = True
        rig = replace(rig, sequences=replace(rig.sequences, generate=generate))
        trace = rig.run()
        _require(same(trace, rig.padded(3).run()), "padding changes its choices")

    def single(self) -> None:
        self.rig(probe_target(1), 1).run()

    def traits(self) -> None:
        rig, varies = self.rig(), []

        def watcher(step: Step) -> Tensor:
            chosen, inputs = rig.planner.select(step), step._inputs
            assert inputs.noise is not None
            other = replace(
                inputs, noise=inputs.noise.stream("again"), recall=None if inputs.index == 0 else inputs.recall
            )
            varies.append(not torch.equal(chosen, rig.planner.select(Step(other))))
            _require(
                rig.planner.is_random() or not varies[-1],
                "it is declared deterministic, but chose differently in the same state",
            )
            return chosen

        rig.watched(watcher).run()
        _require(
            any(varies) or not rig.planner.is_random() or not rig.planner.random,
            "it declares random = True, but its choices never vary",
        )
        if rig.planner.reads == "nothing":
            other = self.rig(probe_target(self.length, 1))
            _require(
                torch.equal(rig.run().order, other.run().order),
                'it declares reads = "nothing", but its choices depend on the target',
            )
        if isinstance(rig.planner, ScorePlanner) and rig.planner.fixed_scores:
            self._scores_are_fixed(rig, rig.planner)

    def _scores_are_fixed(self, rig: Rig, planner: ScorePlanner) -> None:
        moving = copy.copy(planner)
        vars(moving)["fixed_scores"] = False
        if not planner.is_random():
            _require(
                same(rig.run(), replace(rig, sampler=replace(rig.sampler, planner=moving)).run()),
                "it declares fixed_scores, but its scores change between steps",
            )

    def law(self) -> str | None:
        rig = self.rig()
        planner = rig.planner

        def watcher(step: Step) -> Tensor:
            chosen = planner.select(step)
            if step.index < (1 if getattr(planner, "fixed_scores", False) else 3):
                _compare_with_law(planner, step._inputs)
            return chosen

        try:
            rig.watched(watcher).run()
        except Unavailable:
            return "it has no law(), so it is evaluated by Monte Carlo only"
        return None


def _compare_with_law(planner: Planner, inputs: StepInputs) -> None:
    """In the first row's state, the frequencies of `select` against the probabilities of `law`."""

    def repeated(count: int, noise: Noise | None) -> Step:
        rows = torch.zeros(count, dtype=torch.long)
        size, drawn = (None if part is None else part[rows] for part in (inputs.size, inputs.drawn))
        history = tuple(past.rows(rows) for past in inputs.history)
        return Step(
            StepInputs(inputs.sampler, inputs.state.rows(rows), inputs.index, size, noise, history, drawn=drawn)
        )

    choices = planner.law(repeated(1, None))
    expected: dict[bytes, float] = {}
    for mask, log_prob in zip(choices.chosen.numpy(), choices.log_prob.tolist(), strict=True):
        expected[mask.tobytes()] = expected.get(mask.tobytes(), 0.0) + _DRAWS * np.exp(log_prob)
    seen = Counter(mask.tobytes() for mask in planner.select(repeated(_DRAWS, Noise(0, np.arange(_DRAWS)))).numpy())
    for mask in expected.keys() | seen.keys():
        mean = expected.get(mask, 0.0)
        _require(
            mean > 0 and abs(seen[mask] - mean) <= 5 * np.sqrt(mean) + 3,
            "law() does not give the frequencies of select()",
        )


CHECKS: dict[str, tuple[str, Callable[[_Kit], str | None]]] = {
    "legal": ("picks only masked positions, in a boolean mask", _Kit.legal),
    "finishes": ("finishes, on flat predictions and any budget too", _Kit.finishes),
    "unchanged": ("leaves the state unchanged", _Kit.unchanged),
    "seeded": ("obeys the seed", _Kit.seeded),
    "independent": ("treats rows independently", _Kit.independent),
    "prompts": ("copes with prompts, infilling and padding", _Kit.prompts),
    "single": ("copes with length 1", _Kit.single),
    "traits": ("has the traits that it declares", _Kit.traits),
    "law": ("chooses as its law() says", _Kit.law),
}
