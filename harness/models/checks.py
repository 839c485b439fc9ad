"""`mdm-harness check target=...`: whether a checkpoint, as we load and call it, is the model that was trained."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.core.state import Place, RunMark, Sequences, State
from harness.core.target import Request
from harness.data import UnknownToken
from harness.models.denoiser import NetworkDenoiser
from harness.models.network import Network
from harness.models.probes import framed

_PASSAGES = (
    "The train left the station a few minutes after eight in the morning. Most of the passengers were on their way "
    "to work, and they read the news or looked out of the window as the city went by.",
    "Water boils at one hundred degrees Celsius and freezes at zero. When it turns into ice it takes up more space "
    "than it did before, which is why a bottle that is left in the freezer for too long may break.",
    "My grandmother used to live in a small house at the end of the road. Every summer we went to visit her, and "
    "every time she had baked a cake for us. We would sit in the garden until the sun went down, and she would tell "
    "us stories about the time when she was a little girl.",
    "To make a cup of tea, first fill the kettle with water and bring it to the boil. Put a tea bag in the cup, pour "
    "the hot water over it, and wait for about three minutes.",
)
_RECORDS, _GAP, _SINGLE_MASKS, _BATCH = 4, 6, 96, 8


@dataclass(frozen=True)
class Finding:
    claim: str
    status: str
    """passed, failed or skipped."""
    detail: str


def check_checkpoint(target: Any, device: str = "cpu") -> list[Finding]:
    """For a pretrained target: on a few of its records, or on English of our own if it has no data."""
    target = target.changing(guidance=0.0, kv_cache="auto")
    text = _records(target) if target.data else _english(target)
    denoiser = target.own_denoiser().bind(target, device)
    network = denoiser.network
    return [
        Finding("loads with every weight in place", "passed", _conventions(target, network)),
        _restores(denoiser, text),
        _unchanged("batching changes nothing", network, text, int(text.present.sum(1).min())),
        _unchanged("padding changes nothing", network, text, None),
        _cache_is_exact(denoiser, text),
    ]


def _records(target: Any) -> Sequences:
    pool = target.sequences(Request(_RECORDS, 0))
    return pool.batch(0, len(pool))


def _english(target: Any) -> Sequences:
    try:
        rows = [torch.tensor(target.encoder().encode(passage)[: target.longest()]) for passage in _PASSAGES]
    except UnknownToken as error:
        raise HarnessError(f"This model cannot be checked on English: {error}. Set target.data to its kind.") from None
    tokens = torch.nn.utils.rnn.pad_sequence(rows, batch_first=True)
    present = torch.arange(tokens.shape[1]) < torch.tensor([len(row) for row in rows])[:, None]
    # With no frame, as in a chat, a shifted model has no output for the first position.
    return Sequences(tokens, present & (torch.arange(tokens.shape[1]) > 0), present, np.arange(len(rows)))


def _conventions(target: Any, network: Network) -> str:
    convention, found = network.convention, target.checkpoint
    names = {index: name for name, index in found.ids.names.items()}

    def shown(ids: tuple[int, ...]) -> str:
        return " ".join(f"{names[index]}={index}" if index in names else str(index) for index in ids) or "none"

    attention = f"blocks of {convention.block}" if convention.block else "full"
    return (
        f"family {found.family_name or 'none'}, {network.parameters:,} parameters; "
        f"mask {shown((convention.mask_id,))}; frame {shown(convention.prefix + convention.suffix)}; "
        f"ends {shown(found.ids.ends)}; shift {convention.shift}; attention {attention}"
    )


def _restores(denoiser: NetworkDenoiser, text: Sequences) -> Finding:
    """Chance is the best that a model could do without reading: always to guess the commonest token."""
    # An answer's padding would be both easy and the commonest token.
    ends = torch.tensor(getattr(denoiser.target.encoder(), "end_ids", ()), dtype=torch.long)  # type: ignore[attr-defined]
    rows, masks = _masks(text.generate & ~torch.isin(text.tokens, ends), denoiser.attention_blocks() is not None)
    truths, guesses = [], []
    for part, masked in zip(rows.split(_BATCH), masks.split(_BATCH), strict=True):
        batch = text.rows(part)
        guesses.append(denoiser.predict(batch.revealing(~masked), masked).argmax())
        truths.append(batch.tokens[masked])
    truth = torch.cat(truths)
    accuracy, chance = float((torch.cat(guesses) == truth).double().mean()), int(truth.bincount().max()) / len(truth)
    far_above = accuracy > max(1.5 * chance, chance + 4 * math.sqrt(chance * (1 - chance) / len(truth)))
    detail = f"{accuracy:.0%} of {len(truth)} tokens; the commonest token would give {chance:.0%}"
    remedy = ". Check target.mask_id, target.shift and the tokenizer, and that the model is a trained one"
    claim = "restores masked tokens far above chance"
    return Finding(claim, "passed", detail) if far_above else Finding(claim, "failed", detail + remedy)


def _masks(eligible: Tensor, singly: bool) -> tuple[Tensor, Tensor]:
    """Rows, and what to mask in each. A block-causal model has never seen a mask in an earlier block."""
    index = torch.arange(eligible.shape[1])
    if singly:
        places = eligible.nonzero()
        rows, positions = places[:: max(1, len(places) // _SINGLE_MASKS)].T
        return rows, index == positions[:, None]
    rows = torch.arange(len(eligible)).repeat(_GAP)
    masks = eligible[rows] & (index % _GAP == torch.arange(_GAP).repeat_interleave(len(eligible))[:, None])
    return rows[masks.any(1)], masks[masks.any(1)]


def _unchanged(claim: str, network: Network, text: Sequences, length: int | None) -> Finding:
    """Rows of one `length`, or else of unequal ones, in one pass against a pass each."""
    if length is None and not network.pads:
        return Finding(claim, "skipped", "this model is never padded")
    index = torch.arange(text.tokens.shape[1])
    lengths = text.present.sum(1, keepdim=True)
    lengths[0] = (lengths[0] + 1) // 2
    present = index < (lengths if length is None else torch.full_like(lengths, length))
    masked = present & (index % _GAP == 1)
    rows = framed(network, text.tokens.masked_fill(masked, network.convention.mask_id), present, masked)
    alone = [network.together(rows.take(torch.tensor([row]))).logits for row in range(len(rows))]
    return _agreement(claim, network, network.together(rows).logits, torch.cat(alone))


def _cache_is_exact(denoiser: NetworkDenoiser, text: Sequences) -> Finding:
    claim = "the default cache changes nothing"
    if denoiser.kv_cache == "none":
        return Finding(claim, "skipped", "this model has none unless target.kv_cache asks for one")
    index, lengths, run = torch.arange(text.tokens.shape[1]), text.present.sum(1, keepdim=True), RunMark(len(text.ids))
    cached, plain = [], []
    for known in (lengths // 3, lengths // 2, lengths - 1):
        masked = text.present & (index >= known)
        state, where = State(text.tokens, masked, text.present, text.present), index == known
        plain.append(denoiser.predict(state, where).logits)
        cached.append(denoiser.predict(replace(state, place=Place(run, torch.arange(run.rows), where)), where).logits)
    return _agreement(claim, denoiser.network, torch.cat(cached), torch.cat(plain))


def _agreement(claim: str, network: Network, found: Tensor, expected: Tensor) -> Finding:
    distance = float((found.float().softmax(1) - expected.float().softmax(1)).abs().sum(1).mean()) / 2
    precision = network.precision or torch.float32
    # Kernels add in an order that depends on the batch's shape, and half precision shows it.
    allowance = 0.05 if precision.itemsize < 4 else 1e-4
    detail = (
        f"predictions move by {distance:.1g} in total variation; "
        f"rounding in {str(precision).removeprefix('torch.')} allows {allowance:g}"
    )
    return Finding(claim, "passed" if distance <= allowance else "failed", detail)
