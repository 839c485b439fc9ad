"""A checkpoint's tokenizer, as the encoder of data, prompts and chats."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from harness.common.errors import HarnessError
from harness.data import UnknownToken, Vocabulary
from harness.models.family import Family
from harness.models.loading import Origin, library, one_line
from harness.models.token_ids import TokenIds


def has_tokenizer(origin: Origin) -> bool:
    return any(origin.file(name) for name in ("tokenizer.json", "vocab.json", "vocab.txt", "tokenizer.model"))


def load_tokenizer(origin: Origin, family: Family | None) -> Any:
    """A family's tokenizer is read from its data files, whatever class or code its config names."""
    if family is None:
        return origin.fetch("AutoTokenizer")
    plain = replace(origin, trust_remote_code=False)
    if origin.file("tokenizer.json"):
        return plain.load(library().PreTrainedTokenizerFast)
    if origin.file("vocab.json") and origin.file("merges.txt"):
        return plain.fetch(family.tokenizer_class)
    if not has_tokenizer(origin):
        raise HarnessError(
            f"{origin.name} has no tokenizer.json, nor a vocab.json with merges.txt. "
            f"Set target.tokenizer or target.vocab."
        )
    return origin.fetch("AutoTokenizer")


class VocabularyEncoder(Vocabulary):
    """A plain vocabulary file in a tokenizer's place."""

    def __init__(self, vocabulary: Vocabulary, ids: TokenIds) -> None:
        super().__init__(vocabulary.tokens, (~ids.allowed).nonzero()[:, 0].tolist(), ids.ends, ids.mask)
        self.prefix = ids.prefix


class TokenizerEncoder:
    """Refuses text that it can only turn into unknown tokens, and, outside prompts, into tokens that are ruled out."""

    def __init__(self, tokenizer: Any, ids: TokenIds, chat_options: Mapping[str, Any]) -> None:
        self.tokenizer, self.chat_options, self.prefix = tokenizer, chat_options, ids.prefix
        self.allowed, self.end_ids = ids.allowed.numpy(), ids.ends
        self.in_prompts = np.ones_like(self.allowed)
        self.in_prompts[ids.mask : ids.mask + 1] = False
        # Byte-level tokenizers give the name of the unknown token to one of their ordinary special tokens.
        if tokenizer.unk_token_id not in (None, tokenizer.bos_token_id, tokenizer.eos_token_id, *ids.ends):
            self.in_prompts[tokenizer.unk_token_id] = self.allowed[tokenizer.unk_token_id]
        added = {*tokenizer.get_added_vocab(), *tokenizer.all_special_tokens}
        special = [token for token in added if len(token) > 1]
        ordinary = set(filter(None, tokenizer.convert_ids_to_tokens(np.flatnonzero(self.allowed).tolist()))) - {
            *special
        }
        self._by_letter = any(len(token) == 1 for token in ordinary)
        self._fold = _case_folding("".join(ordinary), special)

    def encode(self, text: str) -> list[int]:
        return self._encode(text, self.accepts)

    def encode_prompt(self, text: str) -> list[int]:
        """Special tokens may occur."""
        return self._encode(text, self.accepts_in_prompt)

    def encode_chat(self, messages: list[dict[str, str]]) -> list[int]:
        if not self.tokenizer.chat_template:
            raise HarnessError(
                f"target.chat=true, but the tokenizer of {self.tokenizer.name_or_path} has no chat template. "
                f"Use an instruct checkpoint, or write the format with target.prompt_template."
            )
        try:
            text = self.tokenizer.apply_chat_template(
                messages, tokenize=False, add_generation_prompt=True, **self.chat_options
            )
        except Exception as error:  # A template raises whatever its author chose.
            raise HarnessError(f"the chat template refused the messages: {one_line(error)}") from None
        return self.encode_prompt(text)

    def decode(self, ids: Sequence[int]) -> str:
        return str(self.tokenizer.decode(list(ids), clean_up_tokenization_spaces=False))

    def accepts(self, ids: np.ndarray) -> np.ndarray:
        return _among(self.allowed, ids)

    def accepts_in_prompt(self, ids: np.ndarray) -> np.ndarray:
        return _among(self.in_prompts, ids)

    def _encode(self, text: str, accepts: Callable[[np.ndarray], np.ndarray]) -> list[int]:
        ids = self._ids(text)
        if not (accepted := accepts(np.array(ids, dtype=np.int64))).all():
            raise self._refusal(text, ids[int(accepted.argmin())])
        return ids

    def _ids(self, text: str) -> list[int]:
        try:
            return list(self.tokenizer.encode(self._fold(text), add_special_tokens=False))
        except Exception as error:  # With no token for unknown words, a tokenizer raises a bare Exception.
            if "[UNK]" not in str(error):
                raise
            for piece in text.split():
                if piece != text:
                    self._ids(piece)
            raise UnknownToken(text) from None

    def _refusal(self, text: str, refused: int) -> UnknownToken:
        token = str(self.tokenizer.convert_ids_to_tokens(refused))
        if refused == self.tokenizer.unk_token_id and token not in text:
            pieces = (*dict.fromkeys(text), *text.split()) if self._by_letter else text.split()
            return UnknownToken(next((piece for piece in pieces if refused in self._ids(piece)), token))
        return RuledOutToken(token)


class RuledOutToken(UnknownToken):
    def __str__(self) -> str:
        return (
            f"the token {self.token!r} is one that the model may not predict "
            f"(see target.allowed and target.also_allowed; the mask may occur nowhere)"
        )


def _among(members: np.ndarray, ids: np.ndarray) -> np.ndarray:
    return (ids >= 0) & (ids < len(members)) & members.take(ids, mode="clip")


def _case_folding(letters: str, special: list[str]) -> Callable[[str], str]:
    """If the vocabulary has one case, as a protein model's does, text is put in it. Special tokens are spared."""
    if not (letters.isupper() or letters.islower()):
        return str
    fold = str.upper if letters.isupper() else str.lower
    splitter = re.compile(f"({'|'.join(map(re.escape, sorted(special, key=len, reverse=True))) or '(?!)'})")
    return lambda text: "".join(part if i % 2 else fold(part) for i, part in enumerate(splitter.split(text)))
