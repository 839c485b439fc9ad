"""`mdm-harness list`."""

import dataclasses
import json
from typing import Any

from rich.table import Table
from rich.text import Text

from harness import catalog
from harness.common.errors import HarnessError, suggest
from harness.core.component import Options, plain, type_hints, type_name
from harness.core.registry import GROUPS, KINDS, REGISTRY, Entry
from harness.sweeps import overrides
from harness.sweeps.console import console
from harness.sweeps.keys import ALL_SECTIONS, TOP_LEVEL, defaults


def show(arguments: list[str]) -> None:
    """Everything in brief; one group, component or section with help for each option."""
    named = overrides.parse(overrides.clean([each for each in arguments if each.startswith("plugins=")]))
    overrides.share_plugin_folders(overrides.named_plugin_folders(named))
    catalog.load_plugins()
    words = [each.rpartition("=")[2] for each in arguments if not each.startswith("plugins=")]
    entries = [entry for group in KINDS for entry in REGISTRY.entries(group)]
    if not words:
        _overview()
    for word in words:
        matches = [entry for entry in entries if word in (entry.name, entry.cls.group, f"{entry.cls.group}s")]
        for entry in matches:
            _details(_choice(entry), entry.summary, entry.cls, entry.defaults())
        kinds = TOP_LEVEL if word == "keys" else [ALL_SECTIONS[word]] if word in ALL_SECTIONS else []
        for kind in kinds:
            _details(f"{kind.group or 'top-level'} keys", "", kind, defaults(kind))
        if not matches and not kinds:
            known = {*KINDS, *ALL_SECTIONS, "keys", *(entry.name for entry in entries)}
            raise HarnessError(f"Nothing is called '{word}'. {suggest(word, known)}")


def _overview() -> None:
    for group in KINDS:
        _table(
            f"{group}=" if group in GROUPS else f"estimator.{group}s=[...]",
            [(entry.name, _brief(entry)) for entry in REGISTRY.entries(group)],
        )
    experiments = sorted(catalog.conf_folder().glob("experiment/*.yaml"))
    _table(
        "experiment=",
        [(file.stem, Text(file.read_text(encoding="utf-8").splitlines()[1].lstrip("# "))) for file in experiments],
    )
    top_level = {name: value for kind in TOP_LEVEL for name, value in defaults(kind).items()}
    sections = [(f"{name}.", Text(_assignments(defaults(kind)))) for name, kind in ALL_SECTIONS.items()]
    _table("other keys", [("keys", Text(_assignments(top_level))), *sections])
    console().print("For help on each option: mdm-harness list NAME")


def _choice(entry: Entry) -> str:
    if entry.cls.group in GROUPS:
        return f"{entry.cls.group}={entry.name}"
    return f"estimator.scorers=[{f'{{name:{entry.name},OPTION:VALUE}}' if entry.defaults() else entry.name}]"


def _brief(entry: Entry) -> Text:
    options = _assignments(entry.preset or entry.defaults())
    options += " (and the other options of its base)" if entry.preset else ""
    return Text("\n").join(filter(None, [Text(entry.summary), Text(options, style="dim")]))


def _details(title: str, summary: str, kind: type[Options], values: dict[str, Any]) -> None:
    rows = []
    for field in dataclasses.fields(kind):
        about = Text(field.metadata.get("help", ""))
        about.append(f" [{type_name(type_hints(kind)[field.name])}]", style="dim")
        key = f"{field.name}:" if kind.group == "scorer" else f"{kind.key(field.name)}="
        rows.append((key + _shown(values[field.name]), about))
    _table(title, rows, summary)


def _table(title: str, rows: list[tuple[str, Text]], summary: str = "") -> None:
    table = Table(box=None, show_header=False, padding=(0, 0, 0, 2))
    table.add_column(style="cyan", overflow="fold", max_width=40)
    table.add_column(overflow="fold")
    for name, text in rows:
        table.add_row(Text(name), text)
    console().print(Text.assemble((title, "bold"), summary and f"  {summary}"), table, "", sep="\n")


def _assignments(values: dict[str, Any]) -> str:
    return " ".join(f"{name}={_shown(value)}" for name, value in values.items())


def _shown(value: Any) -> str:
    if value is dataclasses.MISSING:
        return "(required)"
    return value if isinstance(value, str) else json.dumps(plain(value), separators=(",", ":"), default=str)
