"""The estimator contract, and the problem that an estimator is handed."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar

from harness.common.errors import Unavailable
from harness.core.component import Component
from harness.core.state import Sequences
from harness.core.target import Pool, Request, Target
from harness.results.journal import Journal
from harness.results.profile import Profile
from harness.results.result import Result
from harness.sampling.noise import Noise
from harness.sampling.sampler import Sampler

_LOOP_BYTES_PER_POSITION = 200
_LARGEST_BATCH = 2**14


@dataclass(frozen=True)
class Problem:
    target: Target
    sampler: Sampler
    request: Request
    """The sequences to score."""
    batch_size: int | None = None
    memory_mb: int = 512
    mean_calls: int | None = None
    """The budget that a self-paced planner is held to, on average."""
    examples: int = 4
    """How many samples to keep with the result."""
    journal: Journal = field(default_factory=Journal)
    estimate_profile: Callable[[], Profile] | None = None
    """Gives the target's profile, estimated if need be on sequences that no schedule was fitted on."""
    only_to_compare: bool = False
    """Only the error and the calls will be read, so passes that serve neither can be left out."""
    _pools: list[tuple[Request, Pool]] = field(default_factory=list, repr=False)
    """Shared with copies of this problem, so that a file is read once for each request."""

    @property
    def pool(self) -> Pool:
        for request, pool in self._pools:
            if request is self.request:
                return pool
        self._pools.append((self.request, self.target.sequences(self.request)))
        return self._pools[-1][1]

    @cached_property
    def length(self) -> int | None:
        """How many positions each sequence generates, if that is one number."""
        lengths = self.pool.lengths
        return int(lengths[0]) if lengths.min() == lengths.max() else None

    @cached_property
    def rows_per_batch(self) -> int:
        return self.rows_for(self.pool.width)

    def rows_for(self, width: int) -> int:
        """`batch_size`, or as many sequences of that length as fit the memory budget."""
        free = self.sampler.denoiser.free_memory()
        room = free or self.memory_mb * 2**20
        fitting = room // (self.sampler.memory(width) + _LOOP_BYTES_PER_POSITION * width)
        # On a CPU, a slow model gains nothing from a larger batch, and an interruption would lose more.
        brisk = fitting if free else 10**9 // max(1, self.sampler.denoiser.work(width))
        return self.batch_size or max(1, min(fitting, brisk, _LARGEST_BATCH))

    def noise(self, sequences: Sequences, *purpose: str | int) -> Noise:
        return Noise(self.request.seed, sequences.ids, purpose)

    def exact_profile(self, seconds: float = 2.0) -> Profile:
        """Raises Unavailable, with the reason, if there is none, or it is reckoned to take longer than `seconds`."""
        if self.request.given or self.target.varies_given():
            raise Unavailable("no exact profile is known conditionally on given positions")
        if (work := self.target.profile_work()) > seconds * 1e9:
            raise Unavailable(f"the exact profile would take about {work / 1e9:.0f} s to enumerate")
        return Profile(self.target.profile())


class Estimator(Component):
    """(target, denoiser, planner) -> named quantities. Implement `estimate`."""

    group = "estimator"
    needs_answers: ClassVar[bool] = True
    """False if prompts are enough."""

    def without_scoring(self) -> "Estimator":
        """What decides the batches on disk, so that they outlive a change of scorer."""
        return self

    def own_data(self) -> str:
        """Names the data that it brings in place of the target's, if any."""
        return ""

    def check(self, problem: Problem) -> None:
        """Refuse a problem at once, before a run is opened for it."""

    def estimate(self, problem: Problem) -> Result:
        """A Result with `metrics` and `unavailable` filled in. Bounds and provenance are added afterwards."""
        raise NotImplementedError
