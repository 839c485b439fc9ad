"""A transformers masked model with a file of sequences."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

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
from harness.models.loading import Origin, TokenizerEncoder, caller, library, load_model, locate
from harness.models.network import Convention, Network, NetworkDenoiser
from harness.models.token_ids import TokenIds
from harness.planners.orders import LeftToRightPlanner
from harness.sampling.loop import replay, sample
from harness.sampling.noise import Noise
from harness.sampling.sampler import Sampler
from harness.schedules.curves import UniformSchedule
from harness.targets.records import FileTarget


@register("pretrained")
class PretrainedTarget(FileTarget):
    """Real data scored by a transformers masked model. pi is unknown, unless reference=model."""

    model: str = option(help="a checkpoint folder or hub id")
    revision: str | None = option(None, "the hub revision")
    auto_class: str = option("AutoModelForMaskedLM", "the transformers class that loads it")
    trust_remote_code: bool = option(False, "allow the checkpoint's own code to run")
    dtype: Literal["float32", "float64", "bfloat16", "float16"] = "float32"
    tokenizer: str | None = option(None, "a folder or hub id, if not the model's")
    mask_id: int | None = option(None, "by default the tokenizer's", at_least=0)
    allowed: list[int | str] | str | None = option(
        None, "the only tokens to predict: a list, or a string of letters; by default all but special ones"
    )
    also_allowed: list[int | str] = option([], "special tokens that may be predicted, such as the end of text")
    prefix: list[int | str] | None = option(
        None, "tokens before each sequence; by default the tokenizer's, such as [CLS]"
    )
    suffix: list[int | str] | None = option(None, "tokens after each sequence")
    shift: int = option(0, "position i is read from output i - shift", at_least=0)
    attention: Literal["2d", "4d", "none"] = option("2d", "the attention mask's form; with none, rows are never padded")
    time_argument: str | None = option(None, "the name of the model's time argument")
    time: Literal["zero", "masked_share"] = option("zero", "what that argument is given")
    max_length: int | None = option(
        None, "the most positions, prefix and suffix included; by default from the model's config", at_least=1
    )
    prompt_column: str | None = option(None, "a field that holds each record's prompt")
    reference: Literal["data", "model"] = option("data", "model: take pi to be the model's own left-to-right law")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._path = locate(self.model)
        if not Path(self._path).is_dir() and (
            self._path.count("/") > 1 or self._path[0] in "./" or Path(self._path).exists()
        ):
            raise HarnessError(f"target.model: {self.model} is neither a checkpoint folder nor a hub id.")
        library()
        self._networks: dict[str, Network] = {}

    def space(self) -> Space:
        return Space(self.length, int(self._ids.allowed.sum()))

    def id_count(self) -> int:
        return len(self._ids.allowed)

    def identity(self) -> str:
        vocab = self.vocab and file_digest(Path(locate(self.vocab)))
        tokenizer = self.tokenizer and self._contents(locate(self.tokenizer), None)
        return digest([super().identity(), self._origin.contents, vocab, tokenizer])

    def own_denoiser(self) -> Denoiser:
        return PretrainedDenoiser()

    def encoder(self) -> Encoder:
        return self._encoder

    def longest(self) -> int | None:
        names = ("max_position_embeddings", "max_sequence_length", "model_length", "n_positions")
        limit = self.max_length or next(filter(None, (getattr(self._config, name, None) for name in names)), None)
        if self._tokenizer is not None and not self.max_length:
            # RoBERTa and ESM reserve position embeddings that only the tokenizer's limit accounts for.
            limit = min(limit or 10**9, self._tokenizer.model_max_length)
        return limit and limit - len(self._ids.prefix) - len(self._ids.suffix)

    def network(self, device: str) -> Network:
        if device not in self._networks:
            ids, model = self._ids, load_model(self._origin, self.auto_class, self.dtype, device)
            forward = caller(
                model,
                self.attention,
                self.time_argument,
                self.time,
                ids.mask,
                len(ids.prefix) + len(ids.suffix),
            )
            convention = Convention(
                ids.mask,
                ids.allowed,
                ids.prefix,
                ids.suffix,
                self.shift,
                None if self.attention == "none" else ids.pad,
            )
            network = Network(forward, convention, device, sum(weights.numel() for weights in model.parameters()))
            network.verify(_output_layer(model), self.longest())
            self._networks[device] = network
        return self._networks[device]

    def provides(self, capability: str) -> bool:
        return self.reference == "model" if capability == "log_prob" else super().provides(capability)

    def has_fresh_draws(self) -> bool:
        return self.data is None

    def calls_per_token(self) -> int:
        return int(self.reference == "model")

    def sequences(self, request: Request) -> Pool:
        pool = self._without_data(request) if self.data is None else super().sequences(request)
        if self.reference == "data":
            return pool
        self._serial = Sampler(
            PretrainedDenoiser().bind(self, request.device), LeftToRightPlanner(), UniformSchedule(), 10**9
        )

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
            f"target={self.name} needs target.data, a file of sequences. Without one, set target.length, "
            f"and target.reference=model to score the model against its own left-to-right law."
        )
        if (length := self.length) is None or request.given:
            raise (
                needs_data
                if not request.given
                else HarnessError("Given positions take their tokens from target.data. Set it.")
            )
        if length > (self.longest() or length):
            raise HarnessError(f"target.length={length} is more than the model takes, {self.longest()}.")

        def blanks(start: int, stop: int) -> Sequences:
            return Sequences.unpadded(
                torch.zeros(stop - start, length, dtype=torch.long), np.arange(start, stop), request.given
            )

        def batch(start: int, stop: int) -> Sequences:
            raise needs_data

        return Pool(batch, np.broadcast_to(length, request.count), length, blanks=blanks)

    @cached_property
    def _origin(self) -> Origin:
        return Origin(self._path, self.revision, self.trust_remote_code, self._contents(self._path, self.revision))

    def _contents(self, name: str, revision: str | None) -> str:
        """A digest of a folder's files, or the commit that a hub revision points to today."""
        if Path(name).is_dir():
            return file_digest(Path(name))
        try:
            return Path(library().utils.cached_file(name, "config.json", revision=revision)).parent.name
        except Exception as error:
            cause = " ".join(str(error).split())[:300]
            raise HarnessError(f"{name} is not a folder, and could not be had from the hub: {cause}") from None

    @cached_property
    def _config(self) -> Any:
        return self._origin.fetch("AutoConfig")

    @cached_property
    def _tokenizer(self) -> Any:
        if self.vocab:
            return None
        origin = replace(self._origin, name=locate(self.tokenizer), revision=None) if self.tokenizer else self._origin
        return origin.fetch("AutoTokenizer")

    @cached_property
    def vocabulary(self) -> Vocabulary:
        assert self.vocab is not None
        return Vocabulary.from_file(locate(self.vocab))

    @cached_property
    def _ids(self) -> TokenIds:
        found = TokenIds.of_vocabulary(self.vocabulary) if self.vocab else TokenIds.of_tokenizer(self._tokenizer)
        ids = found.overridden(self.mask_id, self.allowed, self.also_allowed, self.prefix, self.suffix)
        width = getattr(self._config, "vocab_size", None)
        if width and len(ids.allowed) < width / 2 and self.allowed is None and width - len(ids.allowed) > 8:
            raise HarnessError(
                f"The {'vocabulary' if self.vocab else 'tokenizer'} has {len(ids.allowed)} tokens, "
                f"but the model has {width}, "
                f"so most text would become unknown tokens. Set target.vocab to the model's vocabulary file."
            )
        return ids

    @cached_property
    def _encoder(self) -> Encoder:
        if self.vocab:
            return Vocabulary(self.vocabulary.tokens, (~self._ids.allowed).nonzero()[:, 0].tolist())
        return TokenizerEncoder(self._tokenizer, self._ids.allowed)


class PretrainedDenoiser(NetworkDenoiser):
    """The target's own model."""

    _registered = "own"

    def connect(self) -> Network:
        assert isinstance(self.target, PretrainedTarget)
        return self.target.network(self.device)


def _output_layer(model: Any) -> torch.nn.Module | None:
    try:
        layer = model.get_output_embeddings()
    except (AttributeError, NotImplementedError):
        return None
    return layer if isinstance(layer, torch.nn.Module) else None
