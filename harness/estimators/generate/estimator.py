"""Generate samples and score them."""

import json
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from harness.common.errors import HarnessError
from harness.common.files import digest
from harness.common.progress import collect_notices, notify, progress
from harness.core.component import Component, option
from harness.core.cost import COSTS
from harness.core.registry import register
from harness.core.scorer import Scorer
from harness.estimators.auto import AutoEstimator
from harness.estimators.contract import Problem
from harness.estimators.generate import nats
from harness.estimators.generate.endings import infills, listed, stop_strings
from harness.estimators.generate.samples import (
    Generator,
    Sample,
    announce,
    as_example,
    example_span,
    has_references,
    knows_support,
)
from harness.estimators.generate.scoring import add_scores, make_scorers, require, sample_of, score_all
from harness.estimators.generate.stored import SampleFile, as_json
from harness.estimators.monte_carlo import costs
from harness.results.journal import Part, ShardFinished, Unsplittable
from harness.results.quantity import Quantity
from harness.results.result import Result

_COUNTS = ("steps", *COSTS)


@register("generate")
class GenerateEstimator(AutoEstimator):
    """Sample an answer for each record and score it, with the error in nats beside the scores where it can be had."""

    needs_answers = False
    scorers: list[Any] | str | dict[str, Any] = option(
        [], "names, or dicts of a name and options; by default those that suit the target"
    )
    stop: list[str] | str = option([], r"strings that end a completion; \n is a line end")
    cut_at_eos: bool = option(True, "an end-of-text token ends a completion")
    stop_early: bool = option(False, "make no more calls for a row once its answer has ended")
    nats: bool = option(True, "also replay the references for kl or nll, which takes as many calls again")

    def __post_init__(self) -> None:
        super().__post_init__()
        self._named = make_scorers(self.scorers)

    def options(self) -> dict[str, Any]:
        named = [each.config() if isinstance(each, Component) else each for each in listed(self.scorers)]
        return super().options() | {"scorers": named}

    def identity(self) -> str:
        return digest([Component.identity(self.without_scoring()), [scorer.identity() for scorer in self._named]])

    def source_files(self) -> list[Path]:
        return [*super().source_files(), *(file for scorer in self._named for file in scorer.source_files())]

    def without_scoring(self) -> "GenerateEstimator":
        return self.changing(scorers=[])

    def check(self, problem: Problem) -> None:
        absent = set() if has_references(problem.pool) else {"reference", "reference_tokens"}
        require(self._scorers(problem), absent | (set() if knows_support(problem.target) else {"in_support"}))
        if self.stop_early and knows_support(problem.target):
            raise HarnessError(f"Answers of target={problem.target.name} have one length. Unset estimator.stop_early.")
        if self.stop_early and not self._generator(problem).ending:
            raise HarnessError(
                "estimator.stop_early needs a way for answers to end: estimator.stop, or a model that predicts EOS."
            )
        for scorer in self._named:
            scorer.load(problem.request.device)

    def estimate(self, problem: Problem) -> Result:
        self.check(problem)
        scorers, file = self._scorers(problem), SampleFile(problem.journal.output)
        if problem.request.count > len(problem.pool):
            notify(f"There are {len(problem.pool):,} records to use, and each is used once.")
        with file.kept():
            if problem.journal.shards > 1:
                problem = self._do_shard(problem, scorers, file)
            parts = self._generate(problem, scorers, file)
            samples = [sample for part in parts for sample in _unpacked(part)]
            ids = np.concatenate([part["id"] for part in parts])
            file.replace(samples)
            result = Result(method=f"{len(samples):,} generated sample{'s' * (len(samples) > 1)}")
            result.details["samples"], result.per_sample["id"] = len(samples), ids
            result.per_sample["record"] = np.array([sample["id"] for sample in samples])
            add_scores(result, scorers, samples)
            file.replace(samples)
        costs.add_costs(problem, parts, result)
        add_mean_costs(result, samples, keep_exact=not self.stop_early)
        span = example_span(problem, problem.examples)
        result.examples = [as_example(problem.target, samples[place]) for place in span]
        if self.nats:
            nats.add_nats(result, problem, super().estimate)
            for example, replay in zip(result.examples, nats.token_costs(problem, span), strict=False):
                example["replay"] = replay
        else:
            nats.withhold(result, "estimator.nats is false")
        return result

    def _generator(self, problem: Problem) -> Generator:
        return Generator.of(problem, stop_strings(self.stop), self.cut_at_eos, self.stop_early)

    def _scorers(self, problem: Problem) -> list[Scorer]:
        if self._named:
            return self._named
        target, first = problem.target, problem.pool.prompts(0, 1)
        if target.space().vocab_size is None:
            raise HarnessError(f"No shipped scorer suits target={target.name}. Name yours in estimator.scorers.")
        if knows_support(target) and not target.has_full_support():
            return make_scorers(["valid"])
        if not has_references(problem.pool) or (first.generate == first.present).all():
            return make_scorers(["entropy"])
        pair = ["exact_match", "token_accuracy"]
        return make_scorers(pair[::-1] if infills(first.generate, first.present).any() else pair)

    def _generate(self, problem: Problem, scorers: list[Scorer], file: SampleFile) -> list[Part]:
        """Each batch's samples, the ids that pair them across runs, and their costs."""
        generator, journal, tried = self._generator(problem), problem.journal.within("samples"), False

        def compute(start: int, stop: int) -> Part:
            samples, seconds = generator.batch(start, stop)
            file.append(samples)
            return {
                "samples": np.frombuffer(as_json(samples).encode(), dtype=np.uint8),
                "id": problem.pool.prompts(start, stop).ids,
                "seconds": np.full(len(samples), seconds / len(samples)),
            } | {name: np.array([sample[name] for sample in samples]) for name in _COUNTS}

        def try_scorers(part: Part) -> None:
            """A scorer that cannot work at all should say so now, and not after hours."""
            nonlocal tried
            for scorer in () if tried else scorers:
                score_all(scorer, [sample_of(_unpacked(part)[0])])
            tried = True

        spans = problem.pool.spans(problem.rows_per_batch)
        count = sum(stop - start for start, stop in journal.own(spans))
        announce(problem, count, "Generation")
        with progress("Generating", count):
            return journal.collect(spans, compute, try_scorers)

    def _do_shard(self, problem: Problem, scorers: list[Scorer], file: SampleFile) -> Problem:
        """Do this shard's part of each kind of work. The last to finish gets the problem that reads them all."""
        with suppress(ShardFinished):
            self._generate(problem, scorers, file)
        if self.nats and not nats.obstacle(problem):
            for variant in nats.variants(problem).values():
                with suppress(ShardFinished, Unsplittable), collect_notices():
                    super().estimate(variant)
        return replace(problem, journal=problem.journal.merging())


def add_mean_costs(result: Result, samples: list[Sample], keep_exact: bool = False) -> None:
    for name in _COUNTS:
        if all(name in sample for sample in samples):
            result.per_sample[name] = np.array([sample[name] for sample in samples], dtype=np.float64)
            if not keep_exact:
                result.metrics[name] = Quantity.mean(result.per_sample[name])


def _unpacked(part: Part) -> list[Sample]:
    return [json.loads(line) for line in part["samples"].tobytes().splitlines()]
