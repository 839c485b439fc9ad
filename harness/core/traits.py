"""What a planner declares about itself. The traits decide which estimators and theorems apply."""

from typing import ClassVar, Literal

from harness.common.errors import HarnessError, PlannerFault
from harness.core.component import Component, option

INTERNALS = ("attention", "hidden")
_VALUES = {"reads": ("nothing", "predictions", "drawn"), "takes": ("nothing", "steps", "size_hint", "sizes")}


class Traits(Component):
    group = "planner"
    reads: ClassVar[Literal["nothing", "predictions", "drawn"]] = "predictions"
    """Nothing but the masks; also revealed tokens and predictions; or also freshly drawn tokens."""
    takes: ClassVar[Literal["nothing", "steps", "size_hint", "sizes"]] = "nothing"
    """It sets its own pace; finishes within `step.steps`; may consult `step.size`; or obeys `step.size`."""
    random: ClassVar[bool] = False
    """Whether it calls `step.uniform()`, `step.gumbel()` or `step.draw()`."""
    history: ClassVar[int] = 0
    """How many earlier predictions it reads."""
    remembers: ClassVar[bool] = False
    """Whether it keeps tensors in `step.memory`."""
    probes: ClassVar[bool] = False
    """Whether it asks the denoiser about other states."""
    sees: ClassVar[tuple[Literal["attention", "hidden", "revealed"], ...]] = ()
    """What else it reads from each pass: attention, hidden states, or predictions at revealed and given positions."""
    reshapes: ClassVar[bool] = False
    """Whether it hands over a law of its own for the loop to draw from."""
    chooses_tokens: ClassVar[bool] = False
    """Whether it says which tokens are written."""
    overwrites: ClassVar[bool] = False
    """Whether it may replace a revealed token."""
    remasks: ClassVar[bool] = False
    """Whether it may mask a revealed position again."""
    knob: ClassVar[tuple[str, float, float] | None] = None
    """(option, its slowest value, its fastest value): what `match_steps=true` tunes."""

    block_length: int | None = option(None, "finish blocks of this length from left to right", at_least=1)

    def is_random(self) -> bool:
        return self.random

    def is_self_paced(self) -> bool:
        return self.takes in ("nothing", "size_hint")

    def revises(self) -> bool:
        return self.remasks or self.overwrites

    def lingers(self) -> bool:
        """Whether a full block stays open until a step changes nothing in it."""
        return self.overwrites and self.is_self_paced()

    def internals(self) -> tuple[str, ...]:
        return tuple(name for name in INTERNALS if name in self.sees)

    def outside_algorithm(self) -> str | None:
        """Why this is not a planner of the paper's Algorithm 1, if it is not."""
        for applies, deed in (
            (self.remasks, "remasks tokens"),
            (self.overwrites, "overwrites tokens"),
            (self.reads == "drawn", "looks at freshly drawn tokens"),
            (self.chooses_tokens, "chooses its own tokens"),
        ):
            if applies:
                return f"planner={self.name} {deed}, which is outside Algorithm 1"
        return None

    def require(self, declared: bool, what: str, trait: str) -> None:
        if not declared:
            raise PlannerFault(self.name, "traits", f"uses {what} without declaring it. Add `{trait}` to its class.")

    def check_traits(self) -> None:
        for trait, values in _VALUES.items():
            if getattr(self, trait) not in values:
                raise HarnessError(f"planner={self.name}: `{trait}` must be one of {', '.join(values)}.")
        if not set(self.sees) <= {*INTERNALS, "revealed"}:
            raise HarnessError(
                f'planner={self.name}: `sees` must be a tuple of "attention", "hidden" or "revealed", '
                f'such as ("attention",).'
            )
        if self.reads == "nothing" and (self.probes or self.sees or self.reshapes):
            raise HarnessError(f'planner={self.name} consults the denoiser, so it cannot declare reads = "nothing".')
        if self.reshapes and self.reads == "drawn":
            raise HarnessError(
                f'planner={self.name} keeps its draws (reads = "drawn"), so it cannot reshape their law.'
            )
        if self.remasks and not self.is_self_paced() and self.block_length is not None:
            raise HarnessError(
                f"planner={self.name} remasks on a timetable, so blocks never finish. Unset planner.block_length."
            )
