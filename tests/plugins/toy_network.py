"""A seeded network that the rules' own code can run too. Its confidences range from 0.25 to nearly 1."""

import numpy as np
import torch

import harness

PROMPT, GENERATED, BLOCK, VOCABULARY, WIDTH = 4, 24, 12, 6, 16
PROMPTS = np.random.RandomState(1).randint(VOCABULARY, size=(4, PROMPT))
COUNTS = [400, 30, 7, 900, 120, 2]
_SIZES = (VOCABULARY + 1, PROMPT + GENERATED, WIDTH, WIDTH, WIDTH, VOCABULARY)
_WEIGHTS = [torch.from_numpy(np.random.RandomState(seed).randn(size, WIDTH)) for seed, size in enumerate(_SIZES)]


def forward(ids):
    """The mask's id is VOCABULARY. -> logits and attention."""
    tokens, positions, query, key, value, head = _WEIGHTS
    hidden = (tokens[ids] + positions[: ids.shape[1]]) / WIDTH**0.5
    attention = ((hidden @ query) @ (hidden @ key).mT / WIDTH**0.5).softmax(-1)
    return 0.7 * (hidden + attention @ hidden @ value) @ head.T, attention


class ToyNetwork(harness.Denoiser):
    def offers(self):
        return ("attention",)

    def predict(self, state, where):
        return self.look(state, where, ())[0]

    def look(self, state, where, wants):
        logits, attention = forward(state.tokens.masked_fill(state.masked, VOCABULARY))
        return harness.Categorical(logits[where]), {"attention": attention}
