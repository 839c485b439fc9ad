"""Every component that can be named: ours, the presets, and users' plugins."""

import importlib
import importlib.metadata
import importlib.util
import os
import pkgutil
import re
import sys
import traceback
from codecs import BOM_UTF16_BE, BOM_UTF16_LE
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import yaml

from harness.common.errors import HarnessError
from harness.common.files import digest, file_digest
from harness.common.progress import LOG
from harness.core.component import Component
from harness.core.registry import KINDS, REGISTRY, Entry

ENTRY_POINT_GROUP = "mdm_harness.plugins"
FOLDERS_VARIABLE = "MDM_HARNESS_PLUGINS"
_IMPORTS_HARNESS = re.compile(r"^\s*(from\s+harness\b|import\s+([\w., ]+,\s*)?harness\b)", re.MULTILINE)


@dataclass(frozen=True)
class Broken:
    """A plugin that failed to load. Runs that do not use it go on."""

    message: str
    source: str

    def might_define(self, name: str) -> bool:
        return re.search(rf"""["']{re.escape(name)}["']""", self.source) is not None


_loaded: dict[Path, str] = {}
_broken: dict[str, Broken] = {}
_warned: set[str] = set()


def load_plugins(*folders: str | Path, home: str | Path = ".") -> None:
    """Load the plugins in `folders`, `home`/plugins, the folders of MDM_HARNESS_PLUGINS, and entry points.

    `evaluate` and `make` do this themselves. A file is run again only if it has changed.
    """
    _load_installed()
    named = [*folders, *filter(None, os.environ.get(FOLDERS_VARIABLE, "").split(os.pathsep))]
    for folder in named:
        if not Path(folder).expanduser().is_dir():
            raise HarnessError(f"The plugin folder {folder} does not exist.")
    for folder in (*named, Path(home) / "plugins"):
        for file in sorted(Path(folder).expanduser().resolve().glob("*.py")):
            if not file.name.startswith((".", "_")):
                _load_file(file)
    for message in problems():
        if message not in _warned:
            _warned.add(message)
            LOG.warning(message)


def problems() -> list[str]:
    return [*(broken.message for broken in _broken.values()), *REGISTRY.clashes().values()]


def entry(group: str, name: str) -> Entry:
    load_plugins()
    if name not in (known.name for known in REGISTRY.entries(group)):
        for broken in _broken.values():
            if broken.might_define(name):
                raise HarnessError(f"{group}={name} cannot be used. {broken.message}")
    return REGISTRY.get(group, name)


def make(group: str, name: str, /, **options: Any) -> Any:
    """The registered component, as in `make("target", "markov", length=64)`."""
    return entry(group, name).build(options)


def resolve(group: str, given: Component | type[Component] | str | dict[str, Any]) -> Any:
    """A component from itself, its class, its name, or a dict of its name and options."""
    if isinstance(given, str):
        return make(group, given)
    if isinstance(given, dict) and "name" in given:
        return make(group, given["name"], **{key: value for key, value in given.items() if key != "name"})
    component = given() if isinstance(given, type) and issubclass(given, Component) else given
    if not isinstance(component, Component) or component.group != group:
        hint = " Wrap a model with harness.wrap." if group == "denoiser" else ""
        raise HarnessError(
            f'{group} must be a name, a dict with a "name", or a {group} object, not {type(given).__name__}.{hint}'
        )
    return component


def conf_folder() -> Path:
    return Path(importlib.import_module("harness.conf").__path__[0])


@cache
def _load_installed() -> None:
    for package_name in (*(f"harness.{group}s" for group in KINDS), "harness.plugins"):
        for module in pkgutil.walk_packages(importlib.import_module(package_name).__path__, f"{package_name}."):
            file = Path(importlib.import_module(module.name).__file__ or "").resolve()
            if package_name == "harness.plugins":
                _loaded[file] = file_digest(file)
    for file in sorted(conf_folder().glob("presets/*/*.yaml")):
        preset = yaml.safe_load(file.read_text(encoding="utf-8"))
        base = REGISTRY.get(file.parent.name, preset["base"])
        REGISTRY.add(Entry(file.stem, base.cls, str(file), preset["summary"], preset["options"]))
    for point in importlib.metadata.entry_points(group=ENTRY_POINT_GROUP):
        _guarded(f"{point.value} (entry point)", f'"{point.name}"', point.load)


def _load_file(file: Path) -> None:
    # Equal contents mean one plugin found twice, as with our own plugins in a checkout.
    if not file.is_file() or (contents := file_digest(file)) in _loaded.values():
        return
    _loaded[file] = contents
    raw = file.read_bytes()
    # Windows editors save UTF-16, which Python itself refuses.
    source = raw.decode("utf-16", "replace").encode() if raw.startswith((BOM_UTF16_LE, BOM_UTF16_BE)) else raw
    text = source.decode("utf-8-sig", "replace").replace("\r", "\n")
    if _IMPORTS_HARNESS.search(text) and not _was_imported(file):
        REGISTRY.forget(str(file))
        _guarded(str(file), text, partial(_execute, file, source))


def _was_imported(file: Path) -> bool:
    """Whether the user's own `import` has already run this file."""
    modules = (sys.modules.get(name) for name in (file.stem, f"{file.parent.name}.{file.stem}", "__main__"))
    return any(Path(getattr(module, "__file__", None) or "").resolve() == file for module in modules)


def _execute(file: Path, source: bytes) -> None:
    name = f"harness_plugin_{file.stem}_{digest(str(file))[:8]}"
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    # Plugins may import helpers that sit beside them. Last on the path, these cannot shadow a library.
    if str(file.parent) not in sys.path:
        sys.path.append(str(file.parent))
    # Compiled from the bytes that were hashed: cached bytecode can be stale after a quick edit.
    exec(compile(source, str(file), "exec"), vars(module))


def _guarded(where: str, source: str, load: Callable[[], object]) -> None:
    _broken.pop(where, None)
    try:
        load()
    except (Exception, SystemExit) as error:
        REGISTRY.forget(where)
        _broken[where] = Broken(f"The plugin {_place(where, error)} failed to load: {_describe(error)}", source)


def _place(where: str, error: BaseException) -> str:
    if isinstance(error, SyntaxError):
        return f"{error.filename or where}, line {error.lineno or 1},"
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.name == "<module>"]
    own = [frame for frame in frames if frame.filename == where] or frames
    return f"{own[-1].filename}, line {own[-1].lineno}," if own else where


def _describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error.msg if isinstance(error, SyntaxError) else error}"


def plugin_files(components: Iterable[Component]) -> list[Path]:
    return list(dict.fromkeys(file for component in components for file in component.source_files()))
