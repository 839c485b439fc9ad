"""An entry -> its tokens: the prompt, then the answer or the room for one, with the positions to generate."""

import re
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from harness.common.errors import HarnessError
from harness.data.columns import accepted
from harness.data.encoder import Encoder, Messages, UnknownToken, end_ids, shared_start
from harness.data.entries import Value
from harness.data.source import Source

UNKNOWN = "with a token outside the vocabulary"
_BLANK = "_"


class Unusable(Exception):
    """What is wrong with one record, as the `reason`, `problem` and `remedy` of an Invalid."""


@dataclass(frozen=True)
class Body:
    """What follows the prompt."""

    tokens: np.ndarray
    answer: np.ndarray | None
    """The reference answer as the file has it, with no padding."""
    blanks: np.ndarray | None = None
    """Which of `tokens` are generated; None for all."""
    lack: Unusable | None = None
    """Why the positions to generate hold filler, and not the answer."""


def encode_prompt(encoder: Any, prompt: Value | Messages, chat: bool) -> np.ndarray:
    """Unlike an answer, a prompt may hold special tokens. Those that the model's frame puts first are not doubled."""
    ids, frame = _prompt_ids(encoder, prompt, chat), list(getattr(encoder, "prefix", ()))
    return ids[len(frame) :] if ids[: len(frame)].tolist() == frame else ids


def _prompt_ids(encoder: Any, prompt: Value | Messages, chat: bool) -> np.ndarray:
    if isinstance(prompt, np.ndarray):
        if chat:
            raise Unusable("of the wrong type", "the prompt is token ids, not text for a chat", "Unset target.chat")
        accepts = getattr(encoder, "accepts_in_prompt", encoder.accepts)
        return _checked(prompt, (prompt >= 0) & accepts(np.maximum(prompt, 0)))
    if isinstance(prompt, list) or chat:
        if not hasattr(encoder, "encode_chat"):
            raise HarnessError(
                "target.chat and lists of messages need a tokenizer with a chat template, and this target has a plain "
                "vocabulary. Write the prompt out with target.prompt_template."
            )
        return _array(encoder.encode_chat([{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt))
    return _array(getattr(encoder, "encode_prompt", encoder.encode)(prompt) if prompt else [])


def encode_body(encoder: Encoder, source: Source, body: Value | None, template: Value | None) -> Body:
    answer = None if body is None else _encode(encoder, body)
    if source.gen_length is not None:
        return _padded(encoder, answer, source.gen_length)
    if answer is None:
        if template is None:
            raise HarnessError(
                f"{source.path} holds prompts and no answers. Set target.gen_length, the number of positions to "
                f"generate after each."
            )
        return _clues_alone(encoder, template)
    assert body is not None
    if source.infill is not None:
        blanks = _blank_tokens(encoder, body, answer, _matched(source.infill, body))
    elif template is not None:
        blanks = _template_blanks(encoder, body, answer, template)
    else:
        return Body(answer, answer)
    return Body(answer, answer[_some(blanks)], blanks)


def _padded(encoder: Encoder, answer: np.ndarray | None, length: int) -> Body:
    ends = end_ids(encoder)
    if answer is None:
        lack = Unusable("with no answer", "there is no reference answer", "Set target.column")
    elif len(answer) > length:
        problem = f"the answer has {len(answer)} tokens, but target.gen_length is {length}"
        lack = Unusable("longer than target.gen_length", problem, "Raise target.gen_length")
    elif len(answer) < length and not ends:
        problem = f"the answer has {len(answer)} tokens, and this model has no end token to pad it to {length} with"
        lack = Unusable("shorter than target.gen_length", problem, "Name one in target.eos, unset target.gen_length")
    else:
        return Body(np.concatenate([answer, _array([*ends[:1]] * (length - len(answer)))]), answer)
    return Body(np.zeros(length, dtype=np.int64), answer, lack=lack)


def _clues_alone(encoder: Encoder, template: Value) -> Body:
    """With no record to compare it with, each blank stands for one token."""
    if isinstance(template, str):
        parts = re.split(f"({_BLANK})", template)
        template = _array([i for part in parts if part for i in ([-1] if part == _BLANK else encoder.encode(part))])
    blanks = _some(template == -1)
    _encode(encoder, template[~blanks])
    lack = Unusable("with no answer", "there is a template, but no whole record", "Set target.column")
    return Body(np.maximum(template, 0), None, blanks, lack)


def _template_blanks(encoder: Encoder, body: Value, tokens: np.ndarray, template: Value) -> np.ndarray:
    """A template copies the record character by character, word by word, or id by id."""
    if isinstance(body, str) != isinstance(template, str):
        raise Unusable("of the wrong type", "only one of the record and its template is text", "Make them alike")
    if isinstance(body, str) and isinstance(template, str):
        if len(template) != len(body):
            template = template.strip()
        if len(template) == len(body):
            return _blank_tokens(encoder, body, tokens, _compared(list(body), list(template), "character"))
        if len(words := body.split()) == len(template.split()) > 1:
            characters = np.zeros(len(body), dtype=bool)
            for word, blank in zip(re.finditer(r"\S+", body), _compared(words, template.split(), "word"), strict=True):
                characters[word.start() : word.end()] = blank
            return _blank_tokens(encoder, body, tokens, characters)
    elif len(template) == len(body):
        return _compared(tokens.tolist(), [_BLANK if i == -1 else int(i) for i in template], "token")
    unit = "characters" if isinstance(body, str) else "tokens"
    problem = f"the template has {len(template)} {unit}, but the record has {len(body)}"
    raise Unusable("with a template of another length", problem, "Copy the record, with _ at each position to generate")


def _compared(record: list[Any], template: list[Any], unit: str) -> np.ndarray:
    for place, (ours, theirs) in enumerate(zip(record, template, strict=True), 1):
        if theirs != _BLANK and str(theirs).casefold() != str(ours).casefold():
            problem = f"{unit} {place} of the template is {theirs!r}, but the record has {ours!r} there"
            raise Unusable("that differ from their template", problem, "Correct one of them")
    return np.array([part == _BLANK for part in template], dtype=bool)


def _matched(pattern: str, body: Value) -> np.ndarray:
    """The characters in the groups of the first match, or in the whole match if it has no groups."""
    if not isinstance(body, str):
        raise HarnessError("target.infill needs records that are text. For token ids, use target.template_column.")
    if (found := re.search(pattern, body)) is None:
        raise Unusable("that target.infill does not match", "target.infill does not match it", "Widen the pattern")
    characters = np.zeros(len(body), dtype=bool)
    for group in range(1, found.re.groups + 1) or [0]:
        characters[slice(*found.span(group))] = True
    return characters


def _blank_tokens(encoder: Encoder, text: Value, tokens: np.ndarray, characters: np.ndarray) -> np.ndarray:
    """Blank characters -> blank tokens. A token that is partly blank is generated, so that it gives nothing away."""
    assert isinstance(text, str)
    ids, blanks, start = tokens.tolist(), np.zeros(len(tokens), dtype=bool), 0
    for blank, run in groupby(characters):
        stop = start + len(list(run))
        if blank:
            # The tokens that the text before the run, or after it, has in common with the whole.
            before = shared_start(_ids_of_part(encoder, text[:start]), ids)
            after = shared_start(_ids_of_part(encoder, text[stop:])[::-1], ids[::-1])
            blanks[before : len(ids) - after] = True
        start = stop
    return blanks


def _ids_of_part(encoder: Encoder, text: str) -> list[int]:
    try:
        return encoder.encode(text) if text else []
    except UnknownToken:
        raise Unusable(
            "with a blank inside a token", "a blank starts or ends inside a token", "Blank whole words"
        ) from None


def _some(blanks: np.ndarray) -> np.ndarray:
    if not blanks.any():
        raise Unusable("with nothing to generate", "it has no position to generate", "Mark some with _")
    return blanks


def _encode(encoder: Encoder, value: Value) -> np.ndarray:
    if isinstance(value, str):
        return _array(encoder.encode(value) if value else [])
    return _checked(value, accepted(encoder, value))


def _checked(ids: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    if not allowed.all():
        problem = f"the token id {ids[allowed.argmin()]} is special or not in the vocabulary"
        raise Unusable(UNKNOWN, problem, "Remove padding and other special ids")
    return ids


def _array(ids: list[int]) -> np.ndarray:
    return np.array(ids, dtype=np.int64)
