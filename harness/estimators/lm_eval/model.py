"""A sampler behind the three methods that lm-evaluation-harness calls."""

import json
import math
import os
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from harness.common.errors import HarnessError, missing_extra
from harness.common.files import digest
from harness.common.progress import progress
from harness.core.cost import COSTS
from harness.core.distributions import TokenRule
from harness.core.state import Given, Sequences
from harness.data import Record, UnknownToken
from harness.data.bodies import encode_prompt
from harness.data.encoder import Messages, shared_start
from harness.estimators.contract import Problem
from harness.estimators.generate.samples import Generator, Sample
from harness.results.journal import Part
from harness.sampling import loop
from harness.targets.records import FileTarget, padded

_GREEDY = TokenRule(temperature=0.0)
Work = Callable[[list[Record]], list[Sample]]


def library() -> Any:
    for switch, value in (("HF_HUB_DISABLE_TELEMETRY", "1"), ("HF_UPDATE_DOWNLOAD_COUNTS", "0")):
        os.environ.setdefault(switch, value)
    try:
        import lm_eval.api.model
    except ImportError:
        raise missing_extra("lm-evaluation-harness", "lm-eval") from None
    return lm_eval


def as_lm(problem: Problem, stop_early: bool = False, replays: int = 1) -> Any:
    """A SamplerModel that is also an instance of lm-eval's `LM`, as its evaluator requires."""
    return type("SamplerLM", (SamplerModel, library().api.model.LM), {})(problem, stop_early, replays)


class SamplerModel:
    """`answers` lists what was done for each request: its task, document, costs and any completion."""

    def __init__(self, problem: Problem, stop_early: bool = False, replays: int = 1) -> None:
        super().__init__()
        if not isinstance(problem.target, FileTarget):
            raise HarnessError(f"lm-eval's tasks are text, and target={problem.target.name} has no tokenizer.")
        self.problem, self.target, self.encoder = problem, problem.target, problem.target.encoder()
        self.stop_early, self.replays = stop_early, replays
        self.answers: list[Sample] = []

    def generate_until(self, requests: list[Any]) -> list[str]:
        """`target.gen_length` and `tokens.*` take the place of the task's own length and temperature."""
        if (length := self.target.gen_length) is None:
            raise HarnessError("This task generates text. Set target.gen_length.")
        repeats: Counter[int] = Counter()
        by_stop: dict[tuple[str, ...], list[tuple[Any, Record]]] = {}
        for place, request in enumerate(requests):
            until = request.args[1].get("until") or ()
            prompt = _encoded(request, self._prompt, request.args[0])
            record = self._record(request, place, prompt, [0] * length, repeats[id(request)])
            repeats[id(request)] += 1
            by_stop.setdefault((until,) if isinstance(until, str) else tuple(until), []).append((request, record))
        completions = {}
        for stop, items in by_stop.items():
            generator = Generator.of(self.problem, list(filter(None, stop)), early=self.stop_early)

            def work(records: list[Record], generator: Generator = generator) -> list[Sample]:
                samples, seconds = generator.run(padded(records, Given()), [None] * len(records), has_answers=False)
                return [sample | {"seconds": seconds / len(samples)} for sample in samples]

            for (_, record), answer in zip(items, self._answer(items, work, stop), strict=True):
                completions[record.line] = answer["completion"]
        return [completions[place] for place in range(len(requests))]

    def loglikelihood(self, requests: list[Any]) -> list[tuple[float, bool]]:
        """The sampler's own log likelihood at temperature 1; a lower bound on it if the planner is random."""
        items = []
        for place, request in enumerate(requests):
            context, continuation = _encoded(request, self._pair, *request.args)
            items.append((request, self._record(request, place, context, continuation)))
        return [(answer["log_prob"], answer["greedy"]) for answer in self._answer(items, self._replay)]

    def loglikelihood_rolling(self, requests: list[Any]) -> list[float]:
        """A text that is longer than the model takes is scored in pieces, each with no context."""
        items, totals = [], [0.0] * len(requests)
        for place, request in enumerate(requests):
            ids = _encoded(request, self.encoder.encode, request.args[0])
            width = self.target.longest() or max(len(ids), 1)
            for start in range(0, len(ids), width):
                items.append((request, self._record(request, place, [], ids[start : start + width], start)))
        for (_, record), answer in zip(items, self._answer(items, self._replay), strict=True):
            totals[record.line] += answer["log_prob"]
        return totals

    def apply_chat_template(self, chat_history: Messages, add_generation_prompt: bool = True) -> str:
        tokenizer = getattr(self.encoder, "tokenizer", None)
        if not getattr(tokenizer, "chat_template", None):
            raise HarnessError("target.chat needs a tokenizer with a chat template, and this target has none.")
        ending = {"add_generation_prompt": add_generation_prompt, "continue_final_message": not add_generation_prompt}
        return str(tokenizer.apply_chat_template(chat_history, tokenize=False, **ending))  # type: ignore[union-attr]

    @property
    def tokenizer_name(self) -> str:
        return self.target.identity()

    def _prompt(self, text: str) -> list[int]:
        return list(encode_prompt(self.encoder, text, chat=False).tolist())

    def _pair(self, context: str, continuation: str) -> tuple[list[int], list[int]]:
        """Encoded as one text. A token that spans the join, such as a space and a word, is the continuation's."""
        head, whole = self._prompt(context.rstrip()), self._prompt(context + continuation)
        shared = shared_start(head, whole)
        if not (accepted := self.encoder.accepts(np.array(whole[shared:], dtype=np.int64))).all():
            raise UnknownToken(self.encoder.decode([whole[shared + int(accepted.argmin())]]))
        return whole[:shared], whole[shared:]

    def _record(self, request: Any, place: int, prompt: list[int], body: list[int], copy: int = 0) -> Record:
        if not body:
            raise HarnessError(f"{_named(request)}: a continuation has no tokens to score.")
        if (most := self.target.longest()) is not None and len(prompt) + len(body) > most:
            raise HarnessError(
                f"{_named(request)}: the prompt has {len(prompt)} tokens and the answer {len(body)}, but the model "
                f"takes at most {most}. Lower estimator.num_fewshot or target.gen_length."
            )
        # A document's noise is its own, whatever else is evaluated. Its choices share it.
        number = int(digest([request.task_name, request.doc_id, copy])[:9], 16)
        return Record(number, place, np.array(prompt + body, dtype=np.int64), len(prompt), 0)

    def _answer(self, items: list[tuple[Any, Record]], work: Work, stop: tuple[str, ...] = ()) -> list[Sample]:
        """In batches of like lengths, which are saved as they finish."""
        if not items:
            return []
        places = sorted(range(len(items)), key=lambda place: len(items[place][1].tokens))
        records = [items[place][1] for place in places]
        rows = self.problem.rows_for(len(records[-1].tokens))
        spans = [(start, min(start + rows, len(records))) for start in range(0, len(records), rows)]

        def compute(start: int, stop: int) -> Part:
            return {"answers": np.frombuffer(json.dumps(work(records[start:stop])).encode(), dtype=np.uint8)}

        name = digest([stop, [(record.number, record.prompt_length, record.tokens.tolist()) for record in records]])
        with progress("lm-eval", len(records)):
            parts = self.problem.journal.within(name).collect(spans, compute)
        found = dict(
            zip(places, (each for part in parts for each in json.loads(part["answers"].tobytes())), strict=True)
        )
        answers = [found[i] | {"task": request.task_name, "id": request.doc_id} for i, (request, _) in enumerate(items)]
        self.answers += answers
        return answers

    def _replay(self, records: list[Record]) -> list[Sample]:
        sampler = replace(self.problem.sampler, tokens=TokenRule())
        if not sampler.has_likelihood:
            raise HarnessError(f"This task needs likelihoods, but {sampler.outside_algorithm}. Use another planner.")
        sequences: Sequences = padded(records, Given())
        missed = torch.zeros(len(records), dtype=torch.long)

        def observe(reveal: loop.Reveal) -> None:
            missed.index_add_(0, reveal.owners, (reveal.law.under(_GREEDY).log_prob(reveal.tokens) < -1e-9).long())

        count = 1 if sampler.deterministic and not sampler.outside_algorithm else self.replays
        traces = [
            loop.replay(sampler, sequences, self.problem.noise(sequences, "replay", n), None if n else observe)
            for n in range(count)
        ]
        columns: dict[str, Any] = {name: sum(trace.costs()[name] for trace in traces) for name in (*COSTS, "seconds")}
        columns["log_prob"] = torch.stack([trace.log_probs.sum(1) for trace in traces]).logsumexp(0) - math.log(count)
        columns["greedy"] = missed == 0
        return [{name: values[row].item() for name, values in columns.items()} for row in range(len(records))]


def _encoded(request: Any, encode: Callable[..., Any], *texts: str) -> Any:
    try:
        return encode(*texts)
    except UnknownToken as error:
        raise HarnessError(f"{_named(request)}: {error}.") from None


def _named(request: Any) -> str:
    return f"Task {request.task_name}, record {request.doc_id}"
