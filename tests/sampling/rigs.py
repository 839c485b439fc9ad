"""Running the loop directly, on a denoiser that counts what it is shown."""

import numpy as np
import torch

import harness
import harness.catalog
from harness.core.distributions import TokenRule
from harness.core.state import Sequences
from harness.core.target import Request
from harness.denoisers.exact import ExactDenoiser
from harness.sampling import loop
from harness.sampling.noise import Noise
from harness.sampling.sampler import Sampler
from tests import brute

TABLE = brute.random_table(3, 4, 3)


class Counting(harness.Denoiser):
    """The exact denoiser. It counts by itself, and keeps every state."""

    def load(self):
        self.inner, self.states = ExactDenoiser().bind(self.target), []

    def offers(self):
        return self.inner.offers()

    def predict(self, state, where):
        self.states.append(state.tokens.clone())
        return self.inner.predict(state, where)

    def look(self, state, where, wants):
        self.states.append(state.tokens.clone())
        return self.inner.look(state, where, wants)


def sampler_of(target, planner, steps=3, denoiser=Counting, schedule="uniform", **tokens):
    target, planner = harness.catalog.resolve("target", target), harness.catalog.resolve("planner", planner)
    schedule = harness.catalog.resolve("schedule", schedule)
    return Sampler(denoiser().bind(target), planner, schedule, steps, TokenRule(**tokens)).prepared()


def drawn(sampler, count):
    return sampler.denoiser.target.sequences(Request(count, 0)).batch(0, count)


def sample(sampler, count, **keywords):
    batch = drawn(sampler, count)
    return loop.sample(sampler, batch, Noise(0, batch.ids), **keywords)


def replay(sampler, tokens, generate=None):
    tokens = torch.as_tensor(tokens)
    present = torch.ones_like(tokens, dtype=torch.bool)
    batch = Sequences(tokens, present if generate is None else generate, present, np.arange(len(tokens)))
    return loop.replay(sampler, batch, Noise(0, batch.ids))
