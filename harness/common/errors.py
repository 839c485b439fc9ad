"""Errors whose message is meant for the user, and is printed without a traceback."""

import sysconfig
import traceback
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path

_NO_MEMORY = ("can't allocate memory", "out of memory", "not enough memory")
"""How torch says it, in a plain RuntimeError."""


class HarnessError(ValueError):
    """Bad input. The message names the cause and the remedy."""


class Unavailable(HarnessError):
    """A quantity or method is out of reach for this problem; the message is the reason."""


class PlannerFault(HarnessError):
    """A planner broke its contract. `rule` names the conformance check."""

    def __init__(self, planner: str, rule: str, fault: str) -> None:
        super().__init__(f"planner={planner} {fault}")
        self.rule = rule


def describe(error: BaseException) -> str:
    """One paragraph on any error. For one that we did not foresee: its type, and the user's line if there is one."""
    if isinstance(error, HarnessError):
        return str(error)
    if isinstance(error, MemoryError) or any(sign in str(error) for sign in _NO_MEMORY):
        detail = str(error).partition("\n")[0][:200] or type(error).__name__
        return f"Memory ran out. Lower batch_size, memory_mb, samples or the size of the target ({detail})."
    if isinstance(error, OSError) and error.filename:
        return f"{error.strerror}: {error.filename}"
    frames = traceback.extract_tb(error.__traceback__)
    libraries = (str(Path(__file__).parents[1]), sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), "<")
    theirs = [frame for frame in frames if not frame.filename.startswith(libraries) and frame.name != "<module>"]
    place = "".join(f" ({frame.filename}, line {frame.lineno})" for frame in (theirs or frames)[-1:])
    return f"{type(error).__name__}: {error}{place}"


def suggest(name: str, known: Iterable[str]) -> str:
    """The sentence that follows "unknown name": the closest matches, then all choices."""
    choices = sorted(known)
    close = get_close_matches(name, choices, n=3)
    guess = f"Did you mean {' or '.join(close)}? " if close else ""
    return f"{guess}Choices: {', '.join(choices) or 'none'}."


def missing_extra(what: str, extra: str) -> HarnessError:
    return HarnessError(
        f"{what} is not installed. Install the extra: pip install 'mdm-harness[{extra}]', "
        f"or in a checkout: pip install '.[{extra}]'"
    )
