"""A config file of the user's, laid over our defaults: their own, a run's config.yaml, or best.yaml."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import yaml
from hydra.core.config_store import ConfigStore
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from harness import catalog
from harness.common.errors import HarnessError, suggest
from harness.common.files import check_format
from harness.common.progress import LOG
from harness.core.registry import GROUPS, REGISTRY
from harness.sweeps.keys import ALL_SECTIONS, register_component, top_level_names

FORMAT = 1
"""Of the config files that we write. A file without a number is of format 1."""
ROOT = "config"
_SELF = "_self_"
_SETTINGS = "mdm_harness_settings"


@dataclass
class UserConfig:
    folder: Path | None = None
    name: str = "mdm_harness"
    entries: list[Any] = field(default_factory=list)
    """Its defaults list, without our own configs and the files that are merged into `values`."""
    values: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def find(cls, folder_name: str | None, name: str | None) -> "UserConfig":
        """From --config-dir or --config-path, and --config-name."""
        folder = Path(folder_name).expanduser().resolve() if folder_name else None
        if folder and not folder.is_dir():
            raise HarnessError(f"The config folder {folder_name} does not exist.")
        if not folder and name and name.endswith((".yaml", ".yml")) and Path(name).expanduser().is_file():
            folder, name = Path(name).expanduser().resolve().parent, Path(name).name
        file = folder and _file(folder, name or ROOT)
        if folder and file and (name or _is_for_us(file)):
            if not name:
                LOG.info("Using %s.", file)
            return cls(folder, file.stem, *_gather(folder, file, ()))
        if name and name.removesuffix(".yaml") != ROOT:
            known = [each.stem for each in folder.glob("*.yaml")] if folder else []
            hint = suggest(name, known) if folder else "Name its folder with --config-dir."
            raise HarnessError(f"There is no config '{name}'{f' in {folder_name}' if folder else ''}. {hint}")
        if name and folder and not any((folder / group).is_dir() for group in ("experiment", "hydra", *GROUPS)):
            raise HarnessError(f"There is no {ROOT}.yaml in {folder_name}.")
        return cls(folder)

    def plugin_folders(self) -> list[str]:
        """Those that it names; and, if a component is unknown without them, the copies that its run kept."""
        named = self.values.get("plugins") or []
        named = [each for each in ([named] if isinstance(named, str) else named) if Path(each).expanduser().is_dir()]
        catalog.load_plugins(*named)
        chosen = {group: self._chosen(group) for group in GROUPS}
        unknown = any(name and name not in _registered(group) for group, name in chosen.items())
        if unknown and self.folder:
            copies = (self.folder.parent if self.folder.name == ".hydra" else self.folder) / "plugins"
            if copies.is_dir():
                LOG.info("Loading the plugins in %s.", copies)
                self.values["plugins"] = named = [*named, str(copies)]
        return named

    def register(self) -> str:
        """The name of the primary config. Call it after `register_with_hydra`."""
        if not self.folder:
            return ROOT
        settings = _read(catalog.conf_folder() / f"{ROOT}.yaml")
        ours = settings.pop("defaults")
        values, chosen = dict(self.values), {}
        for group in GROUPS:
            if name := self._chosen(group):
                if name not in _registered(group):
                    catalog.entry(group, name)
                # Its options go with the choice, so that `planner=other` leaves them behind.
                register_component(REGISTRY.get(group, name), values.pop(group))
                chosen[group] = name
        first = [each for each in ours if _key(each) in ("keys", *GROUPS)]
        first = [{_key(each): chosen[_key(each)]} if _key(each) in chosen else each for each in first]
        theirs: list[Any] = []
        last = {_key(each): each[_key(each)] for each in ours if _key(each).startswith("override ")}
        for entry in self.entries or [_SELF]:
            key = _key(entry)
            taken = key in GROUPS or (key == "experiment" and key in map(_key, theirs))
            if isinstance(entry, dict) and (key.startswith("override ") or taken):
                last[f"override {key.removeprefix('override ')}"] = entry[key]
            else:
                theirs.append(entry)
        theirs += [] if "experiment" in map(_key, theirs) else [{"experiment": None}]
        defaults = [*first, _SETTINGS, *theirs, *({key: value} for key, value in last.items())]
        ConfigStore.instance().store(_SETTINGS, settings)
        ConfigStore.instance().store(name := f"{self.name}_over_defaults", values | {"defaults": defaults})
        return name

    def _chosen(self, group: str) -> str | None:
        node = self.values.get(group)
        return node.get("name") if isinstance(node, dict) else None


def as_yaml(keys: dict[str, Any]) -> str:
    """Resolved keys, as a file that repeats the run."""
    return OmegaConf.to_yaml({"format": FORMAT} | _escaped(keys))


def _escaped(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_escaped(item) for item in value]
    return value.replace("${", "\\${") if isinstance(value, str) else value


def _gather(folder: Path, file: Path, chain: tuple[Path, ...]) -> tuple[list[Any], dict[str, Any]]:
    own = {key: value for key, value in _read(file).items() if value is not None or key not in (*GROUPS, *ALL_SECTIONS)}
    check_format(own.pop("format", FORMAT), FORMAT, file, "config")
    listed = own.pop("defaults", None) or []
    own |= {group: {"name": own[group]} for group in GROUPS if isinstance(own.get(group), str)}
    for key in (*GROUPS, *ALL_SECTIONS):
        if not isinstance(own.get(key, {}), dict):
            raise HarnessError(f"{file}: {key} must be {'a name, or ' * (key in GROUPS)}keys and values.")
    entries: list[Any] = []
    values: dict[str, Any] = {}
    for entry in listed if _SELF in listed else [*listed, _SELF]:
        name = entry.lstrip("/") if isinstance(entry, str) else ""
        beside = _file(folder, name) if name and "/" not in name else None
        if entry == _SELF:
            entries, values = [*(each for each in entries if each != _SELF), _SELF], _merged(values, own)
        elif beside and beside not in (*chain, file) and (name != ROOT or _is_for_us(beside)):
            more, theirs = _gather(folder, beside, (*chain, file))
            entries, values = [*(each for each in entries if each != _SELF), *more], _merged(values, theirs)
        elif name == ROOT:
            entries.append({"experiment": None})
        elif name != "keys":
            entries.append(entry)
    for group in (_key(entry).removeprefix("override ") for entry in listed if isinstance(entry, dict)):
        if group in GROUPS and "name" in values.get(group, {}) and "name" not in own.get(group, {}):
            values[group] = own.get(group, {})  # This file's choice replaces that of a file that it includes.
    return entries, values


def _merged(below: dict[str, Any], above: dict[str, Any]) -> dict[str, Any]:
    """Another component's options are dropped with it."""
    names = {group: (above.get(group) or {}).get("name") for group in GROUPS}
    kept = {key: node for key, node in below.items() if not names.get(key) or names[key] == node.get("name")}
    merged: Any = OmegaConf.to_container(OmegaConf.merge(kept, above))
    return merged


def _is_for_us(file: Path) -> bool:
    """A folder that is named for its experiments may hold another program's config.yaml."""
    try:
        foreign = sorted(map(str, _read(file).keys() - {"defaults", "format", "hydra", *top_level_names()}))
    except HarnessError as error:
        LOG.warning("%s It is ignored.", error)
        return False
    if foreign:
        LOG.warning("%s is ignored, since '%s' is no key of ours. --config-name makes it count.", file, foreign[0])
    return not foreign


def _read(file: Path) -> dict[str, Any]:
    content = file.read_bytes()
    try:
        # Windows editors save UTF-16, which json knows how to detect.
        values = OmegaConf.to_container(OmegaConf.create(content.decode(json.detect_encoding(content))))
    except UnicodeDecodeError:
        raise HarnessError(f"{file} is not in UTF-8 or UTF-16. Save it as UTF-8.") from None
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError) as error:
        raise HarnessError(f"{file} is not a YAML config: {' '.join(str(error).split())[:300]}.") from None
    if not isinstance(values, dict):
        raise HarnessError(f"{file} must hold keys and values, not a list.")
    return {str(key): value for key, value in values.items()}


def _file(folder: Path, name: str) -> Path | None:
    return next((file for ending in (".yaml", ".yml", "") if (file := folder / f"{name}{ending}").is_file()), None)


def _key(entry: Any) -> str:
    return str(next(iter(entry), "") if isinstance(entry, dict) else entry)


def _registered(group: str) -> set[str]:
    return {entry.name for entry in REGISTRY.entries(group)}
