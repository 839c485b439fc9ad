"""The denoiser contract."""

import copy
from collections.abc import Sequence
from typing import ClassVar, Self

from torch import Tensor

from harness.core.component import Component
from harness.core.cost import meter_methods
from harness.core.distributions import Distribution
from harness.core.state import State
from harness.core.target import Target


class Denoiser(Component):
    """A partly revealed batch -> a one-position distribution at each position asked for (the paper's p^theta).

    Implement `predict`. `self.target` and `self.device` are set by then, and `load` has run.
    """

    group = "denoiser"
    exact: ClassVar[bool] = False
    """Whether predictions are pi's own conditionals, so that the learning error is 0."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        meter_methods(cls, "predict", "look")

    def predict(self, state: State, where: Tensor) -> Distribution:
        """The distributions at the True entries of `where` [B, N], in row-major order: one call."""
        raise NotImplementedError

    def offers(self) -> tuple[str, ...]:
        """Which of "attention" and "hidden" `look` can give."""
        return ()

    def look(self, state: State, where: Tensor, wants: Sequence[str]) -> tuple[Distribution, dict[str, Tensor]]:
        """`predict`, and what `wants` names from the same pass, on the CPU and lined up with the state's positions.

        "attention" is [B, N, N], from the query that predicts i to position j. "hidden" is [B, N, D].
        """
        raise NotImplementedError

    def calls_per_prediction(self) -> int:
        """The calls that one prediction is known to take, such as 2 with guidance. The loop counts the real ones."""
        return 1

    def attention_blocks(self) -> tuple[int, int] | None:
        """If attention is block-causal: the blocks' length, and how many tokens the model puts before position 0."""
        return None

    def approximation(self) -> str | None:
        """The setting, such as an inexact cache, that makes a prediction depend on the earlier steps of its run."""
        return None

    def free_memory(self) -> int | None:
        """The bytes that a batch may take on an accelerator. None on the CPU, where `memory_mb` decides."""
        return None

    def load(self) -> None:
        """Check that the target suits this denoiser, and load weights."""

    def bind(self, target: Target, device: str = "cpu") -> Self:
        """A copy that is ready to predict for `target`."""
        bound = copy.copy(self)
        bound._attach(target, device)
        return bound

    def _attach(self, target: Target, device: str) -> None:
        self.target, self.device = target, device
        self.load()

    def trained_on(self, record_digest: int) -> bool:
        """Whether a file record is known to have been training data. Such records are not scored."""
        return False

    def work(self, length: int) -> int:
        """Roughly how many nanoseconds a core takes for one sequence. It decides what is affordable."""
        return 10 * self.target.work()

    def effort(self, length: int, revealed: bool, wants: Sequence[str]) -> int:
        """How many times `work` and `memory` a call takes if it also predicts revealed positions, or looks inside."""
        return 1

    def memory(self, length: int) -> int:
        """Roughly how many bytes a call takes for one sequence. It decides the batch size."""
        return 40 * self.target.work()
