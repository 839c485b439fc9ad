"""A sampler: a denoiser, a planner with its schedule, and a rule for drawing tokens."""

import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from harness.common.errors import HarnessError, PlannerFault
from harness.core.blocks import Blocks
from harness.core.cost import Meter
from harness.core.denoiser import Denoiser
from harness.core.distributions import Distribution, TokenRule
from harness.core.planner import Planner
from harness.core.prediction import Prediction
from harness.core.schedule import Schedule
from harness.core.state import State
from harness.sampling.pacing import Pacing, Shape, length_of
from harness.sampling.stateless import Stateless

_ASSUMED_PROBES = 4
"""A step's probes, for reckoning time and memory before any has been counted."""


@dataclass(frozen=True)
class Sampler:
    denoiser: Denoiser
    planner: Planner
    schedule: Schedule
    steps: int
    tokens: TokenRule = field(default_factory=TokenRule)
    setup_calls: int = 0
    """The states that `Planner.prepare` had evaluated, once for all sequences."""
    regular_blocks: bool = False
    """Whether each row is known to start a block of a block-causal model, so that its length settles its sizes."""

    def __post_init__(self) -> None:
        self.planner.check_traits()
        self._check_denoiser()
        timetabled = self.planner.remasks and not self.planner.is_self_paced()
        if (grid := self.denoiser.attention_blocks()) and not timetabled:
            self._line_up(grid[0])

    def prepared(self) -> "Sampler":
        with Meter(1).running() as meter:
            planner = self.planner.prepare(self)
        if not isinstance(planner, Planner):
            raise PlannerFault(self.planner.name, "legal", "must return a planner from prepare(), such as self.")
        return replace(self, planner=planner, setup_calls=round(meter.counts[0, 0]))

    @cached_property
    def pacing(self) -> Pacing | None:
        """None if the planner ignores the schedule."""
        if self.planner.takes == "sizes":
            return Pacing(self.schedule, self.steps, self.planner.block_length)
        return Pacing(self.schedule, self.steps) if self.planner.takes == "size_hint" else None

    @cached_property
    def stateless(self) -> Stateless:
        return Stateless(self.planner)

    @property
    def follows_schedule(self) -> bool:
        return self.planner.takes == "sizes"

    @property
    def skips_empty_steps(self) -> bool:
        """Whether a row with nothing to reveal sits the step out. It cannot if it revises, or carries anything on."""
        planner = self.planner
        return self.follows_schedule and not (
            planner.revises() or planner.history or planner.remembers or planner.probes
        )

    @property
    def runs_every_step(self) -> bool:
        """Whether a fully revealed row goes on to the last step, since it can still be revised."""
        return self.planner.revises() and self.planner.takes == "steps"

    @property
    def works_by_block(self) -> bool:
        """Whether the denoiser predicts the open block alone."""
        return self.denoiser.attention_blocks() is not None or self.denoiser.approximation() is not None

    @property
    def random_sizes(self) -> bool:
        return self.pacing is not None and self.pacing.random

    @property
    def deterministic(self) -> bool:
        """Whether the partition z is a function of the sequence."""
        return not (self.planner.is_random() or self.random_sizes)

    @property
    def exact(self) -> bool:
        """Whether tokens are drawn from pi's own conditionals."""
        return self.denoiser.exact and not self.tokens and not self.planner.reshapes

    @property
    def outside_algorithm(self) -> str | None:
        """Why this is not an instance of the paper's Algorithm 1, if it is not."""
        return self.planner.outside_algorithm()

    @property
    def has_likelihood(self) -> bool:
        """Whether a sequence can be replayed and scored."""
        if self.outside_algorithm is None:
            return True
        return self.planner.ranks_draws() and self.denoiser.target.space().vocab_size is not None

    @property
    def calls_per_step(self) -> int | None:
        """As far as traits tell; None with probes. The loop counts the real ones."""
        return None if self.planner.probes else self.denoiser.calls_per_prediction()

    def work(self, width: int) -> int:
        """Roughly how many nanoseconds a step takes for one sequence."""
        return self.denoiser.work(width) * self._states_per_step(width)

    def memory(self, width: int) -> int:
        """Roughly how many bytes a step takes for one sequence."""
        internals = 32 * width**2 * len(self.planner.internals())
        return (self.denoiser.memory(width) + internals) * (self._states_per_step(width) + self.planner.history)

    def blocks(self, generate: Tensor) -> Blocks:
        grid = self.denoiser.attention_blocks() if self.planner.block_length else None
        return Blocks(generate, self.planner.block_length, grid and grid[1])

    def shapes(self, generate: Tensor) -> tuple[list[Shape], Tensor]:
        """The distinct shapes of these rows, and [B] which of them each has."""
        blocks = self.blocks(generate)
        if blocks.frame is None or not self.follows_schedule:
            lengths, which = generate.sum(1).unique(return_inverse=True)
            return lengths.tolist(), which
        shapes: dict[Shape, int] = {}
        regular = (sum(cut) if set(cut[:-1]) <= {blocks.length} else cut for cut in blocks.cuts())
        which = torch.tensor([shapes.setdefault(shape, len(shapes)) for shape in regular])
        return list(shapes), which

    def fixed_sizes(self, length: int) -> list[int] | None:
        """The size of every step, if the schedule and a row's length settle it."""
        if self.pacing is None or not self.follows_schedule or self.pacing.random:
            return None
        if self.denoiser.attention_blocks() and self.planner.block_length and not self.regular_blocks:
            return None
        return self.pacing.fixed_sizes(length)

    def horizon(self, shape: Shape) -> int:
        """The steps within which a row is due to finish. For a self-paced planner, one token a step."""
        if self.pacing is not None and self.follows_schedule:
            return self.pacing.horizon(shape)
        if self.pacing is not None and self.pacing.random:
            return length_of(shape) + self.pacing.horizon(shape)
        return self.steps if self.planner.takes == "steps" else length_of(shape)

    def horizons(self, generate: Tensor) -> Tensor:
        shapes, which = self.shapes(generate)
        return torch.tensor([self.horizon(shape) for shape in shapes])[which]

    @torch.no_grad()
    def predict(self, state: State, where: Tensor) -> Distribution:
        return self._checked(self.denoiser.predict(state, where), where)

    @torch.no_grad()
    def prediction(self, state: State, where: Tensor) -> Prediction:
        """With the internals that the planner declares."""
        if not (wants := self.planner.internals()):
            return Prediction(self.predict(state, where), where)
        distribution, internals = self.denoiser.look(state, where, wants)
        return Prediction(self._checked(distribution, where), where, {name: internals[name] for name in wants})

    def shaped(self, prediction: Prediction) -> Prediction:
        """As the planner sees it."""
        return prediction if self._shaping is None else prediction.shaped(self._shaping)

    def check_tokens(self, tokens: Tensor, dtype: torch.dtype) -> None:
        """`tokens`, which the planner names, are the target's."""
        ids = self.denoiser.target.id_count()
        if tokens.dtype != dtype or (ids is not None and ((tokens < 0) | (tokens >= ids)).any()):
            allowed = f" from 0 to {ids - 1}" if ids else ""
            raise PlannerFault(
                self.planner.name,
                "legal",
                f"must name tokens of type {dtype}{allowed}, such as those of step.prediction.argmax or step.draw().",
            )

    @cached_property
    def _shaping(self) -> TokenRule | None:
        # Greedy decoding in Dream still scores by the probabilities after top-k and top-p.
        rule = self.tokens.changing(temperature=self.tokens.temperature or 1.0)
        return rule if rule.shape_scores and rule else None

    def _states_per_step(self, width: int) -> int:
        planner = self.planner
        revealed = planner.reads != "nothing" and (planner.revises() or "revealed" in planner.sees)
        return (1 + _ASSUMED_PROBES * planner.probes) * self.denoiser.effort(width, revealed, planner.internals())

    def _checked(self, distribution: Distribution, where: Tensor) -> Distribution:
        if not isinstance(distribution, Distribution) or len(distribution) != int(where.count_nonzero()):
            raise HarnessError(
                f"denoiser={self.denoiser.name} must return a harness.Categorical with one row of logits "
                f"for each True entry of `where`."
            )
        return distribution

    def _check_denoiser(self) -> None:
        planner = self.planner
        if (cache := self.denoiser.approximation()) and (planner.probes or planner.sees):
            raise HarnessError(
                f"planner={planner.name} asks about states or positions that {cache} does not cover. "
                f"Set target.kv_cache=none."
            )
        if missing := [name for name in planner.internals() if name not in self.denoiser.offers()]:
            wanted = "attention" if missing[0] == "attention" else "hidden states"
            raise HarnessError(
                f"planner={planner.name} reads {wanted}, which denoiser={self.denoiser.name} does not give. "
                f"Use a pretrained target, or denoiser=checkpoint with a model from `train`."
            )

    def _line_up(self, attention_block: int) -> None:
        """A planner without blocks of its own takes the attention's."""
        if (own := self.planner.block_length) is None:
            planner = copy.copy(self.planner)
            planner.block_length = attention_block
            object.__setattr__(self, "planner", planner)
        elif own % attention_block and attention_block % own:
            raise HarnessError(
                f"planner.block_length={own} does not line up with the model's attention blocks of {attention_block}. "
                f"Use a multiple or a divisor of {attention_block}, or leave it unset."
            )
