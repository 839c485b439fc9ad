"""Which ids of a pretrained model's vocabulary play which part."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.data import Vocabulary

Tokens = Sequence[int | str]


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

    @classmethod
    def of_vocabulary(cls, vocabulary: Vocabulary) -> "TokenIds":
        def find(*names: str) -> tuple[int, ...]:
            found = vocabulary.find(*names)
            return () if found is None else (found,)

        names = {token: index for index, token in enumerate(vocabulary.tokens)}
        allowed = _all_but(len(names), list(vocabulary.special))
        mask, pad = (*find("[MASK]", "<mask>"), -1)[0], (*find("[PAD]", "<pad>"), 0)[0]
        return cls(names, allowed, mask, pad, find("[CLS]", "<cls>", "<s>"), find("[SEP]", "<eos>", "</s>"))

    @classmethod
    def of_tokenizer(cls, tokenizer: Any) -> "TokenIds":
        names = tokenizer.get_vocab()
        added = [index for index, token in tokenizer.added_tokens_decoder.items() if token.special]
        allowed = _all_but(max(names.values()) + 1, [*tokenizer.all_special_ids, *added])
        # The tokens that the tokenizer puts around a text are the frame that the model was trained with.
        bare = tokenizer.encode("A", add_special_tokens=False)
        framed = tokenizer.encode("A")
        start = next((i for i in range(len(framed)) if bare and framed[i : i + len(bare)] == bare), len(framed) // 2)
        mask = -1 if tokenizer.mask_token_id is None else tokenizer.mask_token_id
        return cls(
            names,
            allowed,
            mask,
            tokenizer.pad_token_id or 0,
            tuple(framed[:start]),
            tuple(framed[start + len(bare) :]),
        )

    def overridden(
        self,
        mask: int | None,
        allowed: Tokens | None,
        also_allowed: Tokens,
        prefix: Tokens | None,
        suffix: Tokens | None,
    ) -> "TokenIds":
        """With the user's options in place of what was found."""
        mask = self.mask if mask is None else mask
        if mask < 0:
            raise HarnessError("The vocabulary names no mask token. Set target.mask_id.")
        permitted = self.allowed.clone() if allowed is None else torch.zeros_like(self.allowed)
        for key, tokens in (("allowed", allowed or ()), ("also_allowed", also_allowed)):
            ids = self._resolve(key, tokens)
            if beyond := [index for index in ids if index >= len(permitted)]:
                raise HarnessError(
                    f"target.{key}: the id {beyond[0]} is not in a vocabulary of {len(permitted)} tokens."
                )
            permitted[list(ids)] = True
        permitted[mask : mask + 1] = False
        if not permitted.any():
            raise HarnessError(
                f"The vocabulary has {len(permitted)} tokens and none is ordinary, so all text would become unknown "
                f"tokens. Set target.vocab to the model's vocabulary file."
            )
        before = self.prefix if prefix is None else self._resolve("prefix", prefix)
        after = self.suffix if suffix is None else self._resolve("suffix", suffix)
        return replace(self, allowed=permitted, mask=mask, prefix=before, suffix=after)

    def _resolve(self, key: str, tokens: Tokens) -> tuple[int, ...]:
        for token in tokens:
            if (token not in self.names) if isinstance(token, str) else token < 0:
                raise HarnessError(f"target.{key}: {token!r} is not in the vocabulary.")
        return tuple(self.names[token] if isinstance(token, str) else token for token in tokens)


def _all_but(size: int, special: list[int]) -> Tensor:
    return ~torch.isin(torch.arange(size), torch.tensor(special, dtype=torch.long))
