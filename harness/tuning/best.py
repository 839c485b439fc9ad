"""What a search found, and its stored form: best.yaml."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from harness import catalog
from harness.common.errors import HarnessError
from harness.common.files import check_format, existing_file, write_atomically
from harness.core.component import Component, is_plain
from harness.core.registry import REGISTRY
from harness.results.result import Result
from harness.run import SECTIONS, Run
from harness.tuning.candidates import brief

FORMAT = 1
BEST_FILE = "best.yaml"


@dataclass(frozen=True)
class Tuned:
    result: Result
    """The winner on held-out sequences. `details["tuning"]` has its gains, and the course of the search."""
    run: Run

    @property
    def sampler(self) -> dict[str, Any]:
        """The winner, as keywords of `evaluate` and `sample`."""
        run = self.run
        chosen = {"planner": run.planner, "schedule": run.schedule, "tokens": run.tokens.changed_options()}
        return chosen | {"steps": run.settings.steps}

    def as_yaml(self, plugins: Iterable[str | Path] = ()) -> str:
        """The whole run. A component that only exists as an object is left out, to be given again."""
        run = self.run
        named = {group: each for group, each in run.components.items() if _can_be_named(each)}
        config: dict[str, Any] = {group: _anchored(brief(each)) for group, each in named.items()}
        config |= {name: _anchored(changed) for name in SECTIONS if (changed := getattr(run, name).changed_options())}
        files = [file for file in catalog.plugin_files(named.values()) if not _is_shipped(file)]
        folders = [str(Path(folder).expanduser().resolve()) for folder in (*plugins, *(file.parent for file in files))]
        config |= run.settings.changed_options() | ({"plugins": list(dict.fromkeys(folders))} if folders else {})
        lines = ["# mdm-harness --config-dir THIS_FOLDER --config-name best"]
        lines += [f"# Give {group} again: it was an object." for group in run.components if group not in named]
        text = yaml.safe_dump({"format": FORMAT} | config, sort_keys=False, default_flow_style=None, allow_unicode=True)
        return "\n".join([*lines, text])

    def save(self, folder: str | Path) -> Path:
        """Write best.yaml and result.json there, and return the first."""
        folder = Path(folder).expanduser()
        self.result.save(folder)
        write_atomically(folder / BEST_FILE, self.as_yaml())
        return folder / BEST_FILE


def load_config(path: str | Path) -> dict[str, Any]:
    """A best.yaml, or the one in a folder, as keywords of `evaluate` and `sample`. Its plugins are loaded."""
    path = Path(path).expanduser()
    file = existing_file(path / BEST_FILE if path.is_dir() else path, "load_config")
    try:
        config = yaml.safe_load(file.read_bytes())
    except yaml.YAMLError as error:
        raise HarnessError(f"{file} is not valid YAML: {' '.join(str(error).split())}") from None
    check_format(config.pop("format", None) if isinstance(config, dict) else None, FORMAT, file, "tuned config")
    folders = config.pop("plugins", None) or []
    catalog.load_plugins(*([folders] if isinstance(folders, str) else folders))
    return dict(config)


def _can_be_named(component: Component) -> bool:
    registered = any(entry.name == component.name for entry in REGISTRY.entries(component.group))
    return registered and is_plain(component.options())


def _is_shipped(file: Path) -> bool:
    return file.resolve().parent == catalog.conf_folder().resolve().with_name("plugins")


def _anchored(options: dict[str, Any]) -> dict[str, Any]:
    """With paths made absolute, so that the file works from any folder."""

    def anchored(name: str, value: Any) -> Any:
        is_path = name in ("data", "path", "vocab", "model", "adapter", "tokenizer") and isinstance(value, str)
        return str(Path(value).expanduser().resolve()) if is_path and Path(value).expanduser().exists() else value

    return {name: anchored(name, value) for name, value in options.items()}
