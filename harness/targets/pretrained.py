"""A transformers masked model with a file of sequences."""

import copy
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.common.files import digest, file_digest
from harness.core.component import option
from harness.core.denoiser import Denoiser
from harness.core.registry import register
from harness.core.state import Sequences
from harness.core.target import Pool, Request, Space
from harness.data import Encoder, Vocabulary
from harness.models.denoiser import NetworkDenoiser
from harness.models.loading import folder_or_hub_id, library, locate
from harness.models.network import Network
from harness.models.options import ModelOptions
from harness.models.pretrained import Pretrained
from harness.planners.orders import LeftToRightPlanner
from harness.sampling.loop import replay, sample
from harness.sampling.noise import Noise
from harness.sampling.sampler import Sampler
from harness.schedules.curves import UniformSchedule
from harness.targets.records import FileTarget


@register("pretrained")
class PretrainedTarget(FileTarget, ModelOptions):
    """Real data scored by a transformers masked model. pi is unknown, unless reference=model."""

    reference: Literal["data", "model"] = option("data", "model: take pi to be the model's own left-to-right law")

    def __post_init__(self) -> None:
        super().__post_init__()
        folder_or_hub_id(self.model, "target.model")
        library()
        self._networks: dict[str, Network] = {}

    @cached_property
    def checkpoint(self) -> Pretrained:
        answers = self.chat or self.gen_length is not None
        return Pretrained(self, self.vocabulary if self.vocab else None, self.chat, answers)

    @cached_property
    def vocabulary(self) -> Vocabulary:
        assert self.vocab is not None
        return Vocabulary.from_file(locate(self.vocab))

    def space(self) -> Space:
        return Space(self.length, int(self.checkpoint.ids.allowed.sum()))

    def id_count(self) -> int:
        return len(self.checkpoint.ids.allowed)

    def identity(self) -> str:
        found, law = self.checkpoint, self._law()
        law.shift = found.shift
        vocab = self.vocab and file_digest(Path(locate(self.vocab)))
        tokenizer = None if found.tokenizer_origin in (None, found.origin) else found.tokenizer_origin
        adapter = [found.adapter.contents] if found.adapter else []
        return digest(
            [FileTarget.identity(law), found.origin.contents, vocab, tokenizer and tokenizer.contents, *adapter]
        )

    def label(self, **shown: Any) -> str:
        return FileTarget.label(self._law(), **shown)

    def own_denoiser(self) -> Denoiser:
        changed = self.changed_options()
        denoiser = PretrainedDenoiser().calling(self.guidance, self.kv_cache)
        denoiser.settings = {name: getattr(self, name) for name in self._of_the_denoiser() if name != "device_map"}
        denoiser.shown = {name: changed[name] for name in denoiser.settings if name in changed}
        return denoiser

    def encoder(self) -> Encoder:
        return self.checkpoint.encoder

    def longest(self) -> int | None:
        return self.checkpoint.longest()

    def network(self, device: str) -> Network:
        if device not in self._networks:
            self._networks[device] = self.checkpoint.network(device)
        return self._networks[device]

    def provides(self, capability: str) -> bool:
        return self.reference == "model" if capability == "log_prob" else super().provides(capability)

    def has_fresh_draws(self) -> bool:
        return self.data is None

    def has_full_support(self) -> bool:
        return self.reference == "model"

    def calls_per_token(self) -> int:
        return int(self.reference == "model")

    def sequences(self, request: Request) -> Pool:
        pool = self._without_data(request) if self.data is None else super().sequences(request)
        if self.reference == "data":
            return pool
        plain = PretrainedDenoiser().calling(guidance=0.0, kv_cache="auto").bind(self, request.device)
        self._serial = Sampler(plain, LeftToRightPlanner(), UniformSchedule(), 10**9)

        def batch(start: int, stop: int) -> Sequences:
            prompts = pool.prompts(start, stop)
            trace = sample(
                self._serial,
                prompts,
                Noise(request.seed, prompts.ids, ("target", "fit" if request.fitting else "score")),
            )
            return replace(prompts, tokens=trace.tokens.clamp(min=0), log_prob=trace.log_probs.sum(1))

        return replace(pool, batch=batch, blanks=pool.prompts)

    def log_prob(self, sequences: Sequences) -> Tensor:
        if self.reference == "data":
            return super().log_prob(sequences)
        return replay(self._serial, sequences, Noise(0, sequences.ids)).log_probs.sum(1)

    def _without_data(self, request: Request) -> Pool:
        needs_data = HarnessError(
            f"target={self.name} needs target.data, a file of sequences. Without one, set target.length or "
            f"target.gen_length, and target.reference=model to score the model against its own left-to-right law."
        )
        if (length := self.length or self.gen_length) is None or request.given:
            raise (
                needs_data
                if not request.given
                else HarnessError("Given positions take their tokens from target.data. Set it.")
            )
        if length > (self.longest() or length):
            key = "length" if self.length else "gen_length"
            raise HarnessError(f"target.{key}={length} is more than the model takes, {self.longest()}.")

        def blanks(start: int, stop: int) -> Sequences:
            return Sequences.unpadded(
                torch.zeros(stop - start, length, dtype=torch.long), np.arange(start, stop), request.given
            )

        def batch(start: int, stop: int) -> Sequences:
            raise needs_data

        return Pool(batch, np.broadcast_to(length, request.count), length, blanks=blanks)

    def _of_the_denoiser(self) -> tuple[str, ...]:
        """The options that leave pi as it is, so that runs which differ in them can be compared."""
        precision = ("dtype", "quantization") if self.reference == "data" else ()
        return ("guidance", "kv_cache", "device_map", *precision)

    def _law(self) -> Self:
        plain, defaults = copy.copy(self), self._defaults()
        for name in self._of_the_denoiser():
            setattr(plain, name, defaults[name])
        return plain


class PretrainedDenoiser(NetworkDenoiser):
    """The target's own model."""

    _registered = "own"

    def __post_init__(self) -> None:
        self.settings: dict[str, Any] = {}
        """The target's options that change predictions but not pi."""
        self.shown: dict[str, Any] = {}

    def calling(self, guidance: float, kv_cache: str) -> Self:
        self.guidance, self.kv_cache = guidance, kv_cache
        return self

    def identity(self) -> str:
        return digest([super().identity(), self.settings])

    def label(self, **shown: Any) -> str:
        return super().label(**self.shown | shown)

    def connect(self) -> Network:
        assert isinstance(self.target, PretrainedTarget)
        network = self.target.network(self.device)
        if self.kv_cache != "none" and network.cache_bytes and network.convention.block:
            self.kv_cache = "exact"  # Nothing before the block sees it, nor does it see what follows.
        elif self.kv_cache == "auto":
            self.kv_cache = "none"
        return network
