"""A component is one class whose typed fields are its options, from Hydra and from Python alike."""

import dataclasses
import enum
import inspect
import math
import operator
import os
import re
import sys
import typing
import uuid
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, ClassVar, Self, dataclass_transform

import numpy as np
import pydantic

from harness.common.errors import HarnessError, suggest
from harness.common.files import digest, file_digest

_LIMITS = {"above": operator.gt, "at_least": operator.ge, "below": operator.lt, "at_most": operator.le}
_cached_hints = cache(typing.get_type_hints)
_IMPORT_LINE = re.compile(r"^\s*(?:from|import)\s.*", re.MULTILINE)
_PARSING = pydantic.ConfigDict(coerce_numbers_to_str=True, arbitrary_types_allowed=True)


def option(
    default: Any = dataclasses.MISSING,
    help: str = "",
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
    added: bool = False,
) -> Any:
    """A field with a line of help for `mdm-harness list`, and a range that is checked.

    `added` marks an option that is newer than its component: at its default, stored identities stay valid.
    """
    limits = {"above": above, "at_least": at_least, "below": below, "at_most": at_most}
    limits = {name: edge for name, edge in limits.items() if edge is not None}
    metadata = {"help": help, "limits": limits, "added": added}
    if isinstance(default, list):
        return dataclasses.field(default_factory=default.copy, metadata=metadata)
    return dataclasses.field(default=default, metadata=metadata)


@dataclass_transform(kw_only_default=True)
class Options:
    """A keyword-only dataclass that checks its fields' types and ranges when it is made."""

    __dataclass_fields__: ClassVar[dict[str, dataclasses.Field[Any]]]
    _declared: ClassVar[dict[str, dataclasses.Field[Any]]]
    group: ClassVar[str] = ""
    """The config group, which prefixes option names in messages."""

    def __init_subclass__(cls) -> None:
        for name in inspect.get_annotations(cls):
            if isinstance(vars(cls).get(name), list):
                setattr(cls, name, option(vars(cls)[name]))
        documentation = cls.__doc__
        dataclasses.dataclass(cls, kw_only=True, eq=False, init=False)
        cls.__doc__, cls._declared = documentation, dict(cls.__dataclass_fields__)
        for name, field in cls._declared.items():
            if field.default_factory is not dataclasses.MISSING:
                setattr(cls, name, field)  # So that a needless @dataclass still finds the default.

    @classmethod
    def undo_dataclass(cls) -> None:
        """A needless @dataclass would bypass the checks of types and ranges."""
        if vars(cls)["__dataclass_params__"].init and "__init__" in vars(cls):
            del cls.__init__
            cls.__dataclass_fields__ = cls._declared

    def __init__(self, **options: Any) -> None:
        fields = {field.name: field for field in dataclasses.fields(self)}
        for name in options.keys() - fields.keys():
            raise HarnessError(f"Unknown option {self.key(name)}. {suggest(name, fields)}")
        for name, field in fields.items():
            value = options.get(name, default_of(field))
            if value is dataclasses.MISSING:
                purpose = f": {field.metadata['help']}" if field.metadata.get("help") else ""
                raise HarnessError(f"{self.key(name)} must be set{purpose}.")
            setattr(self, name, self._parse(field, value))
        self.__post_init__()

    def __post_init__(self) -> None:
        """Check options against each other, and set up whatever follows from them."""

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self:
        return cls(**options)

    def changing(self, **changes: Any) -> Self:
        return self.of(self.options() | changes)

    @classmethod
    def key(cls, name: str) -> str:
        return f"{cls.group}.{name}" if cls.group else name

    def options(self) -> dict[str, Any]:
        return {field.name: plain(getattr(self, field.name)) for field in dataclasses.fields(self)}

    def changed_options(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        defaults = self._defaults()
        return {name: value for name, value in self.options().items() if value != defaults[name]}

    def refuse_both(self, name: str, replaced: str) -> None:
        """The option `name` takes the place of `replaced`, which would be silently ignored."""
        if {name, replaced} <= self.changed_options().keys():
            raise HarnessError(f"{self.key(replaced)} has no effect with {self.key(name)}. Set only one.")

    def _defaults(self) -> dict[str, Any]:
        return {field.name: plain(default_of(field)) for field in dataclasses.fields(self)}

    def _parse(self, field: dataclasses.Field[Any], value: Any) -> Any:
        key, hint = self.key(field.name), type_hints(type(self))[field.name]
        if hint is Any:
            return value
        try:
            if isinstance(value, bool) and bool not in (hint, *typing.get_args(hint)):
                raise HarnessError(f"{key} must be {type_name(hint)}, not {value}.")
            value = _parser(hint).validate_python(plain(value))
        except pydantic.ValidationError:
            raise HarnessError(f"{key} must be {type_name(hint)}, not {_short(value)}.") from None
        if isinstance(value, float) and not math.isfinite(value):
            raise HarnessError(f"{key} must be a finite number, not {value}.")
        limits = field.metadata.get("limits", {})
        if value is not None and not all(_LIMITS[name](value, edge) for name, edge in limits.items()):
            allowed = " and ".join(f"{name.replace('_', ' ')} {edge}" for name, edge in limits.items())
            raise HarnessError(f"{key} must be {allowed}, not {value}.")
        return value


class Component(Options):
    """Base of targets, denoisers, planners, schedules and estimators."""

    _registered: ClassVar[str]

    @property
    def name(self) -> str:
        """The registered name, or the class name. A subclass does not pass for its parent."""
        return vars(self).get("_preset_name") or vars(type(self)).get("_registered", type(self).__name__)

    def mark_preset(self, name: str, options: dict[str, Any]) -> None:
        self._preset_name, self._preset_options = name, options

    def _defaults(self) -> dict[str, Any]:
        return super()._defaults() | vars(self).get("_preset_options", {})

    def config(self) -> dict[str, Any]:
        return {"name": self.name} | {
            name: value if is_plain(value) else _short(value) for name, value in self.options().items()
        }

    def label(self, **shown: Any) -> str:
        """The name with the options that were changed, such as `threshold(tau=0.5)`."""
        changed = ", ".join(f"{name}={_short(value)}" for name, value in (self.changed_options() | shown).items())
        return f"{self.name}({changed})" if changed else self.name

    def identity(self) -> str:
        """Changes whenever results might: with options, the contents of named files, or plugin source."""
        if type(self).__init__ is not Options.__init__ or not is_plain(self.options()):
            return uuid.uuid4().hex  # It holds more than its options show, so nothing computed with it is reused.
        options = {name: _contents(value) for name, value in self.options().items()}
        for field in dataclasses.fields(self):
            if field.metadata.get("added") and options[field.name] == plain(default_of(field)):
                del options[field.name]
        sources = [file_digest(file) for file in self.source_files()]
        return digest([type(self).__qualname__, options, sources])

    def source_files(self) -> list[Path]:
        """The plugin files that define this class and its bases, and the files beside them that they import."""
        modules = {cls.__module__ for cls in type(self).__mro__ if issubclass(cls, Component)}
        ours = {name for name in modules if name.startswith("harness.") and ".plugins." not in name}
        files = [getattr(sys.modules.get(name), "__file__", None) for name in sorted(modules - ours)]
        found = [Path(file) for file in files if file and os.path.isfile(file)]
        for file in found:
            words = re.findall(r"\w+", " ".join(_IMPORT_LINE.findall(file.read_text("utf-8", "replace"))))
            beside = (file.with_name(f"{word}.py") for word in dict.fromkeys(words))
            found += [helper for helper in beside if helper.is_file() and helper not in found]
        return found


def default_of(field: dataclasses.Field[Any]) -> Any:
    return field.default if field.default_factory is dataclasses.MISSING else field.default_factory()


def type_hints(cls: type) -> dict[str, Any]:
    return _cached_hints(cls)


def type_name(hint: Any) -> str:
    if typing.get_origin(hint) is typing.Literal:
        return "one of " + ", ".join(map(str, typing.get_args(hint)))
    name = hint.__name__ if isinstance(hint, type) else str(hint)
    return name.replace("typing.", "").replace("None", "null")


@cache
def _parser(hint: Any) -> pydantic.TypeAdapter[Any]:
    return pydantic.TypeAdapter(hint, config=_PARSING)


def plain(value: Any) -> Any:
    if isinstance(value, enum.Enum):
        return value.value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, np.ndarray | np.generic) or type(value).__name__ == "Tensor":
        return value.tolist()
    return [plain(item) for item in value] if isinstance(value, tuple) else value


def is_plain(value: Any) -> bool:
    """Whether JSON and Hydra can hold it."""
    if isinstance(value, list | dict):
        return all(map(is_plain, value.values() if isinstance(value, dict) else value))
    return value is None or isinstance(value, bool | int | float | str)


def _contents(value: Any) -> Any:
    is_file = isinstance(value, str) and os.path.isfile(os.path.expanduser(value))
    return file_digest(Path(value).expanduser()) if is_file else value


def _short(value: Any) -> str:
    text = str(value).replace(", ", ",")
    if len(text) <= 48:
        return text
    # The digest keeps two long values that differ from looking the same.
    return f"...{text[-45:]}" if isinstance(value, str) else f"{text[:20]}...#{digest(text)[:6]}"
