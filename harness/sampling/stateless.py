"""Catching a planner whose choices depend on what it wrote on `self` at an earlier step.

The loop cannot keep such state in line as rows finish, and exact estimators do not visit states in order, so the
numbers would be wrong. Caches and logs on `self` change no choice, and are let be.
"""

import copy
import dataclasses
from collections import deque
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import HarnessError, PlannerFault
from harness.core.cost import Meter
from harness.core.planner import Planner
from harness.core.prediction import Prediction

Answer = TypeVar("Answer")
_CONTAINERS = (list, dict, set, deque)


class Stateless:
    def __init__(self, planner: Planner) -> None:
        self.planner = planner
        self._at_first = copied(planner)
        self._written: list[str] = []
        """The attributes in which it has put something with an entry for each row."""

    def answer(self, ask: Callable[[], Answer], ask_copy: Callable[[Planner], Answer], rows: int) -> Answer:
        """`ask()`, unless a copy of the planner that has seen no step answers otherwise."""
        suspects, before = list(self._written), self._marks()
        try:
            answer = ask()
        except Exception as error:
            if suspects and not isinstance(error, HarnessError) and repr(self._fresh(ask_copy, rows)) != repr(error):
                raise self._fault(suspects) from None
            raise
        for name, mark in self._marks().items():
            if mark != before.get(name) and name not in self._written and _by_row(vars(self.planner)[name], rows):
                self._written.append(name)
        if suspects and not _same(answer, self._fresh(ask_copy, rows)):
            raise self._fault(suspects)
        return answer

    def _fresh(self, ask_copy: Callable[[Planner], Answer], rows: int) -> Answer | Exception:
        try:
            with Meter(rows).running():
                return ask_copy(copied(self._at_first))
        except Exception as error:  # It may be unable to answer without what it kept.
            return error

    def _marks(self) -> dict[str, Any]:
        return {name: _mark(value) for name, value in vars(self.planner).items()}

    def _fault(self, names: list[str]) -> PlannerFault:
        return PlannerFault(
            self.planner.name,
            "memory",
            f"keeps state between steps in {' and '.join(f'self.{name}' for name in names)}, which falls out of line "
            f'when rows finish. Declare `remembers = True`, and keep it in step.memory["{names[0].lstrip("_")}"].',
        )


def copied(planner: Planner) -> Planner:
    """With containers of its own. What they hold is shared, since it may be a whole model."""
    fresh = copy.copy(planner)
    vars(fresh).update({name: copy.copy(each) for name, each in vars(planner).items() if isinstance(each, _CONTAINERS)})
    return fresh


def _items(value: Any) -> list[Any]:
    """The latest few that a container holds, or the value itself."""
    if isinstance(value, dict):
        return [item for item, _ in zip(reversed(value.values()), range(8), strict=False)]
    if isinstance(value, list | tuple | deque):
        return [item for item, _ in zip(reversed(value), range(8), strict=False)]
    return [value]


def _mark(value: Any) -> Any:
    size = len(value) if isinstance(value, _CONTAINERS) else None
    return size, [(id(item), item._version if isinstance(item, Tensor) else None) for item in _items(value)]


def _by_row(value: Any, rows: int) -> bool:
    arrays = (item.where if isinstance(item, Prediction) else item for item in _items(value))
    return any(isinstance(item, Tensor | np.ndarray) and item.shape[:1] == (rows,) for item in arrays)


def _same(first: Any, second: Any) -> bool:
    if type(first) is not type(second):
        return False
    if dataclasses.is_dataclass(first):
        return all(_same(value, vars(second)[name]) for name, value in vars(first).items())
    return torch.equal(first, second) if isinstance(first, Tensor) else True
