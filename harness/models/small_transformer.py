"""The small bidirectional transformer that `train` fits."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional


@dataclass(frozen=True)
class Architecture:
    vocab_size: int
    max_length: int
    width: int
    layers: int
    heads: int


class Transformer(nn.Module):
    """ids [B, L] -> logits [B, L, V]. The mask's id is V.

    Rotary positions and a short convolution let it pick up local structure within a few hundred updates.
    """

    def __init__(self, shape: Architecture) -> None:
        super().__init__()
        self.shape = shape
        self.tokens = nn.Embedding(shape.vocab_size + 1, shape.width)
        self.positions = nn.Parameter(torch.zeros(shape.max_length, shape.width))
        self.local = nn.Conv1d(shape.width, shape.width, 5, padding=2)
        self.blocks = nn.ModuleList(_Block(shape.width, shape.heads) for _ in range(shape.layers))
        self.norm = nn.LayerNorm(shape.width)
        self.head = nn.Linear(shape.width, shape.vocab_size)

    def forward(self, ids: Tensor, present: Tensor, padded: bool | None = None) -> Tensor:
        """Saying whether `present` holds any padding spares a wait for the device."""
        length, half = ids.shape[1], self.shape.width // self.shape.heads // 2
        hidden = self.tokens(ids) * present[..., None]
        hidden = hidden + self.local(hidden.mT).mT + self.positions[:length]
        places, pairs = torch.arange(length, device=ids.device), torch.arange(half, device=ids.device)
        angles = torch.outer(places, 1000.0 ** -(pairs / half)).to(hidden)
        keys = present[:, None, None, :] if (not present.all() if padded is None else padded) else None
        for block in self.blocks:
            hidden = block(hidden, angles.cos(), angles.sin(), keys)
        return self.head(self.norm(hidden))


class _Block(nn.Module):
    def __init__(self, width: int, heads: int) -> None:
        super().__init__()
        self.heads = heads
        self.norm = nn.LayerNorm(width)
        self.project = nn.Linear(width, 3 * width)
        self.merge = nn.Linear(width, width)
        self.feed = nn.Sequential(
            nn.LayerNorm(width), nn.Linear(width, 4 * width), nn.GELU(), nn.Linear(4 * width, width)
        )

    def forward(self, hidden: Tensor, cos: Tensor, sin: Tensor, keys: Tensor | None) -> Tensor:
        query, key, value = self.project(self.norm(hidden)).unflatten(-1, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        attended = functional.scaled_dot_product_attention(
            _rotate(query, cos, sin), _rotate(key, cos, sin), value, keys
        )
        hidden = hidden + self.merge(attended.transpose(1, 2).flatten(2))
        return hidden + self.feed(hidden)


def _rotate(vectors: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    first, second = vectors.chunk(2, -1)
    return torch.cat([first * cos - second * sin, first * sin + second * cos], -1)
