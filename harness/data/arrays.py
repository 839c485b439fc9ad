"""Token ids in a .npy file."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from harness.common.errors import HarnessError
from harness.data.entries import Entry, Notes

_BLOCK = 1 << 18


def read_npy(path: Path, length: int | None, notes: Notes) -> Iterator[Entry]:
    array = _mapped(path)
    running = array.ndim == 1
    if not running:
        rows, width = array.shape
    elif length is None:
        raise HarnessError(f"{path} holds one run of {array.size} token ids. Set target.length to cut it.")
    else:
        rows, width = array.size // length, length
        notes.say(f"Read as running token ids, cut into pieces of {length}.")
        if rest := array.size % length:
            notes.say(f"The last {rest} token{'s' * (rest > 1)} did not fill a piece and got dropped.")
    if width == 0:
        return
    step = max(1, _BLOCK // width)
    for start in range(0, rows, step):
        stop = min(start + step, rows)
        # Mapped afresh for each block: pages of a map that stays open count as this process's memory.
        array = _mapped(path)
        block = array[start * width : stop * width].reshape(-1, width) if running else array[start:stop]
        for row, ids in enumerate(np.array(block, dtype=np.int64), start + 1):
            yield Entry(row, ids)


def _mapped(path: Path) -> np.ndarray:
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, OSError, EOFError) as error:
        raise HarnessError(
            f"{path} is not a whole .npy array of integers ({error}). Save the ids with numpy.save, "
            "uncompressed, and records of unequal length as JSON Lines."
        ) from None
    if array.dtype.kind not in "iu":
        raise HarnessError(f"{path} holds {array.dtype} values. Token ids are integers: save them as such.")
    if array.ndim not in (1, 2):
        raise HarnessError(f"{path} has shape {array.shape}. Save token ids as (records, length), or in 1-D.")
    return array
