"""Telling sequences from what surrounds them: other columns, headers and placeholders."""

import re
from collections.abc import Sequence
from statistics import mean

import numpy as np

from harness.common.errors import HarnessError, suggest
from harness.data.encoder import Encoder, encodes, shown
from harness.data.entries import Notes, Value

# Rows looked at to find the layout of a file.
SAMPLE = 200

_PLACEHOLDERS = re.compile(r"#?n[/.]?a\.?|<na>|n[/.]?d\.?|nan|none|null|nil|missing|unknown|tb[cd]|-+|[?.]|\\n")
_SEQUENCE_NAMES = re.compile(
    r"(.* )?(seqs?|sequences?)( .*)?|(text|sentence|peptide|protein|token)s?|(input|token) ids|smiles"
)
_OTHER_NAMES = re.compile(
    r"(.* )?(id|name|length|len)|index|idx|labels?|split|attention mask|token type ids|unnamed \d+"
)
_HEADER_WORDS = re.compile(
    r"(heavy|light)( chains?)?|chains?|v[hl]|[hl]?cdr ?[hl]?\d|aa|[dr]na|data|values?|content|epitopes?"
    r"|prompts?|questions?|answers?"
)
_PROMPT_NAMES = re.compile(r"prompts?|questions?|problem|instruction|query|input|messages|conversations?")
_DECIMAL = re.compile(r"\s*[-+]?\d*[.,]\d+([eE][-+]?\d+)?\s*")
_KINDS = [re.compile(kind) for kind in (r"[A-Z]", r"[a-z]", r"\d", r"\s", r"[^A-Za-z\d\s]")]


def is_placeholder(text: str) -> bool:
    """Whether a cell stands for "no value". Several of these spell valid peptides."""
    return len(text) < 20 and _PLACEHOLDERS.fullmatch(text.strip().lower()) is not None


def is_missing(value: Value) -> bool:
    return not value.strip() or is_placeholder(value) if isinstance(value, str) else value.size == 0


def count_missing(value: Value, line: int, notes: Notes) -> None:
    notes.missing += 1
    if isinstance(value, str) and value.strip():
        notes.count("Left out {} placeholder(s) for a missing value", line, shown(value.strip()))
    else:
        notes.count("Left out {} empty cell(s)", line)


def is_column_name(text: str) -> bool:
    """Whether this is what people usually call a column."""
    spelled = words(text)
    usual = (_SEQUENCE_NAMES, _OTHER_NAMES, _HEADER_WORDS)
    return len(text) <= 40 and spelled.count(" ") < 3 and any(names.fullmatch(spelled) for names in usual)


def is_label(name: str) -> bool:
    """Whether a column of this name only says which record this is."""
    return _OTHER_NAMES.fullmatch(words(name)) is not None


def is_prompt_name(name: str) -> bool:
    return _PROMPT_NAMES.fullmatch(words(name)) is not None


def resembles(text: str, others: Sequence[str]) -> bool:
    """Whether `text` could be one of `others`, by its length and the kinds of character in it."""
    if not others:
        return True
    if 2 * len(text) < min(map(len, others)):
        return False
    if " " not in text and all(" " in other for other in others):
        return False
    return all(any(map(kind.search, others)) for kind in _KINDS if kind.search(text))


def stands_out(text: str, others: Sequence[str]) -> bool:
    """Whether `text` differs from most of `others`: weaker evidence than resembling none of them."""
    return 2 * sum(resembles(text, [other]) for other in others) < len(others)


def matching(name: str, names: Sequence[str]) -> list[int]:
    """Where `name` is among `names`: exactly, or else apart from case, spaces and underscores."""
    exact = [i for i, other in enumerate(names) if other.strip() == name.strip()]
    return exact or [i for i, other in enumerate(names) if other.strip() and _loose(other) == _loose(name)]


def named_column(path: str, option: str, name: str, names: Sequence[str]) -> int:
    found = matching(name, names)
    if len(found) > 1:
        raise HarnessError(f"{option}: {path} has {len(found)} columns named {name!r}. Rename all but one.")
    if not found:
        known = [shown(other.strip()) for other in names if other.strip()]
        raise HarnessError(f"{option}: {path} has no column {name!r}. {suggest(repr(name), known)}")
    return found[0]


def sequence_column(path: str, names: Sequence[str], values: dict[int, list[Value]], encoder: Encoder | None) -> int:
    """The one column, among the keys of `values`, that can hold the sequences."""
    if len(values) == 1:
        return next(iter(values))
    filled = {i: kept for i, column in values.items() if (kept := [v for v in column if not is_missing(v)])}
    size = {i: mean(map(len, column)) for i, column in filled.items()}
    spaced = {i: all(isinstance(v, str) and re.search(r"\S\S \S", v) for v in filled[i]) for i in filled}
    possible = [i for i in filled if not is_label(names[i])]
    possible = [i for i in possible if not all(isinstance(v, str) and _DECIMAL.fullmatch(v) for v in filled[i])]
    named = [i for i in possible if _SEQUENCE_NAMES.fullmatch(words(names[i]))]
    candidates = [i for i in possible if i in named or _mostly_encoded(filled[i], encoder)]
    # Sequences with a stray symbol must not lose to a column of words that happen to be peptides.
    longest = max((size[i] for i in candidates), default=0)
    if candidates and not named:
        candidates += [i for i in possible if size[i] > 2 * longest and not any(" " in str(v) for v in filled[i])]
    if len(candidates) == 1:
        return candidates[0]
    if len(named) == 1:
        # Labels and remarks are no rivals to a column that is called "sequence".
        rivals = [i for i in candidates if 2 * size[i] > size[named[0]] and spaced[i] <= spaced[named[0]]]
        if rivals == named:
            return named[0]
    listed = ", ".join(shown(names[i].strip()) for i in candidates or values)
    problem = "several columns could hold the sequences" if candidates else "no column fits the vocabulary"
    raise HarnessError(f"{path}: {problem}. Set target.column to one of: {listed}.")


def _mostly_encoded(values: list[Value], encoder: Encoder | None) -> bool:
    if encoder is None:
        return True
    fits = [encodes(encoder, v.strip()) if isinstance(v, str) else accepted(encoder, v).all() for v in values]
    return 2 * sum(map(bool, fits)) >= len(fits)


def accepted(encoder: Encoder, ids: np.ndarray) -> np.ndarray:
    # A negative id would index an encoder's table from its end.
    return (ids >= 0) & encoder.accepts(np.maximum(ids, 0))


def words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", name.lower()))


def _loose(name: str) -> str:
    return re.sub(r"[\s_]+", "", name.casefold())
