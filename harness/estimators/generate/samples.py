"""Generating sequences."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch

from harness.common.progress import announce_calls, progress
from harness.core.state import Sequences
from harness.estimators.contract import Problem
from harness.sampling import loop

Sample = dict[str, Any]
"""`text`, `tokens`, and `order`: the step, from 0, that revealed each position, or -1 if it was given."""


def generate(problem: Problem, count: int) -> Iterator[Sample]:
    """`count` samples. A file's records give lengths and prompts, and are gone through again if they run out."""
    pool = problem.pool
    _announce(problem, count, "Sampling")
    with progress("Sampling", count):
        for lap, done in enumerate(range(0, count, len(pool))):
            for start, stop in pool.spans(problem.rows_per_batch):
                if done + start < count:
                    prompts = pool.prompts(start, min(stop, count - done))
                    yield from _samples(problem, replace(prompts, ids=prompts.ids + (lap << 40)))


def examples(problem: Problem, count: int) -> list[Sample]:
    """A few samples to keep with a result, from the middle of the range of lengths."""
    pool, samples = problem.pool, []
    start = 0 if problem.length else max(0, (len(pool) - count) // 2)
    stop = min(start + count, len(pool))
    _announce(problem, stop - start, "Examples")
    for first in range(start, stop, problem.rows_per_batch):
        samples += _samples(problem, pool.prompts(first, min(first + problem.rows_per_batch, stop)))
    return samples


def _announce(problem: Problem, count: int, what: str) -> None:
    calls = count * problem.sampler.horizon(int(problem.pool.lengths.max()))
    announce_calls(calls, problem.sampler.denoiser.work(problem.pool.width), what, at_most=True)


def _samples(problem: Problem, prompts: Sequences) -> list[Sample]:
    trace = loop.sample(problem.sampler, prompts, problem.noise(prompts, "sample"))
    lengths = torch.count_nonzero(prompts.present, 1).tolist()
    rows = zip(trace.tokens.tolist(), trace.order.tolist(), lengths, strict=True)
    return [
        {"text": problem.target.render(tokens[:length]), "tokens": tokens[:length], "order": order[:length]}
        for tokens, order, length in rows
    ]
