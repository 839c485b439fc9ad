"""Prompted tasks whose law is known: N items, then those items copied, sorted or shuffled."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import HarnessError, Unavailable
from harness.core.component import option
from harness.core.lattice import digits
from harness.core.registry import register
from harness.core.state import Given
from harness.core.target import Pool, Request, Space
from harness.sampling.noise import Noise
from harness.targets.exact import ExactTarget


class ListTask(ExactTarget):
    """A sequence has 2N positions. The first N are the prompt, and are always given."""

    length: int = option(6, "N: the items in the prompt, and in the answer", at_least=1, at_most=10**4)
    vocab_size: int = option(16, "V: the items to choose from", at_least=1, at_most=10**6)

    def answer_weights(self, prompt: Tensor, answer: Tensor, known: Tensor) -> Tensor:
        """[B, N, V] bool: the items that each position of the answer can hold, given the whole prompt."""
        raise NotImplementedError

    def space(self) -> Space:
        return Space(2 * self.length, self.vocab_size)

    def given(self, asked: Given) -> Given:
        return asked.changing(prefix=max(asked.prefix, self.length))

    def sequences(self, request: Request) -> Pool:
        return super().sequences(replace(request, given=self.given(request.given)))

    def profile(self) -> np.ndarray:
        raise Unavailable("no exact profile is known conditionally on a prompt")

    def conditional_weights(self, tokens: Tensor, known: Tensor, where: Tensor) -> Tensor:
        count = self.length
        if not known[:, :count].all():
            return super().conditional_weights(tokens, known, where)
        return self.answer_weights(tokens[:, :count], tokens[:, count:], known[:, count:])[where[:, count:]].double()


@register("copy")
class CopyTarget(ListTask):
    """Copy N independent items. The answer is certain, so all error is the model's."""

    def draw(self, noise: Noise) -> Tensor:
        return (noise.uniform(self.length) * self.vocab_size).long().repeat(1, 2)

    def support_size(self) -> int:
        return int(self.vocab_size**self.length)

    def support(self, index: Tensor) -> Tensor:
        return digits(index, self.vocab_size, self.length).repeat(1, 2)

    def log_marginal(self, tokens: Tensor, known: Tensor) -> Tensor:
        (prompt, answer), (asked, answered) = tokens.split(self.length, 1), known.split(self.length, 1)
        log_prob = -(asked | answered).sum(1).double() * math.log(self.vocab_size)
        return log_prob.masked_fill((asked & answered & (prompt != answer)).any(1), -math.inf)

    def answer_weights(self, prompt: Tensor, answer: Tensor, known: Tensor) -> Tensor:
        return prompt[..., None] == torch.arange(self.vocab_size)


class DistinctItems(ListTask):
    """The prompt is N different items in random order."""

    def __post_init__(self) -> None:
        if self.vocab_size < self.length:
            raise HarnessError(
                f"target={self.name} needs {self.length} different items, but target.vocab_size is {self.vocab_size}."
            )

    def draw_prompt(self, noise: Noise) -> Tensor:
        return noise.uniform(self.vocab_size).argsort(1)[:, : self.length]

    def uses(self, tokens: Tensor, known: Tensor) -> Tensor:
        """[B, V] how often each item is among the known tokens."""
        return torch.zeros(len(tokens), self.vocab_size, dtype=torch.long).scatter_add_(1, tokens * known, known.long())

    def log_placed(self, uses: Tensor) -> Tensor:
        """[B] the log chance that a random order of N items puts these where they are."""
        log_prob = _log_factorial(self.length - uses.sum(1)) - math.lgamma(self.length + 1)
        return log_prob.masked_fill((uses > 1).any(1), -math.inf)

    @property
    def log_sets(self) -> float:
        return math.log(math.comb(self.vocab_size, self.length))


@register("sort")
class SortTarget(DistinctItems):
    """Sort N different items. The answer is certain, but harder to learn than a copy."""

    def draw(self, noise: Noise) -> Tensor:
        return _with_sorted(self.draw_prompt(noise))

    def support_size(self) -> int:
        return math.perm(self.vocab_size, self.length)

    def support(self, index: Tensor) -> Tensor:
        return _with_sorted(_arrangements(index, self.vocab_size, self.length))

    def log_marginal(self, tokens: Tensor, known: Tensor) -> Tensor:
        """Counts the sets of items: each gap between known places of the answer is filled by itself."""
        count, rows = self.length, len(tokens)
        uses = self.uses(tokens[:, :count], known[:, :count])
        below = torch.nn.functional.pad(uses.clamp(max=1).cumsum(1), (1, 0))
        # A last item, V, closes the last gap.
        answer = torch.cat([tokens[:, count:] * known[:, count:], torch.full((rows, 1), self.vocab_size)], 1)
        answered = torch.cat([known[:, count:], torch.ones(rows, 1, dtype=torch.bool)], 1)
        latest = torch.where(answered, torch.arange(count + 1), -1).cummax(1).values
        before = torch.nn.functional.pad(latest[:, :-1], (1, 0), value=-1)
        lowest = torch.where(before < 0, 0, answer.gather(1, before.clamp(min=0)) + 1)
        forced = (below.gather(1, answer) - below.gather(1, lowest)).clamp(min=0)
        ways = _log_choose(answer - lowest - forced, torch.arange(count + 1) - before - 1 - forced)
        return ways.masked_fill(~answered, 0.0).sum(1) - self.log_sets + self.log_placed(uses)

    def answer_weights(self, prompt: Tensor, answer: Tensor, known: Tensor) -> Tensor:
        return prompt.sort(1).values[..., None] == torch.arange(self.vocab_size)


@register("shuffle")
class ShuffleTarget(DistinctItems):
    """Shuffle N different items. Even a perfect model is right in one step only with probability N!/N^N."""

    def draw(self, noise: Noise) -> Tensor:
        prompt = self.draw_prompt(noise)
        return torch.cat([prompt, prompt.gather(1, noise.stream("order").uniform(self.length).argsort(1))], 1)

    def support_size(self) -> int:
        return math.perm(self.vocab_size, self.length) * math.factorial(self.length)

    def support(self, index: Tensor) -> Tensor:
        orders = math.factorial(self.length)
        prompt = _arrangements(index // orders, self.vocab_size, self.length)
        return torch.cat([prompt, prompt.gather(1, _arrangements(index % orders, self.length, self.length))], 1)

    def log_marginal(self, tokens: Tensor, known: Tensor) -> Tensor:
        asked, answered = map(self.uses, tokens.split(self.length, 1), known.split(self.length, 1))
        seen = torch.count_nonzero(asked + answered, 1)
        sets = _log_choose(self.vocab_size - seen, self.length - seen) - self.log_sets
        return sets + self.log_placed(asked) + self.log_placed(answered)

    def answer_weights(self, prompt: Tensor, answer: Tensor, known: Tensor) -> Tensor:
        left = self.uses(prompt, torch.ones_like(known)) > self.uses(answer, known)
        return left[:, None].expand(-1, self.length, -1)


def _with_sorted(prompt: Tensor) -> Tensor:
    return torch.cat([prompt, prompt.sort(1).values], 1)


def _arrangements(index: Tensor, among: int, count: int) -> Tensor:
    """[B, count] the index-th way to pick different items in order, in the factorial number system."""
    items = torch.empty(len(index), 0, dtype=torch.long)
    for radix in range(among - count + 1, among + 1):
        index, first = index // radix, (index % radix)[:, None]
        items = torch.cat([first, items + (items >= first)], 1)
    return items


def _log_factorial(counts: Tensor) -> Tensor:
    return torch.lgamma(counts.double() + 1)


def _log_choose(total: Tensor, taken: Tensor) -> Tensor:
    ways = _log_factorial(total) - _log_factorial(taken) - _log_factorial(total - taken)
    return ways.masked_fill((taken < 0) | (taken > total), -math.inf)
