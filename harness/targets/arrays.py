"""Arrays of weights that users give, as nested lists or .npy files."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.common.files import existing_file


def load_array(source: str | list, key: str) -> np.ndarray:
    """Non-negative finite numbers, from nested lists or a .npy file."""
    try:
        array = np.load(existing_file(source, key), allow_pickle=False) if isinstance(source, str) else np.array(source)
    except HarnessError:
        raise
    except (ValueError, OSError, EOFError):
        form = (
            f"{Path(source).name} is not a .npy file of numbers; write one with numpy.save"
            if isinstance(source, str)
            else "its rows differ in length"
        )
        raise HarnessError(f"{key}: {form}.") from None
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf" or array.ndim == 0 or array.size == 0:
        raise HarnessError(f"{key} must be one non-empty array of real numbers.")
    array = np.ascontiguousarray(array, dtype=np.float64)
    for bad, what in ((np.isnan(array), "NaN"), (np.isinf(array), "infinite"), (array < 0, "negative")):
        if bad.any():
            place = [int(index) for index in np.unravel_index(bad.argmax(), bad.shape)]
            raise HarnessError(f"{key}: the entry at {place} is {what}. Weights must be finite and non-negative.")
    return array


def load_stochastic(source: str | list, key: str, dimensions: int = 2) -> Tensor:
    """An array whose last axis holds probability laws."""
    array = load_array(source, key)
    if array.ndim != dimensions:
        raise HarnessError(f"{key} must have {dimensions} dimensions, not shape {list(array.shape)}.")
    sums = array.sum(-1, keepdims=True)
    if (bad := np.abs(sums - 1) > 1e-6).any():
        row = ", ".join(map(str, np.unravel_index(bad.argmax(), bad.shape)[:-1]))
        raise HarnessError(f"{key}: row {row or 0} sums to {sums[bad][0]:.8g}. Each row must sum to 1.")
    return torch.from_numpy(array / sums)
