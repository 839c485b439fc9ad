"""Shell completion. Hydra writes the shell's script; we answer from a cache, so that no key press imports torch."""

import json
import os
import re
import sysconfig
from contextlib import suppress
from glob import escape, glob
from pathlib import Path
from typing import Any

from harness.common.files import digest, write_atomically

_FLAGS = ("--multirun", "--config-dir", "--config-name", "--config-path", "--cfg", "--help", "--version")
_RUN = ""
"""Stands for the commands that take overrides."""


def answer() -> int:
    line = os.environ.get("COMP_LINE", "")
    print("\n".join(complete(line[: int(os.environ.get("COMP_POINT") or len(line))], _vocabulary())))
    return 0


def complete(line: str, known: dict[str, Any]) -> list[str]:
    """What the last word of `line` could become."""
    *before, word = re.split(r"\s+", line.lstrip())[1:] or [""]
    if before[-1:] in (["--config-dir"], ["--config-path"], ["-cd"], ["-cp"]) or before[:1] == ["upload"]:
        return _files("", word)
    if before[:1] == ["list"]:
        return _starting(word, known["listed"])
    keys = dict(known["keys"].get("".join(before[:1]), known["keys"][_RUN]))
    if "".join(before[:1]) not in known["keys"] or not before:
        given = dict(each.split("=", 1) for each in before if "=" in each)
        for group, default in known["defaults"].items():
            for name in given.get(group, default).split(","):
                keys |= known["options"].get(f"{group}={name}", {})
    key, equals, value = word.partition("=")
    if not equals:
        commands = known["commands"] if before in ([], ["-m"], ["--multirun"]) else []
        return _starting(word, [*commands, *(f"{key}=" for key in keys), *(_FLAGS if word.startswith("-") else ())])
    earlier, comma, last = value.rpartition(",")
    start = f"{key}={earlier}{comma}"
    if choices := keys.get(key):
        return _starting(word, [start + each for each in choices if each not in earlier.split(",")])
    return _files(start, last) if last else []


def _starting(word: str, candidates: list[str]) -> list[str]:
    return sorted({each for each in candidates if each.startswith(word)})


def _files(start: str, typed: str) -> list[str]:
    return sorted(start + each + "/" * os.path.isdir(each) for each in glob(f"{escape(typed)}*"))


def _vocabulary() -> dict[str, Any]:
    """Cached until our files or a plugin's change."""
    import harness.conf
    import harness.plugins

    named = filter(None, os.environ.get("MDM_HARNESS_PLUGINS", "").split(os.pathsep))
    ours = [Path(package.__path__[0]) for package in (harness, harness.conf, harness.plugins)]
    files = [file for folder in ours for ending in ("py", "yaml") for file in folder.rglob(f"*.{ending}")]
    files += [file for folder in ("plugins", *named) for file in Path(folder).expanduser().resolve().glob("*.py")]
    # Installing a package, which may bring plugins, changes its folder.
    watched = [*files, Path(sysconfig.get_path("purelib"))]
    stamp = digest(sorted({(str(each), each.stat().st_mtime_ns) for each in watched if each.exists()}))
    file = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "mdm-harness", "completion.json")
    with suppress(OSError, ValueError, KeyError, TypeError):
        if (cached := json.loads(file.read_bytes()))["stamp"] == stamp:
            return dict(cached)
    from harness.cli.vocabulary import vocabulary

    known = vocabulary() | {"stamp": stamp}
    with suppress(OSError):
        write_atomically(file, json.dumps(known))
    return known
