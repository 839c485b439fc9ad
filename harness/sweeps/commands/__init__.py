"""The commands that run as jobs, one a file. The file's name is the command's, and its `COMMAND` does the work."""

import pkgutil
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from harness.sweeps.task import Command

NAMES = tuple(module.name for module in pkgutil.iter_modules(__path__))


def command(name: str) -> "Command":
    return import_module(f"{__name__}.{name}").COMMAND
