"""A transformers checkpoint under the user's options: its family, tokens and network. Weights load last."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import torch

from harness.common.errors import HarnessError
from harness.common.progress import notify
from harness.data import Encoder, Vocabulary
from harness.models import probes
from harness.models.adapters import apply_adapter
from harness.models.attention import Pass
from harness.models.auto_class import caller, load_by_class
from harness.models.family import Config, Family, family_named, recognise
from harness.models.loading import ADAPTER_CONFIG, Origin, folder_or_hub_id, library
from harness.models.network import Network
from harness.models.options import ModelOptions
from harness.models.rows import Convention
from harness.models.token_ids import TokenIds
from harness.models.tokenizer import TokenizerEncoder, VocabularyEncoder, has_tokenizer, load_tokenizer
from harness.models.weights import Placement, avoid_unfit_kernels, load_family, translate

_LENGTH_KEYS = ("max_sequence_length", "model_length", "max_position_embeddings", "n_positions")
_loaded: list[tuple[object, Any]] = []
"""The latest model, so that a sweep in one process loads it once."""


class Pretrained:
    """`chat` says that prompts bring their own frame, and `answers` that what is generated has an end."""

    def __init__(self, options: ModelOptions, vocabulary: Vocabulary | None, chat: bool, answers: bool) -> None:
        self.options, self.vocabulary, self.chat, self.answers = options, vocabulary, chat, answers
        self.origin, self.adapter = self._origins()
        stored = self.origin.json("config.json")
        if not stored:
            raise HarnessError(f"{self.origin.name} has no config.json, so it is not a transformers checkpoint.")
        found = None if options.family == "none" else recognise(stored)
        if found and options.family not in ("auto", found):
            raise HarnessError(
                f"{self.origin.name} is of the {found} family, not {options.family}. Use target={found}."
            )
        self.family_name = found
        self.family: Family | None = family_named(found) if found else None
        """Set if the model is loaded without its code."""
        self.manners = self.family if options.family in ("auto", "none") else family_named(options.family)
        """Whose mask, frame and shift apply: a preset lends its family's to a descendant with code of its own."""
        if self.family is None:
            loaded = self.origin.fetch("AutoConfig")
            stored = {key: getattr(loaded, key) for key in _LENGTH_KEYS if hasattr(loaded, key)} | loaded.to_dict()
        self.config = Config(self.origin.name, {**(self.manners.defaults if self.manners else {}), **stored})
        self.width = translate(self.family, self.config).vocab_size if self.family else stored.get("vocab_size")
        self.block = options.attention_block or (self.family.attention_block(self.config) if self.family else None)
        self.shift = (self.manners.shift if self.manners else 0) if options.shift is None else options.shift
        if options.quantization and self.config.get("quantization_config"):
            raise HarnessError(
                f"{self.origin.name} is stored quantised, so target.quantization cannot apply. Unset it."
            )
        self._refuse_what_needs_a_family()

    @cached_property
    def tokenizer_origin(self) -> Origin | None:
        if self.vocabulary is not None:
            return None
        trusted, named = self.options.trust_remote_code, self.options.tokenizer
        if named:
            return Origin.of(folder_or_hub_id(named, "target.tokenizer"), None, trusted)
        if self.adapter and has_tokenizer(self.adapter):
            return self.adapter
        if self.manners and self.manners.tokenizer and not has_tokenizer(self.origin):
            return Origin.of(self.manners.tokenizer)
        return self.origin

    @cached_property
    def tokenizer(self) -> Any:
        return self.tokenizer_origin and load_tokenizer(self.tokenizer_origin, self.family)

    @cached_property
    def ids(self) -> TokenIds:
        options, manners = self.options, self.manners
        found = (
            TokenIds.of_tokenizer(self.tokenizer)
            if self.vocabulary is None
            else TokenIds.of_vocabulary(self.vocabulary)
        )
        if manners and self.vocabulary is not None:
            found = replace(found, prefix=(), suffix=())  # That frame is a guess at a BERT's.
        # A BERT's config.json calls the end of its frame EOS, which it has not been taught to predict.
        configs = (self.config, self.origin.json("generation_config.json")) if manners or self.answers else ()
        found = found.completed(self.config, manners, [config.get("eos_token_id") for config in configs])
        if self.chat:
            found = replace(found, prefix=(), suffix=())
        may_end = (manners is not None or self.answers) if options.predict_eos is None else options.predict_eos
        ids = found.overridden(options, may_end)
        size = len(ids.allowed)
        if self.width and size < self.width / 2 and options.allowed is None and self.width - size > 8:
            raise HarnessError(
                f"The {'tokenizer' if self.vocabulary is None else 'vocabulary'} has {size} tokens, but the model has "
                f"{self.width}, so most text would become unknown tokens. "
                f"Set target.vocab to the model's vocabulary file."
            )
        if self.family and self.width and (beyond := max([ids.mask, *ids.prefix, *ids.suffix])) >= self.width:
            key = "mask_id" if beyond == ids.mask else "prefix" if beyond in ids.prefix else "suffix"
            raise HarnessError(f"The model has {self.width} tokens, and no id {beyond}. Set target.{key}.")
        return ids

    @cached_property
    def encoder(self) -> Encoder:
        ids = self.ids
        if self.vocabulary is None:
            return TokenizerEncoder(self.tokenizer, ids, self.manners.chat_options if self.manners else {})
        return VocabularyEncoder(self.vocabulary, ids)

    def longest(self) -> int | None:
        """The most positions that a sequence may have, its frame aside."""
        limit = self.options.max_length or next(filter(None, map(self.config.get, _LENGTH_KEYS)), None)
        if self.tokenizer is not None and not self.options.max_length:
            # RoBERTa and ESM reserve position embeddings that only the tokenizer's limit accounts for.
            limit = min(limit or 10**9, self.tokenizer.model_max_length) if self.family is None else limit
        return limit and limit - len(self.ids.prefix) - len(self.ids.suffix)

    def network(self, device: str) -> Network:
        options, ids, model = self.options, self.ids, self._model(device)
        pads = self.family is not None or options.attention != "none"
        convention = Convention(
            ids.mask,
            ids.allowed,
            ids.prefix,
            ids.suffix,
            self.shift,
            ids.pad if pads else None,
            self.block,
            bool(self.manners),
        )
        if self.family is None:
            frame = len(ids.prefix) + len(ids.suffix)
            forward = caller(
                model, self.origin, options.attention, options.time_argument, options.time, ids.mask, frame
            )
            network = Network.around(model, forward, convention, device)
            probes.verify(network, model, self.longest(), options.causal)
            return network
        if options.trust_remote_code:
            notify(f"The {self.family_name} family loads without its own code. To run that, set target.family=none.")
        if options.quantization and self.config.get("num_experts"):
            notify("The routed experts are stacked in one tensor, which bitsandbytes leaves unquantised.")

        def run(this: Pass) -> Any:
            return model(input_ids=this.ids, position_ids=this.positions, use_cache=False, this_pass=this)

        network = Network.around(model, run, convention, device)
        network.head, network.trunk, network.attends = model.get_output_embeddings(), model.base_model, True
        network.cache_bytes = _cache_bytes(model.config, getattr(torch, options.dtype))
        return network

    def _origins(self) -> tuple[Origin, Origin | None]:
        """Of the model, and of its adapter."""
        options, trusted = self.options, self.options.trust_remote_code
        origin = Origin.of(folder_or_hub_id(options.model, "target.model"), options.revision, trusted)
        adapter = Origin.of(folder_or_hub_id(options.adapter, "target.adapter")) if options.adapter else None
        if not (settings := origin.json(ADAPTER_CONFIG)):
            return origin, adapter
        if adapter or origin.file("config.json"):
            raise HarnessError(
                f"{origin.name} holds an adapter. Keep the base model in a folder of its own as target.model, and "
                f"give one adapter as target.adapter."
            )
        try:
            base = folder_or_hub_id(settings.get("base_model_name_or_path") or "", "its base model")
            return Origin.of(base, settings.get("revision"), trusted), origin
        except HarnessError as error:
            raise HarnessError(
                f"{origin.name} is an adapter: {error} Set target.model to the base, and target.adapter={origin.name}."
            ) from None

    def _refuse_what_needs_a_family(self) -> None:
        options = self.options
        if self.family is not None:
            return
        if options.kv_cache in ("prefix", "dual"):
            raise HarnessError(
                f"target.kv_cache={options.kv_cache} needs a family that loads without its own code, such as llada."
            )
        if self.block and options.attention != "4d":
            raise HarnessError("For a model of no known family, target.attention_block needs target.attention=4d.")
        auto, kind = library().models.auto.modeling_auto, self.config.get("model_type")
        only_causal = (
            kind in auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES and kind not in auto.MODEL_FOR_MASKED_LM_MAPPING_NAMES
        )
        if only_causal and options.auto_class == "AutoModelForMaskedLM" and not self.config.get("auto_map"):
            raise HarnessError(
                f"{self.origin.name} is a causal {kind} model, not a masked diffusion model. If that is what you "
                f"want, set target.auto_class=AutoModelForCausalLM and target.causal=true."
            )

    def _model(self, device: str) -> Any:
        options = self.options
        placement = Placement(options.dtype, device, options.device_map, options.quantization)
        key = (self.origin, self.adapter, self.family_name or options.auto_class, placement)
        if not _loaded or _loaded[0][0] != key:
            _loaded.clear()  # First, so that two models never share the memory.
            if self.family:
                model = load_family(self.origin, self.family, self.config, placement)
            else:
                model = load_by_class(self.origin, options.auto_class, placement)
            avoid_unfit_kernels(model)
            if self.adapter:
                apply_adapter(model, self.adapter, self.family)
            _loaded.append((key, model))
        return _loaded[0][1]


def _cache_bytes(config: Any, dtype: torch.dtype) -> int:
    """Of one token's keys and values."""
    if hasattr(config, "hidden_dim"):
        width = config.hidden_dim
    else:
        size = getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
        width = size * config.num_key_value_heads
    return 2 * config.num_hidden_layers * width * dtype.itemsize
