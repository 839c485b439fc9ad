"""Names for components."""

import dataclasses
import re
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from harness.common.errors import HarnessError, suggest
from harness.core.component import Component, Options, default_of

GROUPS = ("target", "denoiser", "planner", "schedule", "estimator")
"""The kinds of component of which a run has one each. They are Hydra's config groups."""
KINDS = (*GROUPS, "scorer")
NAME_PATTERN = r"[A-Za-z][A-Za-z0-9_-]*"
ComponentClass = TypeVar("ComponentClass", bound=type[Component])


@dataclass(frozen=True)
class Entry:
    """A class under a name. A preset is a class with other defaults."""

    name: str
    cls: type[Component]
    file: str
    summary: str
    preset: dict[str, Any] = field(default_factory=dict)

    @property
    def origin(self) -> str:
        return f"{self.file} ({self.cls.__name__})" if self.file.endswith(".py") else self.file

    def defaults(self) -> dict[str, Any]:
        self.cls.undo_dataclass()
        return {item.name: default_of(item) for item in dataclasses.fields(self.cls)} | self.preset

    def build(self, options: dict[str, Any]) -> Component:
        self.cls.undo_dataclass()
        component = self.cls(**self.preset | options)
        if self.preset:
            component.mark_preset(self.name, self.preset)
        return component


class Registry:
    def __init__(self) -> None:
        self._entries: dict[str, dict[str, list[Entry]]] = {group: {} for group in KINDS}

    def add(self, entry: Entry) -> None:
        # The same class again is a reload, or a notebook cell run twice, and replaces its entry.
        named = self._entries[entry.cls.group]
        named[entry.name] = [other for other in named.get(entry.name, []) if other.origin != entry.origin]
        named[entry.name].append(entry)

    def forget(self, file: str) -> None:
        for named in self._entries.values():
            for name in list(named):
                named[name] = [entry for entry in named[name] if entry.file != file]
                if not named[name]:
                    del named[name]

    def entries(self, group: str) -> list[Entry]:
        """One entry a name, in alphabetical order."""
        if group not in KINDS:
            raise HarnessError(f"Unknown group '{group}'. {suggest(group, KINDS)}")
        return [found[0] for _, found in sorted(self._entries[group].items())]

    def get(self, group: str, name: str) -> Entry:
        names = [entry.name for entry in self.entries(group)]
        if name not in names:
            raise HarnessError(f"Unknown {group} '{name}'. {suggest(name, names)}")
        if clash := self.clashes().get((group, name)):
            raise HarnessError(clash)
        return self._entries[group][name][0]

    def clashes(self) -> dict[tuple[str, str], str]:
        """A message for each name that several files define."""
        return {
            (group, name): f"The {group} name '{name}' is defined twice: in "
            f"{' and in '.join(entry.origin for entry in found)}. Rename one of them."
            for group, named in self._entries.items()
            for name, found in named.items()
            if len(found) > 1
        }


REGISTRY = Registry()


def register(name: str) -> Callable[[ComponentClass], ComponentClass]:
    """Class decorator: make a component available as `GROUP=name`. Its base class gives the group."""
    if not isinstance(name, str) or not re.fullmatch(NAME_PATTERN, name):
        raise HarnessError(f'Write @harness.register("name") with letters, digits, _ or -; got {name!r}.')

    def decorate(cls: ComponentClass) -> ComponentClass:
        if not issubclass(cls, Component) or cls.group not in KINDS:
            raise HarnessError(
                f"{cls.__name__} must subclass harness.Planner, Schedule, Target, Denoiser, Estimator or Scorer."
            )
        if "name" in cls.__dataclass_fields__:
            raise HarnessError(f"{cls.__name__}: an option cannot be called 'name'.")
        cls.undo_dataclass()
        if cls.__init__ is not Options.__init__:
            raise HarnessError(
                f"{cls.__name__} has an __init__, whose arguments could not be recorded. Declare options as typed "
                f"fields, such as `weight: float = 1.0`, and set up the rest in __post_init__."
            )
        cls._registered = name
        file = getattr(sys.modules.get(cls.__module__), "__file__", None) or cls.__module__
        summary = " ".join((cls.__doc__ or "").strip().split("\n\n")[0].split())
        REGISTRY.add(Entry(name, cls, file, summary))
        return cls

    return decorate
