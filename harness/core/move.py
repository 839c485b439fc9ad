"""What a planner returns when a mask of positions cannot say it all."""

from dataclasses import dataclass

from torch import Tensor

from harness.core.prediction import Prediction


@dataclass(frozen=True)
class Move:
    """One step's changes. Tensors are [B, N], and each field beyond `reveal` needs its trait."""

    reveal: Tensor
    """The positions that get a token. With `overwrites = True`, revealed ones may be among them."""
    tokens: Tensor | None = None
    """What to write there; -1 leaves a position to the loop's draw. Needs `chooses_tokens = True`."""
    remask: Tensor | None = None
    """Revealed positions to mask again. Needs `remasks = True`."""
    law: Prediction | None = None
    """What the loop draws from in place of the denoiser's prediction. Needs `reshapes = True`."""
