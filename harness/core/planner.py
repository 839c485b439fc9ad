"""The planner contract: which positions a step reveals (the paper's nu)."""

from dataclasses import dataclass
from typing import ClassVar, Protocol

import torch
from torch import Tensor

from harness.common.errors import Unavailable
from harness.core.choices import Choices
from harness.core.component import option
from harness.core.denoiser import Denoiser
from harness.core.distributions import Distribution, TokenRule
from harness.core.move import Move
from harness.core.state import State
from harness.core.step import Step
from harness.core.ties import rank
from harness.core.traits import Traits
from harness.core.transfer import to_device


class Setting(Protocol):
    """The rest of the sampler, as `Planner.prepare` sees it."""

    @property
    def denoiser(self) -> Denoiser: ...
    @property
    def steps(self) -> int: ...
    @property
    def tokens(self) -> TokenRule: ...
    def predict(self, state: State, where: Tensor) -> Distribution: ...


class Planner(Traits):
    """Implement `select`, and declare the traits that differ from the defaults in `Traits`.

    For the usual rule, "reveal the best few", subclass `ScorePlanner` instead.
    """

    def select(self, step: Step) -> Tensor | Move:
        """The positions to reveal, as a boolean [B, N] mask within `step.candidates`; or a Move.

        With `remasks = True`, a revealed position in the mask is masked again.
        """
        raise NotImplementedError(f"{type(self).__name__} must implement select(step)")

    def law(self, step: Step) -> Choices:
        """Every choice that `select` can make, with its probability. A random planner needs it to be exact."""
        if self.is_random():
            raise Unavailable(f"planner={self.name} draws random numbers and gives no exact law()")
        return Choices.certain(self.select(step))

    def prepare(self, sampler: Setting) -> "Planner":
        """The planner to run with, once the denoiser and the steps are known."""
        return self

    def own_sizes(self) -> list[int] | None:
        """Sizes that the planner's own options fix, in place of the schedule."""
        return None

    def is_uniform_order(self) -> bool:
        """Whether each step reveals a uniformly random subset of all masked positions."""
        return False

    def ranks_draws(self) -> bool:
        """Whether it keeps the best of its draws by a score that depends on each draw alone."""
        return False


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
        scores, noise = step.checked(self.score(step), among), score_noise_at(self, step)
        return scores if noise is None else scores + noise

    def _order(self, step: Step) -> Tensor:
        blocks = None if self.block_length is None else step.blocks
        return rank(self._noisy_scores(step, step.generate), step.generate, blocks)


@dataclass(frozen=True)
class Draws:
    """J tokens that might be drawn at each of M positions. They may be on the model's device."""

    tokens: Tensor
    """[M, J]."""
    log_prob: Tensor
    """[M, J] their log probabilities under `step.prediction`."""
    _places: tuple[Tensor, Tensor]

    def at(self, values: Tensor) -> Tensor:
        """[B, N] -> [M, 1]: a value for each position."""
        return to_device(values[self._places][:, None].to(self.log_prob.dtype), self.log_prob.device)

    def look_up(self, table: Tensor) -> Tensor:
        """[V] -> [M, J]: a value for each token. Ids beyond the table, which a model may pad with, get its last."""
        return to_device(table.to(self.log_prob.dtype), self.log_prob.device)[self.tokens.clamp(max=len(table) - 1)]


class DrawPlanner(ScorePlanner):
    """Draws a token at every candidate, and keeps the draws that score best. Implement `score_draws`.

    That is outside Algorithm 1, but a score that depends on each draw alone still gives the rule a likelihood.
    """

    reads = "drawn"

    def score_draws(self, step: Step, draws: Draws) -> Tensor:
        """[M, J]; higher is kept first. Each entry may depend on the state and on its own draw, but on no other."""
        raise NotImplementedError(f"{type(self).__name__} must implement score_draws(step, draws)")

    def score(self, step: Step) -> Tensor:
        tokens = step.drawn
        rows, positions = step.candidates.nonzero(as_tuple=True)
        log_prob = step.prediction.log_prob(tokens)[rows, positions, None]
        scores = self.score_draws(step, Draws(tokens[rows, positions, None], log_prob, (rows, positions)))
        return torch.zeros(tokens.shape, dtype=torch.float64).index_put_((rows, positions), scores[:, 0].double())

    def ranks_draws(self) -> bool:
        # A subclass that changes the rule must not inherit the likelihood.
        kept = all(getattr(type(self), name) is getattr(DrawPlanner, name) for name in ("select", "score"))
        return kept and not (self.fixed_scores or self.probes or self.remembers or self.revises())


def score_noise_at(planner: ScorePlanner, step: Step) -> Tensor | None:
    """[B, N] what is added to the scores at this step, if anything."""
    scale = planner.noise_scale(step)
    return scale * step.gumbel() if _positive(scale) else None


def _positive(scale: Tensor | float) -> bool:
    return bool((scale > 0).any()) if isinstance(scale, Tensor) else scale > 0
