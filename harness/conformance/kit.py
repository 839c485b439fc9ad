"""Checks that a planner keeps its contract, and that its declared traits are true."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from harness import catalog
from harness.common.errors import HarnessError, PlannerFault, Unavailable, describe
from harness.conformance.laws import Failed, compare_draw_scores, compare_with_law, inputs_of, require, signature
from harness.conformance.network import RandomNetwork
from harness.conformance.rig import Bench, Rig, probe_target, same
from harness.core.move import Move
from harness.core.planner import Planner, ScorePlanner
from harness.core.step import Step
from harness.core.target import Request, Target
from harness.denoisers.exact import ExactDenoiser
from harness.sampling.sampler import Sampler
from harness.sampling.stateless import copied
from harness.schedules.curves import UniformSchedule
from harness.schedules.given import ExplicitSchedule
from harness.targets.table import TableTarget

_ROWS = 24
_LENGTH, _STEPS = 6, 4


@dataclass(frozen=True)
class Outcome:
    name: str
    claim: str
    status: str
    """passed, failed or skipped."""
    detail: str = ""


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
    kit = _Kit(planner, length)
    applies = {"draws": planner.ranks_draws(), "replay": planner.outside_algorithm() is None}
    applies["law"] = planner.is_random() or type(planner).law is not Planner.law
    checks = {name: check for name, check in CHECKS.items() if applies.get(name, True)}
    try:
        kit.rig().run()
    except Exception as error:
        # Nothing else can be judged until the planner gets through a plain run.
        broken = error.rule if isinstance(error, PlannerFault) else "finishes"
        return [Outcome(broken, CHECKS[broken][0], "failed", f"{describe(error)} The other checks wait for this.")]
    return [Outcome(name, claim, *_attempt(kit, check)) for name, (claim, check) in checks.items()]


def _attempt(kit: "_Kit", check: Callable[["_Kit"], str | None]) -> tuple[str, str]:
    try:
        skipped = check(kit)
    except (Failed, PlannerFault) as failure:
        return "failed", str(failure)
    except HarnessError as refusal:
        return "skipped", f"refused with a message: {refusal}"
    except Exception as error:
        return "failed", describe(error)
    return ("skipped", skipped) if skipped else ("passed", "")


class _Kit:
    def __init__(self, planner: Planner, length: int) -> None:
        self.planner, self.length = planner, length

    def rig(self, target: Target | None = None, steps: int = _STEPS, network: bool = False) -> Rig:
        target = target or probe_target(self.length)
        length, own = target.space().length or 0, self.planner.own_sizes()
        schedule = UniformSchedule() if own is None else ExplicitSchedule(sizes=own)
        steps = max(steps, -(-length // (self.planner.block_length or length)))
        denoiser = RandomNetwork() if network or "hidden" in self.planner.sees else ExactDenoiser()
        sampler = Sampler(Bench().around(denoiser.bind(target)), copied(self.planner), schedule, steps).prepared()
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

        def watcher(step: Step) -> Tensor | Move:
            inputs = inputs_of(step)
            visible = [inputs.state.tokens, inputs.state.masked, inputs.state.generate, step.candidates]
            visible += [] if inputs.size is None else [inputs.size]
            visible += [step.drawn] if rig.planner.reads == "drawn" else []
            visible += [] if rig.planner.reads == "nothing" else [vars(step.prediction.distribution)["logits"]]
            before = [tensor.clone() for tensor in visible]
            chosen = rig.planner.select(step)
            require(all(map(torch.equal, visible, before)), "it edits the state, the sizes or the predictions in place")
            return chosen

        rig.watched(watcher).run()

    def seeded(self) -> None:
        rig = self.rig()
        first, _, again = rig.run(1), rig.run(2), rig.run(1)
        require(
            same(first, again), "two runs with one seed differ: draw with step.uniform(), and keep state in step.memory"
        )

    def independent(self) -> None:
        _compare_with_smaller_batches(self.rig(), "a row's result depends on the other rows of its batch")

    def prompts(self) -> None:
        rig = self.rig().staggered()
        require(same(rig.run(), rig.padded(3).run()), "padding changes its choices")

    def memory(self) -> None:
        remedy = "Keep each row's state in step.memory, and declare remembers = True"
        rig = self.rig().staggered()
        try:
            _compare_with_smaller_batches(rig, f"a row's result changes when other rows finish. {remedy}")
        except (RuntimeError, IndexError) as error:
            raise Failed(f"it fails as rows finish, with {describe(error)}. {remedy}") from None

    def counted(self) -> None:
        rig = self.rig().staggered()
        bench = rig.sampler.denoiser
        assert isinstance(bench, Bench)
        bench.states_seen = 0
        calls = round(float(rig.run().calls.sum()))
        require(
            calls >= bench.states_seen,
            f"the denoiser saw {bench.states_seen} states, but {calls} were counted. Ask it through step.probe",
        )

    def replay(self) -> None:
        rig = self.rig()
        sampled = rig.run()
        replayed = replace(rig, sequences=replace(rig.sequences, tokens=sampled.tokens)).run(forced=True)
        require(same(sampled, replayed), "replayed on its own samples, it takes other steps than it did")

    def draws(self) -> None:
        rig = self.rig()

        def watcher(step: Step) -> Tensor | Move:
            compare_draw_scores(rig.planner, step)
            return rig.planner.select(step)

        rig.watched(watcher).run()

    def network(self) -> None:
        rig = self.rig(network=True).staggered()
        require(same(rig.run(), rig.padded(3).run()), "on a network, padding changes its choices")

    def single(self) -> None:
        self.rig(probe_target(1), 1).run()

    def traits(self) -> None:
        rig, varies = self.rig(), []

        def watcher(step: Step) -> Tensor | Move:
            inputs = inputs_of(step)
            assert inputs.noise is not None
            memory, chosen = dict(inputs.memory), rig.planner.select(step)
            other = replace(
                inputs,
                noise=inputs.noise.stream("again"),
                recall=None if inputs.index == 0 else inputs.recall,
                memory=memory,
            )
            varies.append(signature(chosen) != signature(rig.planner.select(Step(other))))
            require(
                rig.planner.is_random() or not varies[-1],
                "it is declared deterministic, but chose differently in the same state",
            )
            return chosen

        rig.watched(watcher).run()
        require(
            any(varies) or not rig.planner.is_random() or not rig.planner.random,
            "it declares random = True, but its choices never vary",
        )
        if rig.planner.reads == "nothing":
            other = self.rig(probe_target(self.length, 1))
            require(
                torch.equal(rig.run().order, other.run().order),
                'it declares reads = "nothing", but its choices depend on the target',
            )
        if isinstance(rig.planner, ScorePlanner) and rig.planner.fixed_scores:
            self._scores_are_fixed(rig, rig.planner)

    def _scores_are_fixed(self, rig: Rig, planner: ScorePlanner) -> None:
        moving = copy.copy(planner)
        vars(moving)["fixed_scores"] = False
        if not planner.is_random():
            require(
                same(rig.run(), replace(rig, sampler=replace(rig.sampler, planner=moving)).run()),
                "it declares fixed_scores, but its scores change between steps",
            )

    def law(self) -> str | None:
        rig = self.rig()
        planner = rig.planner

        def watcher(step: Step) -> Tensor | Move:
            if step.index < (1 if getattr(planner, "fixed_scores", False) else 3):
                compare_with_law(planner, step)
            return planner.select(step)

        try:
            rig.watched(watcher).run()
        except Unavailable:
            return "it has no law(), so it is evaluated by Monte Carlo only"
        return None


def _compare_with_smaller_batches(rig: Rig, failure: str) -> None:
    together = rig.run()
    for start, stop in pairwise((0, 1, 2, 4, 8, _ROWS)):
        require(same(together, rig.rows(list(range(start, stop))).run(), slice(start, stop)), failure)


CHECKS: dict[str, tuple[str, Callable[[_Kit], str | None]]] = {
    "legal": ("picks only masked positions, in a boolean mask", _Kit.legal),
    "finishes": ("finishes, on flat predictions and any budget too", _Kit.finishes),
    "unchanged": ("leaves the state unchanged", _Kit.unchanged),
    "seeded": ("obeys the seed", _Kit.seeded),
    "independent": ("treats rows independently", _Kit.independent),
    "prompts": ("copes with prompts, infilling and padding", _Kit.prompts),
    "memory": ("keeps each row's state in line as rows finish", _Kit.memory),
    "counted": ("has every call to the denoiser counted", _Kit.counted),
    "replay": ("takes the same steps when replayed on its own samples", _Kit.replay),
    "draws": ("scores each draw by itself, as its likelihood assumes", _Kit.draws),
    "network": ("runs on a small network", _Kit.network),
    "single": ("copes with length 1", _Kit.single),
    "traits": ("has the traits that it declares", _Kit.traits),
    "law": ("chooses as its law() says", _Kit.law),
}
