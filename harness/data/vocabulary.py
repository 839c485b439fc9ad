"""A plain list of tokens as an encoder."""

import json
import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from harness.common.errors import HarnessError
from harness.common.files import existing_file
from harness.data.decoding import TextFile
from harness.data.encoder import UnknownToken, shown
from harness.data.entries import Invalid
from harness.data.formats import Reader
from harness.data.source import Source

# Square brackets go by name, since [NH], [S] and [C@H] are ordinary tokens in chemistry.
_SPECIAL = re.compile(
    r"<[|/]?\w[\w-]*\|?>|\[(pad|unk|cls|sep|g?mask|bos|eos|sos|start|end|null|unused\d*)\]", re.IGNORECASE
)
_END_NAMES = ("<eos>", "[EOS]", "</s>", "<|endoftext|>", "[END]", "<end>")
_LARGEST_ID = 1 << 21
_UNKNOWN, _IGNORED = -1, -2


class Vocabulary:
    """Encodes by character if every ordinary token is one, and otherwise by whitespace-separated word."""

    def __init__(
        self,
        tokens: Sequence[str],
        special: Collection[int] = (),
        end_ids: Sequence[int] = (),
        mask_id: int | None = None,
    ) -> None:
        self.end_ids, self.mask_id = tuple(end_ids), mask_id
        self.tokens = tuple(tokens)
        self.special = frozenset(special)
        self._ids = {token: i for i, token in enumerate(self.tokens)}
        if len(self._ids) < len(self.tokens):
            twice = Counter(self.tokens).most_common(1)[0][0]
            raise HarnessError(f"The vocabulary has the token {shown(twice)} twice. Give each token one id.")
        if outside := [i for i in self.special if not 0 <= i < len(self)]:
            raise HarnessError(f"The special id {outside[0]} is not in a vocabulary of {len(self)} tokens.")
        self._ordinary = {token: i for token, i in self._ids.items() if i not in self.special}
        if not self._ordinary:
            raise HarnessError("The vocabulary has no ordinary tokens. List one token a line.")
        self._allowed = np.ones(len(self), dtype=bool)
        self._allowed[list(self.special)] = False

        letters = "".join(self._ordinary)
        self._fold = str.upper if letters == letters.upper() else str.lower if letters == letters.lower() else str
        self.by_character = all(len(token) == 1 for token in self._ordinary)
        if self.by_character:
            self._table = self._character_table()

    def __len__(self) -> int:
        return len(self.tokens)

    def find(self, *names: str) -> int | None:
        """The id of the first of `names` that is a token."""
        return next((self._ids[name] for name in names if name in self._ids), None)

    def encode(self, text: str) -> list[int]:
        if not self.by_character:
            return [self._word(word) for word in text.split()]
        codes = np.frombuffer(text.encode("utf-32-le", "surrogatepass"), dtype="<u4")
        ids = self._table.take(codes, mode="clip")
        if ids.min(initial=0) < 0:
            if (unknown := ids == _UNKNOWN).any():
                raise UnknownToken(text[unknown.argmax()])
            ids = ids[ids >= 0]
        return ids.tolist()

    def encode_prompt(self, text: str) -> list[int]:
        """As `encode`, but special tokens may be written out."""
        named = sorted((self.tokens[i] for i in self.special - {self.mask_id}), key=len, reverse=True)
        if not (named := [name for name in named if name in text]):
            return self.encode(text)
        parts = re.split(f"({'|'.join(map(re.escape, named))})", text)
        return [i for part in parts for i in ([self._ids[part]] if part in named else self.encode(part))]

    def accepts_in_prompt(self, ids: np.ndarray) -> np.ndarray:
        return (ids >= 0) & (ids < len(self)) & (ids != self.mask_id)

    def decode(self, ids: Sequence[int]) -> str:
        if outside := [i for i in ids if not 0 <= i < len(self.tokens)]:
            raise HarnessError(f"The id {outside[0]} is not in a vocabulary of {len(self)} tokens.")
        return ("" if self.by_character else " ").join(self.tokens[i] for i in ids)

    def accepts(self, ids: np.ndarray) -> np.ndarray:
        return (ids >= 0) & (ids < len(self)) & self._allowed.take(ids, mode="clip")

    def with_end(self, add: bool) -> "Vocabulary":
        """With its end-of-text token named as such. If it has none, `add` appends one."""
        if (end := self.find(*_END_NAMES)) is None and add:
            return Vocabulary([*self.tokens, _END_NAMES[0]], {*self.special, len(self)}, [len(self)])
        return Vocabulary(self.tokens, self.special, [] if end is None else [end])

    @classmethod
    def from_file(cls, path: str | Path) -> "Vocabulary":
        """One token a line with ids from 0, a JSON list, or a JSON object from token to id."""
        file = TextFile(existing_file(path, "target.vocab"), remedy="Save the vocabulary as UTF-8.")
        text = "".join(file.chunks(1 << 20))
        file.require_decoded(text, 1)
        if not text.strip():
            raise HarnessError(f"target.vocab: {path} is empty.")
        try:
            tokens = _json_tokens(text, file.path) or _line_tokens(text)
            return cls(tokens, [i for i, token in enumerate(tokens) if _SPECIAL.fullmatch(token)])
        except HarnessError as error:
            raise HarnessError(f"target.vocab, {path}: {error}") from None

    @classmethod
    def from_source(cls, source: Source) -> "Vocabulary":
        """The sorted distinct characters of the records; for token ids, "0" up to the largest."""
        characters, largest = _survey(Reader(source, None))
        if characters and largest >= 0:
            raise HarnessError(f"{source.path} mixes text and token ids. Keep to one, or give target.vocab.")
        if largest > _LARGEST_ID:
            raise HarnessError(f"{source.path} holds the value {largest}, which is too large for a token id.")
        return cls(sorted(characters) or [str(i) for i in range(largest + 1)])

    def _word(self, word: str) -> int:
        found = None if self.find(word) in self.special else self._ordinary.get(self._fold(word))
        if found is None:
            raise UnknownToken(word)
        return found

    def _character_table(self) -> np.ndarray:
        """Code point -> id. The last entry stands for all code points beyond the table."""
        ids = dict.fromkeys(" \t\xa0", _IGNORED) if " " not in self._ordinary else {}
        if self._fold is not str:
            twins = {token.swapcase(): i for token, i in self._ordinary.items()}
            ids |= {twin: i for twin, i in twins.items() if len(twin) == 1}
        ids |= {self.tokens[i]: _UNKNOWN for i in self.special if len(self.tokens[i]) == 1}
        ids |= self._ordinary
        table = np.full(max(map(ord, ids)) + 2, _UNKNOWN, dtype=np.int64)
        table[list(map(ord, ids))] = list(ids.values())
        return table


def _json_tokens(text: str, path: Path) -> list[str] | None:
    try:
        content = json.loads(text)
    except ValueError as error:
        if ".json" in path.name.lower() or re.match(r'\s*(\{\s*"[^\n]+"\s*:|\[\s*"[^\n]+",)', text):
            raise HarnessError(f"It is not valid JSON ({error}).") from None
        return None
    if isinstance(content, list) and content and all(isinstance(token, str) for token in content):
        return content
    if isinstance(content, dict) and content and all(type(i) is int for i in content.values()):
        if sorted(content.values()) != list(range(len(content))):
            raise HarnessError(f"The ids must be 0 to {len(content) - 1}, each used once.")
        return sorted(content, key=content.__getitem__)
    if isinstance(content, list | dict):
        raise HarnessError("JSON must be a list of tokens, or an object from token to id.")
    return None


def _line_tokens(text: str) -> list[str]:
    lines = text.split("\n")
    while lines and not lines[-1].strip() and len(lines[-1]) != 1:
        lines.pop()
    # A line that holds only white space is that token.
    tokens = [line.strip(" \t") or line for line in lines]
    for number, token in enumerate(tokens, 1):
        if not token or (len(token) > 1 and re.search("[ \t]", token)):
            problem = f"holds {shown(token)}, not one token" if token else "is blank"
            raise HarnessError(f"Line {number} {problem}. Ids go by line: write one token on every line.")
    return tokens


def _survey(reader: Reader) -> tuple[set[str], int]:
    """The characters of a file's records, and its largest token id (-1 if it has none)."""
    characters: set[str] = set()
    largest, invalid, notes = -1, None, reader.notes()
    if reader.format == "text":
        line = 1
        for chunk in reader.file.chunks(1 << 16):
            reader.file.require_decoded(chunk, line)
            characters.update(chunk)
            line += chunk.count("\n")
    else:
        for entry in reader.entries(notes):
            # Whether a bad record stops the run is for Corpus to say.
            if isinstance(entry, Invalid):
                invalid = invalid or entry
                continue
            for value in reader.cleaned(entry).values():
                if isinstance(value, str):
                    characters.update(value.upper() if reader.format == "fasta" else value)
                else:
                    largest = max(largest, int(value.max(initial=-1)))
    if not characters and largest < 0:
        detail = f"See line {invalid.line}: {invalid.problem}." if invalid else " ".join(notes.notices())
        raise HarnessError(f"{reader.source.path} has no valid records. {detail}".strip())
    return characters, largest
