"""JSON Lines: each line an object, a string or a list of token ids."""

import json
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np

from harness.common.errors import HarnessError
from harness.data import columns
from harness.data.decoding import TextFile
from harness.data.encoder import Encoder, shown
from harness.data.entries import Entry, Invalid, Notes, Value
from harness.data.source import Source


def read_jsonl(file: TextFile, source: Source, encoder: Encoder | None, notes: Notes) -> Iterator[Entry | Invalid]:
    items = _items(file)
    head = list(islice(items, columns.SAMPLE))
    if head and isinstance(head[0][1], Invalid) and head[0][1].reason == "that is an open document":
        raise HarnessError(
            f"{source.path} is one JSON document over many lines. Write it as JSON Lines, a record a line "
            "(for a list: jq -c '.[]')."
        )
    key, prompt_key = _keys(source, [item for _, item in head if isinstance(item, dict)], encoder)
    if key is not None and source.column is None:
        notes.say(f"Reading the key {shown(key)}.")
    for line, item in chain(head, items):
        if isinstance(item, Invalid):
            yield item
            continue
        prompt: Value | None = ""
        if key is not None:
            absent = [k for k in (key, prompt_key) if k and not (isinstance(item, dict) and k in item)]
            if absent:
                yield Invalid(line, "with a key missing", f"there is no key {absent[0]!r}", "Add it")
                continue
            item, prompt = item[key], _value(item[prompt_key]) if prompt_key else ""
        body = _value(item)
        if body is None or prompt is None:
            problem = "the value is neither a string nor a list of integer token ids"
            yield Invalid(line, "of the wrong type", problem, "Write one record a line, check target.column")
        elif columns.is_missing(body):
            columns.count_missing(body, line, notes)
        elif isinstance(prompt, str) and columns.is_placeholder(prompt):
            columns.count_missing(prompt, line, notes)
        else:
            yield Entry(line, body, prompt)


def _items(file: TextFile) -> Iterator[tuple[int, Any]]:
    for line, text in file.lines():
        if not (text := text.strip()):
            continue
        try:
            yield line, json.loads(text)
        except (ValueError, RecursionError) as error:
            reason = "that is an open document" if text in ("[", "{", "[{") else "that is not JSON"
            problem = f"{shown(text)} is not valid JSON ({getattr(error, 'msg', error)})"
            yield line, Invalid(line, reason, problem, "Write one whole JSON value a line")


def _value(item: Any) -> Value | None:
    """Text or ids, with "" for no value; None for anything else."""
    # pandas writes a missing value as NaN.
    if item is None or item != item:
        return ""
    if isinstance(item, str):
        return item
    if isinstance(item, list) and all(type(token) is int and abs(token) < 1 << 63 for token in item):
        return np.array(item, dtype=np.int64)
    return None


def _keys(source: Source, objects: list[dict[str, Any]], encoder: Encoder | None) -> tuple[str | None, str | None]:
    if not objects:
        if source.column is not None or source.prompt_column is not None:
            option = "target.column" if source.column is not None else "target.prompt_column"
            raise HarnessError(f"{option} is set, but the lines of {source.path} are not JSON objects. Unset it.")
        return None, None
    names = list(dict.fromkeys(chain.from_iterable(objects)))
    prompt = None
    if source.prompt_column is not None:
        prompt = names[columns.named_column(source.path, "target.prompt_column", source.prompt_column, names)]
    if source.column is not None:
        key = names[columns.named_column(source.path, "target.column", source.column, names)]
    else:
        values = {
            i: [value for item in objects if (value := _value(item.get(name))) is not None]
            for i, name in enumerate(names)
            if name != prompt
        }
        key = names[columns.sequence_column(source.path, names, values, encoder)]
    if key == prompt:
        raise HarnessError("target.column and target.prompt_column name the same key. Change one.")
    return key, prompt
