"""Sizes that the user supplies."""

from harness.common.files import existing_file
from harness.common.progress import notify
from harness.core.component import option
from harness.core.registry import register
from harness.core.schedule import Schedule
from harness.results.profile import load_sizes
from harness.theory.sizes import rescale_sizes


@register("explicit")
class ExplicitSchedule(Schedule):
    """The sizes that you list. They must sum to the length."""

    sizes: list[int] = option(help="positions to reveal at each step, such as [1,3,4]")

    def sets_steps(self) -> bool:
        return True

    def step_sizes(self, length: int, steps: int) -> list[int]:
        return self.sizes


@register("file")
class FileSchedule(Schedule):
    """The sizes in a schedule.json or result.json. At another length they keep their fractions."""

    path: str = option(help="the file that `mdm-harness profile` wrote")

    def __post_init__(self) -> None:
        self._sizes, self._fitted_on = load_sizes(existing_file(self.path, "schedule.path"))

    def sets_steps(self) -> bool:
        return True

    def fitted_on(self) -> frozenset[int]:
        return self._fitted_on

    def step_sizes(self, length: int, steps: int) -> list[int]:
        if length != sum(self._sizes):
            notify(f"The stored sizes are for length {sum(self._sizes)}; other lengths take the same fractions.")
        return rescale_sizes(self._sizes, length)
