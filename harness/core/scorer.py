"""The scorer contract: one generated sample -> a number."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

import numpy as np

from harness.core.component import Component

Score = float | bool | Mapping[str, float | bool]


@dataclass(frozen=True)
class Sample:
    """A generated answer, with what its record says. It is all in samples.jsonl, so scoring needs no model."""

    id: int
    """The record's number in its file, from 0."""
    completion: str
    """The generated positions as text, cut at EOS and at stop strings."""
    prompt: str = ""
    """Before any chat template. For infilling, the record with _ at each generated position."""
    reference: str | None = None
    """What the record has in the completion's place."""
    completion_tokens: list[Any] | None = None
    reference_tokens: list[Any] | None = None
    filled: str | None = None
    """For infilling, the record with the completion put in."""
    filled_reference: str | None = None
    in_support: bool | None = None
    """Whether the target's law allows the sample; None if that is not known."""
    fields: Mapping[str, Any] = field(default_factory=dict)
    """The record's other columns."""

    def of_reference(self) -> "Sample":
        """As if the reference had been generated."""
        assert self.reference is not None
        return replace(
            self,
            completion=self.reference,
            completion_tokens=self.reference_tokens,
            filled=self.filled_reference,
            in_support=None if self.in_support is None else True,
        )


class Scorer(Component):
    """Implement `score`. The run reports its mean over samples, with an interval."""

    group = "scorer"
    metric: ClassVar[str | None] = None
    """The name of the score; by default the scorer's own."""
    better: ClassVar[Literal["higher", "lower"] | None] = "higher"
    """Which way ranks first. None for a number that only describes."""
    needs: ClassVar[tuple[str, ...]] = ()
    """Fields of Sample that must not be None, such as "reference". A run that lacks them is refused at once."""
    scores_data: ClassVar[bool] = False
    """Whether the references are scored too, as data_METRIC."""
    beside: ClassVar[tuple[str, ...]] = ()
    """Scorers without which this one's number would mislead. They are added to the run."""

    def score(self, sample: Sample) -> Score:
        """A number or a bool; or a dict of them, by metric name."""
        raise NotImplementedError

    def load(self, device: str) -> None:
        """Load whatever `score` needs. It runs once, before any sample is generated."""

    def combine(self, scores: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """All samples' scores -> for each metric, a value a sample whose mean is that metric."""
        return scores
