"""Which ids of a pretrained model's vocabulary play which part."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.data import Vocabulary
from harness.models.family import Config, Family
from harness.models.options import ModelOptions

Tokens = Sequence[int | str]
_MASKS = ("<|mdm_mask|>", "<|mask|>", "<|MASK|>")
_ENDS_OF_TURN = ("<|eot_id|>", "<|im_end|>", "<|role_end|>")


@dataclass(frozen=True)
class TokenIds:
    names: Mapping[str, int]
    allowed: Tensor
    """[V] bool."""
    mask: int
    """-1 until it is known."""
    pad: int
    prefix: tuple[int, ...]
    suffix: tuple[int, ...]
    ends: tuple[int, ...] = ()
    """The ids that end an answer. The first also pads it."""
    bos: int | None = None

    @classmethod
    def of_vocabulary(cls, vocabulary: Vocabulary) -> "TokenIds":
        def find(*names: str) -> tuple[int, ...]:
            found = vocabulary.find(*names)
            return () if found is None else (found,)

        names = {token: index for index, token in enumerate(vocabulary.tokens)}
        allowed = _all_but(len(names), list(vocabulary.special))
        mask, pad = (*find("[MASK]", "<mask>"), -1)[0], (*find("[PAD]", "<pad>"), 0)[0]
        prefix, suffix = find("[CLS]", "<cls>", "<s>"), find("[SEP]", "<eos>", "</s>")
        return cls(names, allowed, mask, pad, prefix, suffix, vocabulary.with_end(add=False).end_ids)

    @classmethod
    def of_tokenizer(cls, tokenizer: Any) -> "TokenIds":
        names = tokenizer.get_vocab()
        added = [index for index, token in tokenizer.added_tokens_decoder.items() if token.special]
        allowed = _all_but(max(names.values()) + 1, [*tokenizer.all_special_ids, *added])
        # The tokens that the tokenizer puts around a text are the frame that the model was trained with.
        text = "A" if "A" in names else tokenizer.decode(allowed.nonzero()[-1:, 0].tolist())
        bare, framed = tokenizer.encode(text, add_special_tokens=False), tokenizer.encode(text)
        start = next((i for i in range(len(framed)) if bare and framed[i : i + len(bare)] == bare), len(framed) // 2)
        mask = -1 if tokenizer.mask_token_id is None else tokenizer.mask_token_id
        return cls(
            names,
            allowed,
            mask,
            tokenizer.pad_token_id or 0,
            tuple(framed[:start]),
            tuple(framed[start + len(bare) :]),
            () if tokenizer.eos_token_id is None else (tokenizer.eos_token_id,),
            tokenizer.bos_token_id,
        )

    def completed(self, config: Config, family: Family | None, listed: Sequence[int | list[int] | None]) -> "TokenIds":
        """With what the checkpoint's config.json and its family add, and the ends that are `listed` elsewhere."""
        ends = [*self.ends, *(end for each in listed for end in (each if isinstance(each, list) else [each]))]
        ends += map(self.names.get, _ENDS_OF_TURN)
        found = replace(
            self, ends=tuple(end for end in dict.fromkeys(ends) if end is not None and end < len(self.allowed))
        )
        if family is None:
            return found if self.mask >= 0 else replace(found, mask=_first([config.get("mask_token_id")], -1))
        masks = [config.get("mask_token_id"), None if self.mask < 0 else self.mask, *map(self.names.get, _MASKS)]
        found = replace(found, mask=_first(masks, family.mask_id(config) if family.mask_id else -1))
        # Dream's config.json gives its EOS as BOS; its own evaluation takes the tokenizer's.
        bos = _first([self.bos, config.get("bos_token_id")], -1)
        return replace(found, prefix=(bos,)) if family.shift and not self.prefix and bos >= 0 else found

    def overridden(self, options: ModelOptions, may_end: bool) -> "TokenIds":
        """With the user's options in place of what was found."""
        mask = self.mask if options.mask_id is None else options.mask_id
        if mask < 0:
            raise HarnessError("The vocabulary names no mask token. Set target.mask_id.")
        permitted = self.allowed.clone() if options.allowed is None else torch.zeros_like(self.allowed)
        ends = self.ends if options.eos is None else self._within("eos", options.eos)
        if options.allowed is None and (may_end or (options.eos and options.predict_eos is None)):
            permitted[list(ends)] = True
        permitted[list(self._within("allowed", options.allowed or ()))] = True
        permitted[list(self._within("also_allowed", options.also_allowed))] = True
        permitted[mask : mask + 1] = False
        if permitted.sum() <= (permitted[list(ends)].sum() if options.allowed is None else 0):
            raise HarnessError(
                f"The vocabulary has {len(permitted)} tokens and none is ordinary, so all text would become unknown "
                f"tokens. Set target.vocab to the model's vocabulary file."
            )
        return replace(
            self,
            allowed=permitted,
            mask=mask,
            prefix=self.prefix if options.prefix is None else self._resolve("prefix", options.prefix),
            suffix=self.suffix if options.suffix is None else self._resolve("suffix", options.suffix),
            ends=tuple(end for end in ends if permitted[end]),
        )

    def _within(self, key: str, tokens: Tokens) -> tuple[int, ...]:
        ids = self._resolve(key, tokens)
        if beyond := [index for index in ids if index >= len(self.allowed)]:
            raise HarnessError(
                f"target.{key}: the id {beyond[0]} is not in a vocabulary of {len(self.allowed)} tokens."
            )
        return ids

    def _resolve(self, key: str, tokens: Tokens) -> tuple[int, ...]:
        for token in tokens:
            if (token not in self.names) if isinstance(token, str) else token < 0:
                raise HarnessError(f"target.{key}: {token!r} is not in the vocabulary.")
        return tuple(self.names[token] if isinstance(token, str) else token for token in tokens)


def _all_but(size: int, special: list[int]) -> Tensor:
    return ~torch.isin(torch.arange(size), torch.tensor(special, dtype=torch.long))


def _first(ids: Sequence[int | None], otherwise: int) -> int:
    return next((index for index in ids if index is not None), otherwise)
