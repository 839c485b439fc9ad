"""The commands that run as jobs, one a file. The file's name is the command's, and its `COMMAND` does the work."""

import pkgutil

NAMES = tuple(module.name for module in pkgutil.iter_modules(__path__))
