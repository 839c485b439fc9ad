"""Overrides before Hydra sees them, and Hydra's complaints in plain words."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from harness import catalog
from harness.common.errors import HarnessError, missing_extra, suggest
from harness.core.registry import GROUPS, REGISTRY
from harness.run import DEFAULTS
from harness.sweeps.keys import ALL_SECTIONS, defaults, top_level_names
from harness.tracking.address import hide_credentials

_ITEM = re.compile(r"""'[^']*'(?=,|$)|"[^"]*"(?=,|$)|(?:\$\{[^}]*\}|\([^()]*\)|[^,])+""")


def quoted(key: str, value: str) -> str:
    return f"{key}={_in_quotes(value)}"


def _in_quotes(value: str) -> str:
    escaped = re.sub(r"(\\*)('|$)", lambda found: found[1] * 2 + ("\\'" if found[2] else ""), value, count=0)
    return f"'{escaped}'"


def clean(overrides: list[str], sweep: bool = False) -> list[str]:
    """Take credentials out before Hydra writes them to disk, and quote values that its grammar cannot read."""
    cleaned = []
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals and not key.startswith("~"):
            raise HarnessError(f"'{override}' is not an override. Write key=value, with no spaces around the =.")
        if key.lstrip("+") == "tracking.uri" and "://" in value:
            override = quoted(key, hide_credentials(value.strip("'\"")))
        elif not _parses(override):
            override = f"{key}={_readable(value, sweep)}"
        cleaned.append(override)
    return cleaned


def _readable(value: str, sweep: bool) -> str:
    """Commas part the items of a list or a sweep, as in ASCII; but not in prose, or in the name of a file."""
    is_list = value.startswith("[") and value.endswith("]") and not set("[]") & set(value[1:-1])
    items = _ITEM.findall(value[1:-1] if is_list else value)
    is_text = os.path.exists(os.path.expanduser(value)) or not (is_list or (sweep and ", " not in value))
    if is_text or (not is_list and set("[]{}") & set(re.sub(r"\$\{[^}]*\}", "", value))):
        return _in_quotes(value)
    joined = ",".join(item if _parses(f"key={item}") else _in_quotes(item.strip()) for item in items)
    return f"[{joined}]" if is_list else joined


def parse(overrides: list[str]) -> list[Override]:
    return OverridesParser.create().parse_overrides(overrides)


def named_plugin_folders(overrides: list[Override]) -> list[str]:
    values = [each.value() for each in overrides if each.key_or_group == "plugins" and not each.is_sweep_override()]
    items = [item for value in values for item in (value if isinstance(value, list) else [value])]
    return [str(getattr(item, "text", item)) for item in items]


def share_plugin_folders(folders: list[str]) -> None:
    """Put them where this process and its jobs will look."""
    if folders:
        whole = [str(Path(folder).expanduser().resolve()) for folder in folders]
        earlier = os.environ.get(catalog.FOLDERS_VARIABLE)
        os.environ[catalog.FOLDERS_VARIABLE] = os.pathsep.join(filter(None, [earlier, *whole]))


def chosen_names(overrides: list[Override], group: str) -> list[str]:
    """The names that the command line picks in a group; none for a glob."""
    for override in reversed(overrides):
        if override.key_or_group == group and not override.is_delete():
            value = override.value()
            values = getattr(value, "list", [value])
            return [getattr(each, "text", each) for each in values if isinstance(getattr(each, "text", each), str)]
    return []


def check_names(overrides: list[Override], choices: Callable[[str], list[str]]) -> None:
    """A name may also be that of the user's own file in the group's folder."""
    for group in GROUPS:
        theirs = set(choices(group)) - {entry.name for entry in REGISTRY.entries(group)}
        for name in chosen_names(overrides, group):
            if name not in theirs:
                catalog.entry(group, name)


@contextmanager
def explained(overrides: list[Override]) -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException, yaml.YAMLError) as error:
        raise _explain(error, overrides) from None


def _explain(error: Exception, overrides: list[Override]) -> HarnessError:
    if isinstance(error, yaml.YAMLError):
        return HarnessError(f"A config file is not valid YAML: {' '.join(str(error).split())}")
    message = str(error)
    if found := re.search(r"Could not override '([^']+)'", message):
        return HarnessError(_unknown_key(found[1], overrides))
    if re.search(r"Could not (find|load) 'hydra/launcher/submitit", message):
        return missing_extra("The submitit launcher", "cluster")
    if re.search(r"Could not (find|load) 'hydra/sweeper/optuna", message):
        return HarnessError("The Optuna sweeper is not installed: pip install hydra-optuna-sweeper")
    if found := re.search(r"Could not find '([^']+)/([^'/]+)'", message):
        return HarnessError(
            f"Unknown {found[1]} '{found[2]}'. {suggest(found[2], getattr(error, 'options', None) or [])}"
        )
    if found := re.search(r"Ambiguous value for argument '(.*)'", message):
        return HarnessError(
            f"{found[1]} has several values. Add -m to sweep over them, "
            f"write a list as [1,2], or quote text as key=\"'a,b'\"."
        )
    cause = f": {str(error.__cause__).splitlines()[0]}" if error.__cause__ and str(error.__cause__) else ""
    return HarnessError(f"{(message.splitlines() or ['The config cannot be composed'])[0]}{cause}")


def _unknown_key(key: str, overrides: list[Override]) -> str:
    group, _, name = key.partition(".")
    if group in ALL_SECTIONS and name:
        return f"Unknown option {key}. {suggest(name, defaults(ALL_SECTIONS[group]))}"
    if group in GROUPS and name:
        entries = {entry.name: entry.defaults() for entry in REGISTRY.entries(group)}
        chosen = [each for each in chosen_names(overrides, group) if each in entries] or [DEFAULTS[group]]
        lacking = next((each for each in chosen if name not in entries[each]), chosen[0])
        owners = ", ".join(each for each, options in entries.items() if name in options)
        hint = f"It is an option of {group}={owners}." if owners else suggest(name, entries[lacking])
        if hasattr(REGISTRY.get(group, lacking).cls, name):
            hint = "An attribute is an option only if it has a type annotation."
        return f"Unknown option {key} for {group}={lacking}. {hint}"
    known = top_level_names()
    groups = {each for each in GROUPS for entry in REGISTRY.entries(each) if key in entry.defaults()}
    hint = (
        f"Did you mean {' or '.join(f'{each}.{key}' for each in sorted(groups))}?" if groups else suggest(group, known)
    )
    return f"Unknown key '{key}'. {hint}"


def _parses(override: str) -> bool:
    try:
        parse([override])
    except HydraException:
        return False
    return True
