"""Generating sequences, each as a line of samples.jsonl."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import torch

from harness.common.progress import announce_calls, progress
from harness.core.state import HIDDEN, Sequences
from harness.core.target import Pool, Target
from harness.data import Record
from harness.data.encoder import end_ids, shared_start
from harness.estimators.contract import Problem
from harness.estimators.generate.endings import Ending, infills
from harness.sampling import loop
from harness.targets.records import FileTarget, RecordPool

FORMAT = 1
Sample = dict[str, Any]
"""A line of samples.jsonl. docs/tasks.md lists its keys."""
_EXAMPLE_KEYS = ("id", "text", "tokens", "order", "completion", "calls", "prompt", "reference", "scores")


@dataclass(frozen=True)
class Generator:
    problem: Problem
    ending: Ending
    stop_early: bool = False

    @classmethod
    def of(cls, problem: Problem, stop: list[str] | None = None, eos: bool = True, early: bool = False) -> "Generator":
        target = problem.target
        ends = end_ids(target.encoder()) if eos and isinstance(target, FileTarget) else ()
        return cls(problem, Ending(target.render, ends, stop or ()), early)

    def batch(self, start: int, stop: int, lap: int = 0, rows: list[int] | None = None) -> tuple[list[Sample], float]:
        """Samples for those of the pool's sequences, and the seconds that they took together."""
        pool, sequences = self.problem.pool, self.problem.pool.prompts(start, stop)
        records: Sequence[Record | None] = (
            pool.records[start:stop] if isinstance(pool, RecordPool) else [None] * (stop - start)
        )
        if rows is not None:
            sequences, records = sequences.rows(torch.tensor(rows)), [records[row] for row in rows]
        return self.run(sequences, records, pool.blanks is None, lap)

    def run(
        self, sequences: Sequences, records: Sequence[Record | None], has_answers: bool, lap: int = 0
    ) -> tuple[list[Sample], float]:
        problem, prompts = self.problem, replace(sequences, ids=sequences.ids + (lap << 40))
        ended = self.ending.reached if self.stop_early and self.ending else None
        trace = loop.sample(problem.sampler, prompts, problem.noise(prompts, "sample"), ended=ended)
        costs = trace.costs()
        seconds = float(costs.pop("seconds").sum())
        extras = {name: [_whole(value) for value in values.tolist()] for name, values in costs.items()}
        extras["steps"] = (trace.sizes > 0).sum(1).tolist()
        if knows_support(problem.target):
            extras["in_support"] = problem.target.log_marginal(trace.tokens, sequences.present).isfinite().tolist()
        lengths = torch.count_nonzero(sequences.present, 1).tolist()
        columns = trace.tokens, trace.order, sequences.tokens, sequences.generate
        infilled, samples = infills(sequences.generate, sequences.present).tolist(), []
        for row, (number, record, *parts) in enumerate(
            zip(sequences.ids.tolist(), records, *(column.tolist() for column in columns), strict=True)
        ):
            tokens, order, truth, generated = (part[: lengths[row]] for part in parts)
            sample = {"format": FORMAT, "id": number if record is None or record.index is None else record.index}
            sample |= self._answer(tokens, generated, infilled[row], record)
            sample |= {name: values[row] for name, values in extras.items()}
            if has_answers or record is not None:
                sample |= self._reference(truth, generated, infilled[row], record)
            if record and record.entry and record.entry.fields:
                sample["fields"] = record.entry.fields
            samples.append(sample | {"text": self.ending.render(_settled(tokens)), "tokens": tokens, "order": order})
        return samples, seconds

    def _answer(self, tokens: list[Any], generated: list[bool], infilled: bool, record: Record | None) -> Sample:
        render, answer = self.ending.render, _at(tokens, generated)
        if infilled:
            whole = {"filled": render(tokens), "prompt": _with_blanks(render, tokens, generated)}
            return {"completion": render(answer), "completion_tokens": answer} | whole
        text, kept = self.ending.cut(_settled(answer))
        prompt = _own_prompt(record) or render(tokens[: len(tokens) - len(answer)])
        return {"completion": text, "completion_tokens": kept, "prompt": prompt}

    def _reference(self, truth: list[Any], generated: list[bool], infilled: bool, record: Record | None) -> Sample:
        tokens, text = _at(truth, generated), None
        if record and record.entry and record.body:
            if record.body.answer is None:
                return {}
            # All that follows the prompt is generated: the answer is the file's own, with no padding, fit or not.
            if record.blanks is None and len(tokens) == record.generated:
                tokens, text = record.body.answer.tolist(), record.entry.body
        found = {"reference": text if isinstance(text, str) else self.ending.render(tokens), "reference_tokens": tokens}
        return found | ({"filled_reference": self.ending.render(truth)} if infilled else {})


def generate(problem: Problem, count: int) -> Iterator[Sample]:
    """`count` samples, in the file's order. Its records are gone through again if they run out."""
    pool, generator = problem.pool, Generator.of(problem)
    announce(problem, count, "Sampling")
    with progress("Sampling", count):
        for lap, done in enumerate(range(0, count, len(pool))):
            if isinstance(pool, RecordPool):
                yield from _in_file_order(generator, pool, count - done, lap)
            else:
                for start, stop in pool.spans(problem.rows_per_batch):
                    if done + start < count:
                        yield from generator.batch(start, min(stop, count - done), lap)[0]


def _in_file_order(generator: Generator, pool: RecordPool, count: int, lap: int) -> list[Sample]:
    """For the first `count` records. The pool's own order is by length."""
    last, samples = sorted(record.number for record in pool.records)[:count][-1], []
    for start, stop in pool.spans(generator.problem.rows_per_batch):
        if rows := [row for row, record in enumerate(pool.records[start:stop]) if record.number <= last]:
            samples += generator.batch(start, stop, lap, rows)[0]
    return sorted(samples, key=lambda sample: sample["id"])


def examples(problem: Problem, count: int) -> list[Sample]:
    """A few samples to keep with a result."""
    span, generator, samples = example_span(problem, count), Generator.of(problem), []
    announce(problem, len(span), "Examples")
    for first in span[:: problem.rows_per_batch]:
        samples += generator.batch(first, min(first + problem.rows_per_batch, span.stop))[0]
    return [as_example(problem.target, sample) for sample in samples]


def example_span(problem: Problem, count: int) -> range:
    """Places in the pool, from the middle of the range of lengths."""
    start = 0 if problem.length else max(0, (len(problem.pool) - count) // 2)
    return range(start, min(start + count, len(problem.pool)))


def as_example(target: Target, sample: Sample) -> Sample:
    return {key: sample[key] for key in _EXAMPLE_KEYS if key in sample} | {"pieces": pieces(target, sample["tokens"])}


def pieces(target: Target, tokens: list[Any]) -> list[str]:
    """Each token's text. A character that takes several tokens belongs to the last of them."""
    found, context, said = [], [], ""
    for token in tokens:
        if token == HIDDEN:
            found.append("")
            continue
        context.append(token)
        text = target.render(context).rstrip("\N{REPLACEMENT CHARACTER}")
        found.append(text[shared_start(said, text) :])
        said = text
        if len(context) > 32 and found[-1]:
            context = context[-8:]
            said = target.render(context).rstrip("\N{REPLACEMENT CHARACTER}")
    return found


def knows_support(target: Target) -> bool:
    return target.provides("log_marginal") and target.space().vocab_size is not None


def has_references(pool: Pool) -> bool:
    if isinstance(pool, RecordPool):
        return all(record.body is None or record.body.answer is not None for record in pool.records)
    return pool.blanks is None


def announce(problem: Problem, count: int, what: str) -> None:
    sampler = problem.sampler
    calls = count * sampler.horizon(int(problem.pool.lengths.max())) * (sampler.calls_per_step or 1)
    announce_calls(calls, sampler.work(problem.pool.width), what, at_most=bool(sampler.calls_per_step))


def _own_prompt(record: Record | None) -> str:
    """The prompt as the file has it, if that is all that is given."""
    prompt = record.entry.prompt if record and record.entry and record.blanks is None else ""
    if isinstance(prompt, list):
        return "\n\n".join(turn["content"] for turn in prompt)
    return prompt if isinstance(prompt, str) else ""


def _with_blanks(render: Callable[[list[Any]], str], tokens: list[Any], generated: list[bool]) -> str:
    gap = " " if render(tokens[:2]) == f"{render(tokens[:1])} {render(tokens[1:2])}" else ""
    runs = groupby(zip(tokens, generated, strict=True), key=lambda pair: pair[1])
    return gap.join(gap.join("_" for _ in run) if blank else render([token for token, _ in run]) for blank, run in runs)


def _at(tokens: list[Any], where: list[bool]) -> list[Any]:
    return [token for token, wanted in zip(tokens, where, strict=True) if wanted]


def _settled(tokens: list[Any]) -> list[Any]:
    """Up to the first position that an early stop left masked."""
    return tokens[: tokens.index(HIDDEN)] if HIDDEN in tokens else tokens


def _whole(count: float) -> float:
    return int(count) if count == int(count) else count
