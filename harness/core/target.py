"""The target contract: what is known of pi."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from harness.common.errors import HarnessError, Unavailable
from harness.core.component import Component
from harness.core.cost import meter_methods
from harness.core.distributions import Distribution
from harness.core.state import Given, Sequences, State


@dataclass(frozen=True)
class Space:
    length: int | None
    """N, or None if records differ in length."""
    vocab_size: int | None
    """V, or None for real-valued positions."""


@dataclass(frozen=True)
class Request:
    """Which sequences are wanted."""

    count: int
    seed: int
    given: Given = field(default_factory=Given)
    fitting: bool = False
    """Sequences to fit a schedule on, as opposed to those that are scored."""
    exclude: Callable[[int], bool] | None = None
    """Records, by digest, that a schedule or a model has been fitted on."""
    scored: bool = True
    """False if the sequences only lend their lengths and prompts to samples."""
    spare_half: bool = False
    """Take at most half of a file's records, whatever `count` says."""
    device: str = "cpu"


@dataclass(frozen=True)
class Pool:
    """Sequences, made a batch at a time so that memory does not follow their number."""

    batch: Callable[[int, int], Sequences]
    """(start, stop) -> those sequences."""
    lengths: np.ndarray
    """How many positions each sequence generates."""
    width: int
    """The longest sequence, given positions included."""
    digests: frozenset[int] = frozenset()
    length_range: tuple[int, ...] = ()
    """If these are some of a file's records: the fewest and most positions that any record might generate."""
    blanks: Callable[[int, int], Sequences] | None = None
    """Like `batch`, but with only lengths and given tokens filled in, where that is cheaper."""

    def prompts(self, start: int, stop: int) -> Sequences:
        return (self.blanks or self.batch)(start, stop)

    def __len__(self) -> int:
        return len(self.lengths)

    def spans(self, batch_size: int) -> list[tuple[int, int]]:
        return [(start, min(start + batch_size, len(self))) for start in range(0, len(self), batch_size)]


class Target(Component):
    """A law pi over sequences. It always has sequences to score; the rest are capabilities.

    A subclass gains a capability by overriding its method, and estimators ask with `provides`.
    For a law that is known in full, subclass `ExactTarget` instead.
    """

    group = "target"

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if cls.conditionals is not Target.conditionals:
            meter_methods(cls, "conditionals")

    def space(self) -> Space:
        raise NotImplementedError

    def sequences(self, request: Request) -> Pool:
        raise NotImplementedError

    def given(self, asked: Given) -> Given:
        """`asked`, with the positions that this target gives in every sequence, such as a task's prompt."""
        return asked

    def varies_given(self) -> bool:
        """Whether given positions differ by sequence, as clues do. No sum over the support applies then."""
        return False

    def own_denoiser(self) -> Component:
        """The Denoiser that is used by default."""
        raise HarnessError(f"target={self.name} has no denoiser of its own. Set denoiser=checkpoint.")

    def render(self, tokens: list[Any]) -> str:
        """A sequence as text."""
        return " ".join(f"{token:.4f}" if isinstance(token, float) else str(token) for token in tokens)

    def id_count(self) -> int | None:
        """One more than the largest token id: V, unless some ids are special."""
        return self.space().vocab_size

    def token_names(self) -> list[str] | None:
        """What each id stands for, if ids are not their own names."""
        return None

    def provides(self, capability: str) -> bool:
        """Whether the method of that name is implemented."""
        return getattr(type(self), capability) is not getattr(Target, capability)

    def log_prob(self, sequences: Sequences) -> Tensor:
        """[B] log pi(generated part | given part)."""
        raise Unavailable(f"log pi is not known for target={self.name}")

    def log_marginal(self, tokens: Tensor, known: Tensor) -> Tensor:
        """[B] log pi(tokens at the known positions), float64. Other entries of `tokens` are ignored."""
        raise Unavailable(f"pi's marginals are not known for target={self.name}")

    def conditionals(self, state: State, where: Tensor) -> Distribution:
        """pi(x_i | known positions) at each masked position of `where`, in row-major order."""
        raise Unavailable(f"pi's conditionals are not known for target={self.name}")

    def profile(self) -> np.ndarray:
        """The exact information profile f(0..N-1). Raises Unavailable if it is out of reach."""
        raise Unavailable(f"target={self.name} has no exact profile")

    def profile_work(self) -> int:
        """Roughly how many nanoseconds `profile` takes."""
        return 0

    def support_size(self) -> int:
        """How many sequences `support` lists."""
        raise Unavailable(f"the sequences of target={self.name} cannot be enumerated")

    def support(self, index: Tensor) -> Tensor:
        """[B, N] those entries of a list that holds each possible sequence once, and maybe impossible ones."""
        raise Unavailable(f"the sequences of target={self.name} cannot be enumerated")

    def has_fresh_draws(self) -> bool:
        """False if sequences are the records of a file, of which there are only so many."""
        return True

    def calls_per_token(self) -> int:
        """Denoiser calls that drawing a sequence, or finding its log pi, takes for each token."""
        return 0

    def has_full_support(self) -> bool:
        """True only if every sequence is known to be possible."""
        return False

    def work(self) -> int:
        """Roughly how many numbers the conditionals of one sequence touch."""
        space = self.space()
        return (space.length or 1) * (space.vocab_size or 1)
