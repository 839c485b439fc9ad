"""The position-aware, confidence-calibrated sampler, after `src/generate.py` in NEUIR/PC-Sampler.

That project ships token counts for LLaDA, and `frequencies` reads its file as it is. Without one, all tokens count as
equally frequent, and only the bias for early positions is left.

mdm-harness planner=pc_sampler planner.frequencies=counts.json
"""

import copy
import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import harness


@harness.register("pc_sampler")
class PcSamplerPlanner(harness.DrawPlanner):
    """Keeps the draws that are likely, rare in a corpus, and early in the block."""

    decay: float = harness.option(0.25, "lambda: a score falls by exp(-decay) with each position", at_least=0)
    cap: float = harness.option(10.0, "alpha: the most that -p log(frequency) can count", above=0)
    frequencies: str | None = harness.option(None, 'a JSON file of counts by token id: [5, 2] or {"0": 5, "1": 2}')

    def prepare(self, sampler: Any) -> harness.Planner:
        if (ids := sampler.denoiser.target.id_count()) is None:
            raise harness.HarnessError("planner=pc_sampler needs a discrete target.")
        counts = torch.ones(ids, dtype=torch.float64)
        listed = self._read(ids) if self.frequencies else dict.fromkeys(range(ids), 1.0)
        counts[list(listed)] = torch.tensor(list(listed.values()), dtype=torch.float64).clamp(min=1)
        prepared = copy.copy(self)
        prepared.surprise = (max(sum(listed.values()), 1) / counts).log()
        return prepared

    def score_draws(self, step: harness.Step, draws: harness.Draws) -> Tensor:
        # In logarithms, since exp(-decay offset) soon falls below the tolerance for ties.
        calibrated = (draws.log_prob.exp() * draws.look_up(self.surprise)).clamp(max=self.cap)
        return calibrated.log() - self.decay * draws.at(step.offsets)

    def _read(self, ids: int) -> dict[int, float]:
        try:
            stored = json.loads(Path(str(self.frequencies)).expanduser().read_bytes())
            pairs = enumerate(stored) if isinstance(stored, list) else stored.get("p_baseline_dict", stored).items()
            counts = {int(token): float(count) for token, count in pairs}
            if not counts or not all(0 <= token < ids and count == int(count) >= 0 for token, count in counts.items()):
                raise ValueError(f"it must hold whole counts, for token ids from 0 to {ids - 1}")
        except (OSError, ValueError, TypeError, AttributeError, OverflowError) as error:
            raise harness.HarnessError(f"planner.frequencies={self.frequencies} cannot be used: {error}.") from None
        return counts

    def __post_init__(self) -> None:
        self.surprise = torch.ones(1, dtype=torch.float64)
