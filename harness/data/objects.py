"""Records that are objects, strings or lists: JSON Lines, a JSON array, and Parquet."""

import json
import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from harness.common.errors import HarnessError
from harness.data import columns
from harness.data.decoding import TextFile
from harness.data.encoder import Encoder, shown
from harness.data.entries import Entry, Invalid, Notes
from harness.data.fields import ABSENT, Layout, plain_entry
from harness.data.source import Source, template_fields

Items = Iterator[tuple[int, Any]]
"""Each record with its line or row, from 1."""
_GAP = re.compile(r"[\s,]*")


def read_objects(items: Items, source: Source, encoder: Encoder | None, notes: Notes) -> Iterator[Entry | Invalid]:
    head = list(islice(items, columns.SAMPLE))
    objects = [item for _, item in head if isinstance(item, dict)]
    layout = _layout(source, objects, encoder) if objects else None
    if layout is None and source.named_columns and not any(isinstance(item, Invalid) for _, item in head):
        option = next(iter(source.named_columns))
        raise HarnessError(f"{option} is set, but the lines of {source.path} are not JSON objects. Unset it.")
    if layout and (choices := layout.choices("key")):
        notes.say(f"{choices}.")
    for line, item in chain(head, items):
        if isinstance(item, Invalid):
            yield item
        elif layout is None:
            yield from filter(None, [plain_entry(line, item, notes)])
        else:
            yield from filter(None, [layout.entry(line, [lookup(item, name) for name in layout.names], notes)])


def lookup(item: Any, name: str) -> Any:
    """The value at a key, or at a dotted path into nested objects; ABSENT if there is none."""
    if not isinstance(item, dict):
        return ABSENT
    if name in item:
        return item[name]
    outer, dot, inner = name.partition(".")
    return lookup(item.get(outer), inner) if dot else ABSENT


def _layout(source: Source, objects: list[dict[str, Any]], encoder: Encoder | None) -> Layout:
    asked = [*source.named_columns.values(), *template_fields(source.prompt_template or "")]
    nested = [name for name in asked if any(lookup(item, name) is not ABSENT for item in objects)]
    names = list(dict.fromkeys(chain(*objects, nested)))
    return Layout.find(source, names, [[lookup(item, name) for name in names] for item in objects], encoder)


def json_items(file: TextFile) -> Items:
    return _document_items(file) if _is_document(next(file.chunks(1 << 18), "")) else _line_items(file)


def _is_document(start: str) -> bool:
    """Whether a file that starts like this is one JSON value that lists the records, and not a record a line."""
    first, _, rest = start.strip().partition("\n")
    if first.strip() == "{":
        return True
    if not re.match(r'\[\s*($|[{\["])', first):
        return False
    try:
        listed = json.loads(first)
    except (ValueError, RecursionError):
        return True
    return not rest and not (isinstance(listed[0], dict) and "role" in listed[0])


def _line_items(file: TextFile) -> Items:
    for line, text in file.lines():
        if not (text := text.strip()):
            continue
        try:
            yield line, json.loads(text)
        except (ValueError, RecursionError) as error:
            problem = f"{shown(text)} is not valid JSON ({getattr(error, 'msg', error)})"
            yield line, Invalid(line, "that is not JSON", problem, "Write one whole JSON value a line")


def _document_items(file: TextFile) -> Items:
    """Decoded an element at a time, so that each has its line."""
    text, decoder = "".join(file.chunks(1 << 20)), json.JSONDecoder()
    try:
        place, end = _list_span(file.path, text, decoder)
        line, counted = 1, 0
        while (place := _GAP.match(text, place).end()) < end:  # type: ignore[union-attr]
            line, counted = line + text.count("\n", counted, place), place
            item, place = decoder.raw_decode(text, place)
            yield line, item
    except json.JSONDecodeError as error:
        raise HarnessError(f"{file.path}, line {error.lineno}: not valid JSON ({error.msg}).") from None
    except RecursionError:
        raise HarnessError(f"{file.path} is nested too deeply to be a list of records.") from None


def _list_span(path: Path, text: str, decoder: json.JSONDecoder) -> tuple[int, int]:
    """Where the records lie: in the array, in an object's one array of records, or one after another."""
    start = len(text) - len(text.lstrip())
    whole, end = decoder.raw_decode(text, start)
    if isinstance(whole, list):
        if text[end:].strip():
            raise json.JSONDecodeError("there is more after the array", text, _GAP.match(text, end).end())  # type: ignore[union-attr]
        return start + 1, end - 1
    lists = [key for key, value in whole.items() if isinstance(value, list) and value and key != "messages"]
    if text[end:].strip() or not lists:
        return start, len(text)
    if len(lists) == 1:
        for found in re.finditer(rf'"{re.escape(lists[0])}"\s*:\s*\[', text):
            listed, end = decoder.raw_decode(text, found.end() - 1)
            if len(listed) == len(whole[lists[0]]):
                return found.end(), end - 1
    raise HarnessError(
        f"{path} is one JSON object with the lists {', '.join(map(shown, lists))}. "
        f"Save the records as an array, or as JSON Lines."
    )


def parquet_items(path: Path) -> Items:
    import pyarrow
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            rows = chain.from_iterable(batch.to_pylist() for batch in file.iter_batches(batch_size=1024))
            for number, row in enumerate(rows, 1):
                row.pop("__index_level_0__", None)  # pandas stores its index under this name.
                yield number, row
    except (pyarrow.ArrowException, OSError) as error:
        raise HarnessError(f"{path} is not a whole Parquet file ({error}). Copy or download it again.") from None
