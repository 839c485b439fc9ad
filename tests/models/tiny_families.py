"""Tiny checkpoints of each family, in the hub's layout and with no code in them.

checkpoints.json holds what each project's own code gave on these weights.
"""

import json
import zlib
from pathlib import Path

import numpy as np
import torch
import transformers
from safetensors.torch import save_file
from tokenizers import Tokenizer, decoders, models, pre_tokenizers

import harness
from harness import catalog
from tests.support import FIXTURES

FAMILIES = json.loads((FIXTURES / "checkpoints.json").read_text())
ORDINARY, BOS, EOS, PAD, MASK = list(range(28)), 28, 29, 30, 31
TOKENS = [*(f"t{index}" for index in ORDINARY), "<|bos|>", "<|eos|>", "<|pad|>", "<|mask|>"]

CHAT_SPECIALS = [
    "<|startoftext|>", "<|endoftext|>", "<|start_header_id|>", "<|end_header_id|>", "<|eot_id|>", "<|mdm_mask|>"
]  # fmt: skip
CHAT_IDS = {token: 256 + index for index, token in enumerate(CHAT_SPECIALS)}
CHAT_TEMPLATE = (
    "{{ bos_token }}{% for message in messages %}<|start_header_id|>{{ message['role'] }}<|end_header_id|>\n\n"
    "{{ message['content'] | trim }}<|eot_id|>{% endfor %}"
    "{% if add_generation_prompt %}<|start_header_id|>assistant<|end_header_id|>\n\n{% endif %}"
)


def tensor(name, shape, seed=0):
    values = np.random.RandomState(zlib.crc32(f"{seed} {name}".encode())).standard_normal(shape)
    if name.endswith("inv_freq"):
        values = 10_000.0 ** -(np.arange(shape[0]) / shape[0])
    elif len(shape) == 1:
        values = 0.2 * values + name.endswith("weight")
    else:
        values = 1.5 * values / np.sqrt(shape[-1])
    return torch.from_numpy(values.astype(np.float32))


def weights_of(family, shapes=None):
    reference = FAMILIES[family]
    return {
        name: tensor(name, shape, reference["seed"]) for name, shape in (reference["tensors"] | (shapes or {})).items()
    }


def save(folder, config, weights):
    """In two shards."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "config.json").write_text(json.dumps(config))
    files = {name: f"model-0000{1 + index % 2}-of-00002.safetensors" for index, name in enumerate(weights)}
    for file in set(files.values()):
        save_file({name: weights[name] for name in files if files[name] == file}, folder / file, {"format": "pt"})
    (folder / "model.safetensors.index.json").write_text(json.dumps({"metadata": {}, "weight_map": files}))


def write(family, folder="model", weights=None, **config):
    """The family's reference checkpoint, over the words t0 to t27. Returns its target."""
    reference = FAMILIES[family]
    save(folder, reference["config"] | config, weights or weights_of(family))
    core = Tokenizer(models.WordLevel({token: index for index, token in enumerate(TOKENS)}))
    core.pre_tokenizer = pre_tokenizers.WhitespaceSplit()
    special = dict(zip(("bos_token", "eos_token", "pad_token", "mask_token"), TOKENS[BOS:], strict=True))
    transformers.PreTrainedTokenizerFast(tokenizer_object=core, **special).save_pretrained(folder)
    block = {"attention_block": reference["block_length"]} if family == "llada2" else {}
    return {"name": family, "model": str(folder), "dtype": "float32"} | block


def write_chat(folder="model", family="llada", **config):
    """A checkpoint that takes any text, a byte a token, with LLaDA's special tokens and a chat template.

    As with LLaDA's, the output is wider than the tokenizer, which does not name the mask. Returns its target.
    """
    reference, width = FAMILIES[family], 272
    ids = {"eos_token_id": CHAT_IDS["<|endoftext|>"], "pad_token_id": CHAT_IDS["<|endoftext|>"]}
    ids |= {"bos_token_id": CHAT_IDS["<|startoftext|>"], "mask_token_id": CHAT_IDS["<|mdm_mask|>"]}
    ends = ("wte.weight", "transformer.ff_out.weight", "embed_tokens.weight", "embeddings.weight", "lm_head.weight")
    shapes = {name: [width, shape[1]] for name, shape in reference["tensors"].items() if name.endswith(ends)}
    sizes = {"vocab_size": width, "embedding_size": width}
    save(folder, reference["config"] | sizes | ids | config, weights_of(family, shapes))
    alphabet = sorted(pre_tokenizers.ByteLevel.alphabet())
    core = Tokenizer(models.BPE({byte: index for index, byte in enumerate(alphabet)}, []))
    core.pre_tokenizer, core.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    core.add_special_tokens(CHAT_SPECIALS)
    transformers.PreTrainedTokenizerFast(
        tokenizer_object=core, bos_token=CHAT_SPECIALS[0], eos_token=CHAT_SPECIALS[1], chat_template=CHAT_TEMPLATE
    ).save_pretrained(folder)
    return {"name": family, "model": str(folder), "dtype": "float32"}


def text_of(ids):
    return " ".join(TOKENS[index] for index in ids)


def with_prompts(target, prompts, answers=None, **options):
    """The target on a file of these prompts, as lists of ids, predicting the ordinary tokens alone."""
    records = [{"prompt": text_of(prompt)} for prompt in prompts]
    for record, answer in zip(records, answers or (), strict=False):
        record["answer"] = text_of(answer)
    Path("prompts.jsonl").write_text("".join(json.dumps(record) + "\n" for record in records))
    columns = {"prompt_column": "prompt"} | ({"column": "answer"} if answers else {})
    return target | {"data": "prompts.jsonl", "allowed": ORDINARY} | columns | options


def logits_of(target, ids):
    """The raw output, before any shift."""
    network = catalog.resolve("target", target | {"prefix": [], "shift": 0}).network("cpu")
    everywhere = torch.ones(1, len(ids), dtype=torch.bool)
    return network.run(network.convention.frame(torch.tensor([ids]), everywhere, everywhere)).logits


def denoiser_of(target):
    made = catalog.resolve("target", target)
    return made.own_denoiser().bind(made)


def by_record(target, metric="nll", **config):
    per_sample = harness.evaluate(target, **{"planner": "confidence", "examples": 0} | config).per_sample
    return per_sample[metric][np.argsort(per_sample["id"])]
