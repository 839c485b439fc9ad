"""Generative perplexity: how likely another, causal model finds the samples."""

import math
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch

from harness.common.errors import HarnessError
from harness.common.files import digest, file_digest
from harness.core.component import option
from harness.core.registry import register
from harness.core.scorer import Sample, Scorer
from harness.data.encoder import shared_start
from harness.models.loading import library, locate


@register("judge")
class Judge(Scorer):
    """judge_perplexity: the completions' perplexity, given their prompts, under a causal transformers model.

    A sampler can beat the data's perplexity by repeating itself, so entropy is always reported beside it.
    """

    better = "lower"
    scores_data = True
    beside = ("entropy",)
    model: str = option(help="a causal language model's folder or hub id, as in {name:judge,model:gpt2-large}")
    dtype: Literal["float32", "bfloat16", "float16"] = "float32"

    def identity(self) -> str:
        return digest([super().identity(), self._contents()])

    def load(self, device: str) -> None:
        self._tokenizer, self._model = _load(locate(self.model), self._contents(), self.dtype, device)
        self._window = getattr(self._model.config, "max_position_embeddings", None) or 2048

    def score(self, sample: Sample) -> dict[str, float]:
        """One sample a pass, so that no padding can move the result."""
        prompt, text = (sample.prompt, sample.completion) if sample.filled is None else ("", sample.filled)
        start = next((i for i in (self._tokenizer.bos_token_id, self._tokenizer.eos_token_id) if i is not None), None)
        context, ids = self._encode(prompt), self._encode(prompt + text)
        # A token that spans the join belongs to the completion.
        shared = shared_start(context, ids)
        ids, first = (ids, max(shared, 1)) if start is None else ([start, *ids], shared + 1)
        return {"nll": self._nll(ids, first), "tokens": float(max(len(ids) - first, 0))}

    def combine(self, scores: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """exp(all nll / all tokens), with each sample's first-order effect on it."""
        nll, tokens = scores["nll"], scores["tokens"]
        if not tokens.any():
            return {"judge_perplexity": np.full(len(nll), np.nan)}
        rate = nll.sum() / tokens.sum()
        return {"judge_perplexity": math.exp(rate) * (1 + (nll - rate * tokens) / tokens.mean())}

    @torch.no_grad()
    def _nll(self, ids: list[int], first: int) -> float:
        """Of ids[first:]. Beyond the model's window, each token still has half a window before it."""
        total = 0.0
        while first < len(ids):
            stop = min(len(ids), max(self._window, first + self._window // 2))
            window = torch.tensor(ids[max(0, stop - self._window) : stop], device=self._model.device)
            logits = self._model(input_ids=window[None]).logits[0, first - stop - 1 : -1]
            total += float(torch.nn.functional.cross_entropy(logits.float(), window[first - stop :], reduction="sum"))
            first = stop
        return total

    def _encode(self, text: str) -> list[int]:
        ids = list(self._tokenizer.encode(text, add_special_tokens=False))
        unknown = self._tokenizer.unk_token_id
        # GPT-2's unknown token is its end of text, which samples may well hold.
        if text.strip() and (
            not ids or (unknown != self._tokenizer.eos_token_id and 2 * ids.count(unknown) > len(ids))
        ):
            raise HarnessError(f"the tokenizer of {self.model} turns most of it into unknown tokens")
        return ids

    def _contents(self) -> str:
        folder = Path(locate(self.model))
        return file_digest(folder) if folder.is_dir() else ""


@lru_cache(maxsize=1)  # A sweep in one process loads its judge once.
def _load(name: str, contents: str, dtype: str, device: str) -> tuple[Any, Any]:
    transformers = library()
    try:
        tokenizer = transformers.AutoTokenizer.from_pretrained(name, trust_remote_code=False)
        model, report = transformers.AutoModelForCausalLM.from_pretrained(
            name, dtype=getattr(torch, dtype), trust_remote_code=False, output_loading_info=True
        )
    except Exception as error:  # transformers and the hub raise many types, all about the user's checkpoint.
        raise HarnessError(f"The judge {name} could not be loaded: {' '.join(str(error).split())[:300]}") from None
    if missing := sorted(report["missing_keys"]):
        raise HarnessError(f"The judge {name} has no weights for {missing[0]}, so its scores would be random.")
    model = model.eval().to(device)
    with torch.no_grad():
        one, other = (model(input_ids=torch.tensor([[0, 1, last]], device=device)).logits[0, :2] for last in (0, 2))
    if (one - other).abs().max() > 8 * torch.finfo(one.dtype).eps * one.abs().max():
        raise HarnessError(f"The judge {name} is not causal: it sees the tokens that it is to predict.")
    return tokenizer, model
