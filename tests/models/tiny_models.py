"""Tiny checkpoints of transformers' own masked models, and a plain scorer to compare with."""

import math
from pathlib import Path

import torch
import transformers
from tokenizers import Regex, Tokenizer, models, pre_tokenizers

LETTERS = "ACDEFGHIKLMNPQRSTVWY"
RECORDS = ["ACDEFGHIK", "WYV", "MKVLAAGHTWQ", "DDEEFFGG", "KLMNPQRST"]
BERT_TOKENS = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *LETTERS]
ESM_TOKENS = ["<cls>", "<pad>", "<eos>", "<unk>", *"LAGVSERTIDPKQNFYMHWCXBUZO.-", "<null_1>", "<mask>"]
SMALL = {
    "hidden_size": 16,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "intermediate_size": 32,
    "initializer_range": 0.5,
}


def save_tokenizer(folder, tokens, **special):
    core = Tokenizer(models.WordLevel({token: i for i, token in enumerate(tokens)}, "[UNK]"))
    core.pre_tokenizer = pre_tokenizers.Split(Regex("."), "isolated")
    transformers.PreTrainedTokenizerFast(tokenizer_object=core, unk_token="[UNK]", **special).save_pretrained(folder)


def bert(folder, width=25):
    torch.manual_seed(0)
    model = transformers.BertForMaskedLM(transformers.BertConfig(vocab_size=width, max_position_embeddings=16, **SMALL))
    model.save_pretrained(folder)
    (Path(folder).parent / "vocab.txt").write_text("\n".join(BERT_TOKENS))
    return model.eval()


def modernbert(folder):
    from tokenizers.processors import TemplateProcessing

    torch.manual_seed(0)
    ids = {"pad_token_id": 0, "cls_token_id": 2, "bos_token_id": 2, "sep_token_id": 3, "eos_token_id": 3}
    model = transformers.ModernBertForMaskedLM(transformers.ModernBertConfig(vocab_size=32, **ids, **SMALL))
    model.save_pretrained(folder)
    save_tokenizer(folder, BERT_TOKENS, mask_token="[MASK]", pad_token="[PAD]", cls_token="[CLS]", sep_token="[SEP]")
    core = Tokenizer.from_file(str(Path(folder) / "tokenizer.json"))
    core.post_processor = TemplateProcessing(single="[CLS] $A [SEP]", special_tokens=[("[CLS]", 2), ("[SEP]", 3)])
    core.save(str(Path(folder) / "tokenizer.json"))
    return model.eval()


def esm(folder):
    torch.manual_seed(0)
    config = transformers.EsmConfig(
        vocab_size=33, mask_token_id=32, pad_token_id=1, token_dropout=True, position_embedding_type="rotary", **SMALL
    )
    model = transformers.EsmForMaskedLM(config)
    model.save_pretrained(folder)
    (Path(folder) / "vocab.txt").write_text("\n".join(ESM_TOKENS))
    transformers.EsmTokenizer(str(Path(folder) / "vocab.txt")).save_pretrained(folder)
    return model.eval()


def plain_nll(logits_of, tokens, mask, allowed, steps, prefix=(), suffix=(), shift=0, given=0, by_confidence=True):
    """One sequence, unpadded, one full forward pass a step."""
    current, length, total = [*tokens[:given], *[mask] * (len(tokens) - given)], len(tokens) - given, 0.0
    cuts = [math.ceil(length * k / min(steps, length)) for k in range(min(steps, length) + 1)]
    for before, after in zip(cuts, cuts[1:], strict=False):  # noqa: RUF007
        with torch.no_grad():
            logits = logits_of(torch.tensor([*prefix, *current, *suffix]))[len(prefix) - shift :]
        log_probs = logits[:, allowed].double().log_softmax(-1)
        masked = [i for i, token in enumerate(current) if token == mask]
        for i in sorted(masked, key=lambda i: -log_probs[i].max() if by_confidence else i)[: after - before]:
            total -= log_probs[i, allowed.index(tokens[i])].item()
            current[i] = tokens[i]
    return total
