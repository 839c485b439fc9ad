"""Scoring stored samples again, without the model."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from harness.common.errors import HarnessError, suggest
from harness.common.files import digest, existing_file, file_digest
from harness.common.progress import collect_notices, notify
from harness.core.component import Options, option
from harness.data.fields import ABSENT, cell_text
from harness.data.objects import lookup
from harness.estimators.generate.endings import before_stop, stop_strings
from harness.estimators.generate.estimator import add_mean_costs
from harness.estimators.generate.samples import Sample
from harness.estimators.generate.scoring import add_scores, make_scorers, require
from harness.estimators.generate.stored import SAMPLES_FILE, SampleFile, read_lines
from harness.provenance import versions
from harness.results.result import RESULT_FILE, Result

_OPTIONAL = ("reference", "reference_tokens", "completion_tokens", "in_support")


class ScoreOptions(Options):
    """The `score.` keys."""

    group = "score"
    path: str | None = option(None, "a samples.jsonl or its folder; or any JSON Lines file of completions")
    scorers: list[Any] | str | dict[str, Any] = option([], "as estimator.scorers")
    stop: list[str] | str = option([], "further strings that end a completion")
    column: str = option("completion", "the key of the completion; a.b looks inside an object")
    reference_column: str | None = option(None, "the key of the reference answer, if it is not `reference`")


def score(path: str | Path, scorers: list[Any], *, device: str = "cpu", **options: Any) -> Result:
    """Score stored samples without the model. The keywords are the `score.` keys of the command line.

    harness.score("outputs/2026-01-01/12-00-00", ["number"])["accuracy"].value
    """
    return rescore(ScoreOptions(path=str(path), scorers=scorers, **options), device=device)


def rescore(options: ScoreOptions, output: Callable[[str], Path] | None = None, device: str = "cpu") -> Result:
    """If the samples' own result lies beside them, the new one keeps its sampler, costs and errors in nats."""
    if options.path is None or not options.scorers:
        raise HarnessError("`score` needs score.path, the samples, and score.scorers, such as [number].")
    given = Path(options.path).expanduser()
    path, scorers = (
        existing_file(given / SAMPLES_FILE if given.is_dir() else given, "score.path"),
        make_scorers(options.scorers),
    )
    with collect_notices() as notices:
        samples = [_sample(options, path, number, line) for number, line in enumerate(read_lines(path))]
        if not samples:
            raise HarnessError(f"score.path: {path} holds no samples.")
        _require(scorers, samples)
        result = _earlier_result(path, samples) or _bare_result(path, samples)
        places = {sample["id"]: sample for sample in samples}
        ordered = (
            [places[i] for i in result.per_sample["record"].tolist()] if "record" in result.per_sample else samples
        )
        for scorer in scorers:
            scorer.load(device)
        earlier, result.metrics = result.metrics, {}
        add_scores(result, scorers, ordered)
        result.metrics |= {name: value for name, value in earlier.items() if name not in result.metrics}
    for example in result.examples:
        example |= {key: places[example["id"]][key] for key in ("completion", "scores")}
    SampleFile(output).replace(samples)
    named = [scorer.config() for scorer in scorers]
    result.command, result.notices = "score", result.notices + notices
    result.config["score"] = options.options() | {"scorers": named}
    result.labels["estimator"] = f"score({', '.join(scorer.label() for scorer in scorers)})"
    result.identity["run"] = digest([file_digest(path), result.config["score"], [s.identity() for s in scorers]])
    return result


def _sample(options: ScoreOptions, path: Path, number: int, line: dict[str, Any]) -> Sample:
    def text(key: str, name: str) -> str:
        if (value := lookup(line, name)) is ABSENT:
            raise HarnessError(f"score.{key}: record {number} of {path} has no key '{name}'. {suggest(name, line)}")
        if not isinstance(value, str | int | float):
            raise HarnessError(f"score.{key}: in record {number} of {path}, '{name}' is not text.")
        return cell_text(value)

    ours = "format" in line and "completion_tokens" in line and options.column == "completion"
    sample = dict(line) if ours else {"id": number, "prompt": str(line.get("prompt", "")), "fields": line}
    whole = text("column", options.column)
    sample["completion"] = before_stop(whole, stop_strings(options.stop))
    if sample["completion"] != whole:
        sample.pop("completion_tokens", None)  # They can't be cut without the tokenizer.
    if options.reference_column:
        sample.pop("reference_tokens", None)
    if name := options.reference_column or ("reference" in line and "reference"):
        nested = ours and name not in line and lookup(line, f"fields.{name}") is not ABSENT
        sample["reference"] = text("reference_column", f"fields.{name}" if nested else name)
    return sample


def _require(scorers: list[Any], samples: list[Sample]) -> None:
    try:
        require(scorers, {key for key in _OPTIONAL if any(sample.get(key) is None for sample in samples)})
    except HarnessError as error:
        raise HarnessError(str(error).replace("target.column", "score.reference_column")) from None


def _earlier_result(path: Path, samples: list[Sample]) -> Result | None:
    """The result of these very samples, without its scores."""
    if path.name != SAMPLES_FILE or not path.with_name(RESULT_FILE).is_file():
        return None
    result = Result.load(path.with_name(RESULT_FILE))
    if sorted(result.per_sample.get("record", np.empty(0)).tolist()) != sorted(sample["id"] for sample in samples):
        notify(f"The {RESULT_FILE} beside the samples is of other records, and was not used.")
        return None
    for name in result.details.pop("scores", {}):
        del result.metrics[name], result.per_sample[name]
    result.unavailable = {name: why for name, why in result.unavailable.items() if not name.startswith("data_")}
    return result


def _bare_result(path: Path, samples: list[Sample]) -> Result:
    result = Result(method=f"{len(samples):,} stored samples", details={"samples": len(samples)})
    ids = np.array([sample["id"] for sample in samples])
    if len(set(ids.tolist())) < len(ids):
        notify("Some records have several samples. The intervals take all samples to be independent.")
        ids = np.arange(len(ids))
    result.per_sample["id"], result.versions = ids, dict(versions())
    add_mean_costs(result, samples)
    result.labels = {"target": path.name, "planner": "stored samples"}
    result.identity = {"target": digest([[s.get("prompt"), s.get("reference")] for s in samples]), "denoiser": ""}
    return result
