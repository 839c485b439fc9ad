"""What cannot fit in this machine's memory, refused by name before it is allocated."""

from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

from harness.common.errors import HarnessError

_COPIES = 4
"""Of a table: itself, its logarithm, and what is worked out from them."""


def check_table(entries: int, keys: str) -> None:
    """Before a component builds a float64 table. `keys` are the settings that size it, as in `target.states=9`."""
    check_memory(8 * _COPIES * entries, f"A table of {entries:.3g} numbers for {keys}", "Lower it.")


def check_memory(need: int, what: str, remedy: str) -> None:
    if need > memory():
        raise HarnessError(
            f"{what} needs about {need / 1e9:,.0f} GB, and this machine has {memory() / 1e9:,.0f} GB. {remedy}"
        )


@cache
def memory() -> int:
    """The machine's, or its container's, in bytes."""
    total = int(psutil.virtual_memory().total)
    with suppress(OSError, ValueError):
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total
