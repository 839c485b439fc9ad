"""One task of lm-evaluation-harness as a run."""

import random
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from harness.common.errors import HarnessError, describe
from harness.common.files import digest, file_digest
from harness.common.progress import notify
from harness.core.component import option
from harness.core.cost import COSTS
from harness.core.registry import register
from harness.estimators.contract import Estimator, Problem
from harness.estimators.generate.estimator import add_mean_costs
from harness.estimators.generate.nats import withhold
from harness.estimators.generate.samples import FORMAT, Sample, as_example
from harness.estimators.generate.scoring import TAKEN, add_metric
from harness.estimators.generate.stored import SampleFile
from harness.estimators.lm_eval.model import as_lm, library
from harness.results.quantity import Quantity
from harness.results.result import Result

_ACCURACIES = ("acc", "exact_match")
_FROM_LIKELIHOOD = ("perplexity", "word_perplexity", "byte_perplexity", "bits_per_byte")
# lm-eval's own defaults, so that its prompts are the same here as under its command.
_SEED, _FEWSHOT_SEED = 0, 1234
Document = tuple[str, int]


@register("lm_eval")
class LmEvalEstimator(Estimator):
    """A task of lm-evaluation-harness, with its own prompts and metrics, and our sampler's calls counted."""

    needs_answers = False
    task: str = option(help="a task or a group, such as gsm8k")
    include_path: str | None = option(None, "a folder of your own tasks' YAML files")
    num_fewshot: int | None = option(None, "examples in each prompt; by default the task's", at_least=0)
    stop_early: bool = option(False, "make no more calls for a row once its answer has ended")
    replays: int = option(1, "orders to average a likelihood over, if the planner is random", at_least=1)

    def __post_init__(self) -> None:
        self._folder = None if self.include_path is None else Path(self.include_path).expanduser()
        if self._folder and not self._folder.is_dir():
            raise HarnessError(f"estimator.include_path: {self.include_path} is not a folder.")

    def own_data(self) -> str:
        shots = "" if self.num_fewshot is None else f", {self.num_fewshot}-shot"
        return f"{self.task}{shots}" + (f" #{self._local_digest()[:6]}" if self._folder else "")

    def identity(self) -> str:
        return digest([super().identity(), self.own_data()])

    def check(self, problem: Problem) -> None:
        if problem.journal.shards > 1:
            raise HarnessError("estimator=lm_eval cannot be split. Unset shards, and sweep over tasks instead.")
        if problem.request.given:
            raise HarnessError("given.* has no effect with estimator=lm_eval, whose tasks bring their prompts.")
        as_lm(problem)

    def estimate(self, problem: Problem) -> Result:
        model = as_lm(problem, self.stop_early, self.replays)
        with _seeded():
            found = self._evaluate(model, problem.request.count)
        documents, scores = _documents(found["samples"], model.answers)
        result = Result(method=f"lm-eval {library().__version__}: {len(documents):,} documents")
        result.per_sample["id"] = np.array([int(digest(key)[:12], 16) for key in scores])
        bounded = not problem.sampler.deterministic or problem.sampler.outside_algorithm is not None
        self._add_metrics(result, found, documents, list(scores.values()), bounded)
        add_mean_costs(result, documents)
        result.timing["seconds"] = Quantity.mean(np.array([document.pop("seconds") for document in documents]))
        result.details |= {"samples": len(documents), "lm_eval": {key: found[key] for key in ("versions", "n-shot")}}
        if (total := sum(counts["original"] for counts in found["n-samples"].values())) > len(documents):
            notify(f"The first {len(documents):,} of {total:,} documents were used. Raise `samples` for the rest.")
        withhold(result, "lm-eval's tasks give their own metrics; estimator=generate on a file gives nats too")
        SampleFile(problem.journal.output).replace(documents)
        shown = documents[: problem.examples]
        result.examples = [as_example(problem.target, document) for document in shown if "tokens" in document]
        return result

    def _evaluate(self, model: Any, limit: int) -> dict[str, Any]:
        from lm_eval.evaluator import evaluate

        loaded = self._load()
        for name, task in loaded["tasks"].items():
            if getattr(task, "UNSAFE_CODE", False):
                raise HarnessError(
                    f"The task {name} runs generated code, which mdm-harness never does. "
                    f"Hand harness.lm_eval_model(...) to lm-eval yourself, in a sandbox."
                )
            own = task.get_config("num_fewshot")
            if own == 0 and self.num_fewshot:
                raise HarnessError(f"The task {name} takes no examples. Unset estimator.num_fewshot.")
            task.set_config(key="num_fewshot", value=(own or 0) if self.num_fewshot is None else self.num_fewshot)
            task.set_fewshot_seed(seed=_FEWSHOT_SEED)
        chat = model.target.chat
        return dict(
            evaluate(model, loaded, limit, bootstrap_iters=1000, apply_chat_template=chat, fewshot_as_multiturn=chat)
        )

    def _load(self) -> dict[str, Any]:
        from lm_eval.tasks import TaskManager

        # Indexing lm-eval's own tasks takes seconds, and a local task needs none of them.
        manager = TaskManager(include_path=self._folder, include_defaults=False)
        if self.task not in manager.all_subtasks:
            manager = TaskManager(include_path=self._folder)
        if self.task not in (*manager.all_subtasks, *manager.all_groups):
            close = " or ".join(get_close_matches(self.task, [*manager.all_subtasks, *manager.all_groups]))
            raise HarnessError(
                f"estimator.task: lm-eval has no task or group '{self.task}'. {close and f'Did you mean {close}? '}"
                f"Your own tasks need estimator.include_path."
            )
        try:
            return dict(manager.load([self.task]))
        except Exception as error:  # From the task's own code, or from fetching its data.
            raise HarnessError(f"lm-eval could not load the task {self.task}: {describe(error)[:400]}") from None

    def _add_metrics(
        self,
        result: Result,
        found: dict[str, Any],
        documents: list[Sample],
        scores: list[dict[str, Any]],
        bounded: bool,
    ) -> None:
        """The values are lm-eval's. Those that are means over documents also get our intervals and pairing."""
        reported = found["results"].get(self.task, {})
        if not (keys := [key for key in reported if "," in key and "_stderr," not in key]):
            raise HarnessError(f"The group {self.task} has no overall metric. Sweep over its tasks instead.")
        for key in keys:
            metric, _, kept_by = key.partition(",")
            name = re.sub(r"\W", "_", metric if kept_by == "none" else f"{metric}_{kept_by}")
            if metric in _ACCURACIES and "accuracy" not in result.metrics:
                name = "accuracy"
            name, label = f"task_{name}" if name in TAKEN else name, f"lm-eval {key.removesuffix(',none')}"
            better = {True: "higher", False: "lower"}.get(found["higher_is_better"].get(self.task, {}).get(metric))
            values: list[Any] = [each.get(key) for each in scores]
            if all(isinstance(v, int | float | np.number | np.bool_) for v in values) and np.isclose(
                np.mean(values), reported[key]
            ):
                add_metric(result, name, np.array(values, dtype=np.float64), better, label)
                for document, value in zip(documents, values, strict=True):
                    document["scores"][name] = float(value)
                continue
            stderr = reported.get(f"{metric}_stderr,{kept_by}")
            kind: Any = "upper_bound" if bounded and metric in _FROM_LIKELIHOOD else "estimate"
            result.metrics[name] = Quantity(float(reported[key]), stderr if isinstance(stderr, float) else None, kind)
            about = {"better": better, "interval": None, "proportion": False, "scorer": label}
            result.details.setdefault("scores", {})[name] = about

    def _local_digest(self) -> str:
        """Of the folder's task files, and of the data files that they name."""
        assert self._folder is not None
        files = sorted(file for file in self._folder.rglob("*") if file.suffix in (".yaml", ".yml", ".py"))
        words = [word for file in files for word in re.findall(r"[\w./~-]{3,200}", file.read_text("utf-8", "replace"))]
        named = [Path(word) for word in dict.fromkeys(words) if Path(word).is_file()]
        return digest([file_digest(file) for file in files + named])


def _documents(logged: dict[str, list[Any]], answers: list[Sample]) -> tuple[list[Sample], dict[Document, Any]]:
    """A line of samples.jsonl for each document, with the costs of all its requests; and its values by metric."""
    requests: dict[Document, list[Sample]] = defaultdict(list)
    for answer in answers:
        requests[answer["task"], answer["id"]].append(answer)
    lines: dict[Document, Sample] = {}
    scores: dict[Document, dict[str, Any]] = defaultdict(dict)
    for task, entries in logged.items():
        for entry in entries:
            key = task, entry["doc_id"]
            scores[key] |= {f"{metric},{entry['filter']}": entry[metric] for metric in entry["metrics"]}
            own = requests[key]
            line = dict(own[0]) if own and "completion" in own[0] else {"log_probs": [each["log_prob"] for each in own]}
            line |= {name: sum(each[name] for each in own) for name in (*COSTS, "seconds")}
            line |= {"prompt": entry["arguments"][0][0], "reference": str(entry["target"]), "fields": entry["doc"]}
            lines[key] = {"format": FORMAT, "task": task, "id": entry["doc_id"]} | line | {"scores": {}}
    return list(lines.values()), scores


@contextmanager
def _seeded() -> Iterator[None]:
    """Some tasks shuffle their choices with the global generators. The caller gets them back as they were."""
    ours, numpys = random.getstate(), np.random.get_state()
    random.seed(_SEED)
    np.random.seed(_FEWSHOT_SEED)
    try:
        yield
    finally:
        random.setstate(ours)
        np.random.set_state(numpys)
