"""The planner contract: which positions a step reveals (the paper's nu)."""

from typing import TYPE_CHECKING, ClassVar, Literal

from torch import Tensor

from harness.common.errors import HarnessError, Unavailable
from harness.core.choices import Choices
from harness.core.component import Component, option
from harness.core.step import Step
from harness.core.ties import rank

if TYPE_CHECKING:
    from harness.sampling.sampler import Sampler


class Planner(Component):
    """Implement `select`, and declare the traits that differ from the defaults below.

    The traits decide which estimators and theorems apply. For the usual rule, "reveal the best few",
    subclass `ScorePlanner` instead.
    """

    group = "planner"
    reads: ClassVar[Literal["nothing", "predictions", "drawn"]] = "predictions"
    """Nothing but the masks; also revealed tokens and predictions; or also freshly drawn tokens."""
    takes: ClassVar[Literal["nothing", "steps", "size_hint", "sizes"]] = "nothing"
    """It sets its own pace; finishes within `step.steps`; may consult `step.size`; or obeys `step.size`."""
    random: ClassVar[bool] = False
    """Whether it calls `step.uniform()` or `step.gumbel()`."""
    remasks: ClassVar[bool] = False
    """Whether it may choose a revealed position, which masks it again."""
    history: ClassVar[int] = 0
    """How many earlier predictions it reads."""
    knob: ClassVar[tuple[str, float, float] | None] = None
    """(option, its slowest value, its fastest value): what `match_steps=true` tunes."""

    block_length: int | None = option(None, "finish blocks of this length from left to right", at_least=1)

    def select(self, step: Step) -> Tensor:
        """The positions to reveal: a boolean [B, N] mask within `step.candidates`."""
        raise NotImplementedError(f"{type(self).__name__} must implement select(step)")

    def law(self, step: Step) -> Choices:
        """Every choice that `select` can make, with its probability. A random planner needs it to be exact."""
        if self.is_random():
            raise Unavailable(f"planner={self.name} draws random numbers and gives no exact law()")
        return Choices.certain(self.select(step))

    def prepare(self, sampler: "Sampler") -> "Planner":
        """The planner to run with, once the denoiser and the steps are known."""
        return self

    def own_sizes(self) -> list[int] | None:
        """Sizes that the planner's own options fix, in place of the schedule."""
        return None

    def is_random(self) -> bool:
        return self.random

    def is_uniform_order(self) -> bool:
        """Whether each step reveals a uniformly random subset of all masked positions."""
        return False

    def check_traits(self) -> None:
        for trait, values in (
            ("reads", ("nothing", "predictions", "drawn")),
            ("takes", ("nothing", "steps", "size_hint", "sizes")),
        ):
            if getattr(self, trait) not in values:
                raise HarnessError(f"planner={self.name}: `{trait}` must be one of {', '.join(values)}.")
        if self.remasks and self.takes not in ("steps", "sizes"):
            raise HarnessError(f'planner={self.name} remasks, so it must declare takes = "steps" or "sizes".')
        if self.remasks and self.block_length is not None:
            raise HarnessError(f"planner={self.name} remasks, so blocks never finish. Unset planner.block_length.")


class ScorePlanner(Planner):
    """Reveals the positions with the highest scores, as many as the schedule says. Implement `score`."""

    takes = "sizes"
    fixed_scores: ClassVar[bool] = False
    """True if scores are the same at every step, so that they are sorted only once."""

    score_noise: float = option(0.0, "add this much Gumbel noise to the scores", at_least=0)

    def score(self, step: Step) -> Tensor:
        """[B, N]; higher goes first. Only the entries of `step.candidates` matter."""
        raise NotImplementedError(f"{type(self).__name__} must implement score(step)")

    def noise_scale(self, step: Step) -> Tensor | float:
        """The scale of the Gumbel noise at this step: a number, or [B, 1]."""
        return self.score_noise

    def is_random(self) -> bool:
        return self.random or self.score_noise > 0

    def select(self, step: Step) -> Tensor:
        if not self.fixed_scores:
            return step.top(self._noisy_scores(step, step.candidates), step.size)
        revealed = (step.generate ^ step.masked).sum(1)
        return step.masked & (step.once(self._order) < (revealed + step.size)[:, None])

    def law(self, step: Step) -> Choices:
        if type(self).select is not ScorePlanner.select:
            return super().law(step)
        scores, scale = step.checked(self.score(step), step.candidates), self.noise_scale(step)
        if not _positive(scale):
            return Choices.certain(step.top(scores, step.size))
        if not scores[step.candidates].isfinite().all():
            raise Unavailable(f"planner={self.name} adds noise to infinite scores, so its law is not enumerated")
        return Choices.gumbel_top(scores.double() / scale, step.size, step.candidates)

    def _noisy_scores(self, step: Step, among: Tensor) -> Tensor:
        scores, scale = step.checked(self.score(step), among), self.noise_scale(step)
        return scores + scale * step.gumbel() if _positive(scale) else scores

    def _order(self, step: Step) -> Tensor:
        blocks = None if self.block_length is None else step.blocks
        return rank(self._noisy_scores(step, step.generate), step.generate, blocks)


def _positive(scale: Tensor | float) -> bool:
    return bool((scale > 0).any()) if isinstance(scale, Tensor) else scale > 0
