"""Overrides before Hydra sees them, and Hydra's complaints in plain words."""

import os
import re
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import HydraException

from harness import catalog
from harness.common.errors import HarnessError, missing_extra, suggest
from harness.core.registry import GROUPS, REGISTRY
from harness.run import DEFAULTS
from harness.sweeps.keys import ALL_SECTIONS, TOP_LEVEL, defaults
from harness.tracking.address import hide_credentials


def quoted(key: str, value: str) -> str:
    escaped = re.sub(r"(\\*)('|$)", lambda found: found[1] * 2 + ("\\'" if found[2] else ""), value, count=0)
    return f"{key}='{escaped}'"


def clean(overrides: list[str]) -> list[str]:
    """Take credentials out before Hydra writes them to disk, and quote values that its grammar cannot read."""
    cleaned = []
    for override in overrides:
        key, equals, value = override.partition("=")
        if not equals and not key.startswith("~"):
            raise HarnessError(f"'{override}' is not an override. Write key=value, with no spaces around the =.")
        if key.lstrip("+") == "tracking.uri" and "://" in value:
            override = quoted(key, hide_credentials(value.strip("'\"")))
        elif not _parses(override):
            override = quoted(key, value)
        cleaned.append(override)
    return cleaned


def parse(overrides: list[str]) -> list[Override]:
    return OverridesParser.create().parse_overrides(overrides)


def share_plugin_folders(overrides: list[Override]) -> None:
    """Put the folders of `plugins=` where this process and its jobs will look."""
    for override in overrides:
        if override.key_or_group == "plugins" and not override.is_sweep_override():
            value = override.value()
            folders = [
                str(Path(str(getattr(each, "text", each))).expanduser().resolve())
                for each in (value if isinstance(value, list) else [value])
            ]
            os.environ[catalog.FOLDERS_VARIABLE] = os.pathsep.join(
                filter(None, [os.environ.get(catalog.FOLDERS_VARIABLE), *folders])
            )


def chosen_names(overrides: list[Override], group: str) -> list[str]:
    """The names that the command line picks in a group; none for a glob."""
    for override in reversed(overrides):
        if override.key_or_group == group and not override.is_delete():
            value = override.value()
            values = getattr(value, "list", [value])
            return [getattr(each, "text", each) for each in values if isinstance(getattr(each, "text", each), str)]
    return []


def check_names(overrides: list[Override]) -> None:
    for group in GROUPS:
        for name in chosen_names(overrides, group):
            catalog.entry(group, name)


def explain(error: Exception, overrides: list[Override]) -> HarnessError:
    message = str(error)
    if found := re.search(r"Could not override '([^']+)'", message):
        return HarnessError(_unknown_key(found[1], overrides))
    if re.search(r"Could not (find|load) 'hydra/launcher/submitit", message):
        return missing_extra("The submitit launcher", "cluster")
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
    return HarnessError(f"{message.splitlines()[0]}{cause}")


def _unknown_key(key: str, overrides: list[Override]) -> str:
    group, _, name = key.partition(".")
    if group in ALL_SECTIONS and name:
        return f"Unknown option {key}. {suggest(name, defaults(ALL_SECTIONS[group]))}"
    if group in GROUPS and name:
        entries = {entry.name: entry.defaults() for entry in REGISTRY.entries(group)}
        chosen = chosen_names(overrides, group) or [DEFAULTS[group]]
        lacking = next((each for each in chosen if name not in entries[each]), chosen[0])
        owners = ", ".join(each for each, options in entries.items() if name in options)
        hint = f"It is an option of {group}={owners}." if owners else suggest(name, entries[lacking])
        if hasattr(REGISTRY.get(group, lacking).cls, name):
            hint = "An attribute is an option only if it has a type annotation."
        return f"Unknown option {key} for {group}={lacking}. {hint}"
    known = [*GROUPS, "experiment", *ALL_SECTIONS, *(name for kind in TOP_LEVEL for name in defaults(kind))]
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
