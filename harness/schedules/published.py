"""The sizes that LLaDA's and Dream's own loops use."""

import torch

from harness.core.component import option
from harness.core.registry import register
from harness.core.schedule import Schedule


@register("llada")
class LladaSchedule(Schedule):
    """Equal sizes with the remainder first, as in LLaDA: 16 in 6 steps is 3,3,3,3,2,2."""

    def step_sizes(self, length: int, steps: int) -> list[int]:
        size, remainder = divmod(length, steps)
        return [size + (step < remainder) for step in range(steps)]


@register("dream")
class DreamSchedule(Schedule):
    """floor(m (1 - t_next/t)) of the m masked positions, as in Dream. A step that comes out empty costs no call."""

    skips_steps = True
    eps: float = option(1e-3, "times run evenly from 1 to this", above=0, below=1)

    def step_sizes(self, length: int, steps: int) -> list[int]:
        # In float32, since Dream's rounding decides the floor wherever the product is nearly whole.
        times, sizes = torch.linspace(1, self.eps, steps + 1, dtype=torch.float32), []
        for share in 1 - times[1:-1] / times[:-2]:
            sizes.append(int(length * share))
            length -= sizes[-1]
        return [size for size in (*sizes, length) if size]
