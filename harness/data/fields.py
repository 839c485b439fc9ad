"""Which of a record's fields are its answer, its prompt and its template. Every format with columns comes here."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from harness.common.errors import HarnessError
from harness.data import columns
from harness.data.encoder import Encoder, Messages, shown
from harness.data.entries import Entry, Invalid, Notes, Value
from harness.data.source import TEMPLATE_PART, Source, template_fields

ABSENT: Any = object()
"""The cell of a key that a record lacks."""
_ANSWER_NAMES = re.compile(r"answers?|reference|target|completion|output|response|solution|ground truth")
_ROLES = {"human": "user", "gpt": "assistant"}
_ESCAPES = {"{{": "{", "}}": "}", "\\n": "\n", "\\\\n": "\\n"}


@dataclass(frozen=True)
class Layout:
    """Places among `names`; None for a part that the records lack."""

    source: Source
    names: Sequence[str]
    answer: int | None
    prompt: int | None
    template: int | None
    slots: dict[str, int]
    """The fields of the prompt template."""

    @classmethod
    def find(cls, source: Source, names: Sequence[str], rows: list[Sequence[Any]], encoder: Encoder | None) -> "Layout":
        """From the first rows of a file."""
        named = {key: columns.named_column(source.path, key, name, names) for key, name in source.named_columns.items()}
        if len(set(named.values())) < len(named):
            raise HarnessError(f"{' and '.join(named)} must name different columns. Change one.")
        answer, prompt, template = (named.get(f"target.{key}column") for key in ("", "prompt_", "template_"))
        slots = {
            name: columns.named_column(source.path, "target.prompt_template", name, names)
            for name in template_fields(source.prompt_template or "")
        }
        # A column with no name is a data frame's index, or a spreadsheet's padding.
        free = {
            i: [row[i] for row in rows if i < len(row)]
            for i, name in enumerate(names)
            if name.strip() and i not in (*named.values(), *slots.values())
        }
        chats = [i for i, cells in free.items() if any(map(_messages, cells))]
        if answer is None and not source.has_prompt and (len(chats) == 1 or source.records_are_prompts):
            prompt = chats[0] if len(chats) == 1 else _prompt_column(source, names, list(free))
            del free[prompt]
        if answer is None and not (
            prompt is not None and any(_reply(row[prompt]) for row in rows if prompt < len(row))
        ):
            templates = [row[template] for row in rows if template is not None and template < len(row)]
            answer = _answer_column(source, names, free, encoder, prompt is not None or source.has_prompt, templates)
        return cls(source, names, answer, prompt, template, slots)

    @property
    def used(self) -> list[int]:
        return [i for i in (self.answer, self.prompt, self.template, *self.slots.values()) if i is not None]

    def choices(self, noun: str) -> str:
        """What was chosen for the user, as a sentence without its full stop; "" if nothing was."""
        source, parts = self.source, []
        if self.prompt is not None and not source.has_prompt:
            parts.append(f"the {noun} {shown(self.names[self.prompt].strip())} as the prompt")
        if self.answer is not None and source.column is None:
            role = " as the reference answer" if source.gen_length else ""
            parts.append(f"the {noun} {shown(self.names[self.answer].strip())}{role}")
        return f"Reading {' and '.join(parts)}" if parts else ""

    def entry(self, line: int, cells: Sequence[Any], notes: Notes, trim: bool = False) -> Entry | Invalid | None:
        """None for a record that is left out because a value is missing."""
        if absent := [self.names[i] for i in self.used if cells[i] is ABSENT]:
            return Invalid(line, "with a key missing", f"there is no key {absent[0]!r}", "Add it")
        try:
            prompt, reply = self._prompt(cells)
            body = reply if self.answer is None else _value(cells[self.answer], numbers=len(self.used) > 1)
            template = None if self.template is None else _template(cells[self.template])
        except TypeError as error:
            return Invalid(line, "of the wrong type", str(error), "Check the columns that are named")
        if (missing := self._missing(prompt, body, template)) is not None:
            columns.count_missing(missing, line, notes)
            return None
        others = {
            name.strip(): cell
            for i, (name, cell) in enumerate(zip(self.names, cells, strict=False))
            if i not in (self.answer, self.prompt) and name.strip() and cell is not ABSENT
        }
        return Entry(line, body, prompt, trim=trim, template=template, fields=others)

    def _prompt(self, cells: Sequence[Any]) -> tuple[Value | Messages, str | None]:
        """The prompt, and the assistant's reply if it is a conversation that ends in one."""
        if self.source.prompt_template is not None:
            return fill(self.source.prompt_template, {name: cells[i] for name, i in self.slots.items()}), None
        if self.prompt is None:
            return "", None
        if messages := _messages(cells[self.prompt]):
            return (messages[:-1], messages[-1]["content"]) if _reply(messages) else (messages, None)
        return _value(cells[self.prompt], numbers=True), None

    def _missing(self, prompt: Value | Messages, body: Value | None, template: Value | None) -> Value | None:
        if isinstance(prompt, str) and (
            columns.is_placeholder(prompt)
            or (self.source.gen_length and self.prompt is not None and not prompt.strip())
        ):
            return prompt
        if template is not None and not len(template):
            return template
        if self.source.gen_length and isinstance(body, str):
            return None if body.strip() else body  # "None" and "-" can be right answers.
        return body if body is not None and columns.is_missing(body) else None


def fill(template: str, values: dict[str, Any]) -> str:
    def part(found: re.Match[str]) -> str:
        if not (name := found.group(1)):
            return _ESCAPES[found.group()]
        value = values[name]
        if isinstance(value, dict) or _messages(value):
            raise TypeError(f"the field {name!r} is not text")
        return "\n".join(map(str, value)) if isinstance(value, list) else "" if _is_null(value) else str(value)

    return TEMPLATE_PART.sub(part, template)


def plain_entry(line: int, item: Any, notes: Notes) -> Entry | Invalid | None:
    """A record with no fields: text, token ids or a conversation."""
    if messages := _messages(item):
        return Entry(line, messages[-1]["content"], messages[:-1]) if _reply(item) else Entry(line, None, messages)
    try:
        body = _value(item)
    except TypeError as error:
        return Invalid(line, "of the wrong type", str(error), "Write one record a line, check target.column")
    if columns.is_missing(body):
        columns.count_missing(body, line, notes)
        return None
    return Entry(line, body)


def _prompt_column(source: Source, names: Sequence[str], free: list[int]) -> int:
    for found in (free, [i for i in free if columns.is_prompt_name(names[i])]):
        if len(found) == 1:
            return found[0]
    listed = ", ".join(shown(names[i].strip()) for i in free)
    raise HarnessError(
        f"{source.path}: can't tell which column holds the prompts. Set target.prompt_column to one of: {listed}."
    )


def _answer_column(
    source: Source,
    names: Sequence[str],
    free: dict[int, list[Any]],
    encoder: Encoder | None,
    prompted: bool,
    templates: list[Any],
) -> int | None:
    usual = [i for i in free if _ANSWER_NAMES.fullmatch(columns.words(names[i]))]
    if source.gen_length:
        if len(usual) > 1:
            listed = ", ".join(shown(names[i].strip()) for i in usual)
            raise HarnessError(
                f"{source.path}: several columns could hold the answers. Set target.column to one of: {listed}."
            )
        return usual[0] if usual else None
    values = {i: [_value(cell) for cell in cells if _is_value(cell)] for i, cells in free.items()}
    if prompted or source.template_column is not None:
        if not any(values[i] and not columns.is_label(names[i]) for i in values):
            return usual[0] if len(usual) == 1 else None
        if len(copied := [i for i in free if _is_copy(templates, free[i])]) == 1:
            return copied[0]
    return columns.sequence_column(source.path, names, values, encoder)


def _is_copy(templates: list[Any], cells: list[Any]) -> bool:
    """Whether most of these cells are as long as their templates."""
    pairs = [pair for pair in zip(templates, cells, strict=False) if all(isinstance(v, str | list) for v in pair)]
    return 2 * sum(len(template) == len(cell) for template, cell in pairs) > len(templates)


def _is_null(item: Any) -> bool:
    return item is None or item != item  # pandas writes a missing value as NaN.


def _is_value(item: Any) -> bool:
    ids = isinstance(item, list) and all(type(token) is int and abs(token) < 1 << 63 for token in item)
    return ids or isinstance(item, str) or _is_null(item)


def _value(item: Any, numbers: bool = False) -> Value:
    """Text or ids, with "" for no value. With `numbers`, an answer such as 18 is the text "18"."""
    if isinstance(item, list) and _is_value(item):
        return np.array(item, dtype=np.int64)
    if _is_null(item):
        return ""
    if isinstance(item, str) or (numbers and isinstance(item, int | float)):
        return cell_text(item)
    raise TypeError("the value is neither a string nor a list of integer token ids")


def cell_text(cell: Any) -> str:
    """Spreadsheets and data frames hold 18 as 18.0."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _template(item: Any) -> Value:
    """Text, or ids with -1 at each blank."""
    return _value([-1 if token in ("_", None) else token for token in item] if isinstance(item, list) else item)


def _messages(item: Any) -> Messages | None:
    """A conversation in OpenAI's form or ShareGPT's."""
    if not isinstance(item, list) or not item or not all(isinstance(turn, dict) for turn in item):
        return None
    turns = [(turn.get("role", turn.get("from")), turn.get("content", turn.get("value"))) for turn in item]
    if not all(isinstance(role, str) and isinstance(content, str) for role, content in turns):
        return None
    return [{"role": _ROLES.get(role, role), "content": content} for role, content in turns]


def _reply(item: Any) -> bool:
    messages = _messages(item)
    return messages is not None and len(messages) > 1 and messages[-1]["role"] == "assistant"
