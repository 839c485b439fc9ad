"""Samples and scorers -> metrics with intervals, and each sample's own scores."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from harness import catalog
from harness.common.errors import HarnessError, describe
from harness.common.progress import advance, progress
from harness.core.cost import COSTS
from harness.core.scorer import Sample, Scorer
from harness.estimators.generate.endings import listed
from harness.estimators.unavailable import METRICS
from harness.results.quantity import LEVEL, Quantity
from harness.results.result import Result

Line = dict[str, Any]
TAKEN = {*METRICS, *COSTS, "id", "record", "length", "seconds", "entropy", "perplexity", "nll_per_token"}
_REMEDIES = {
    "reference": "reference answers. Set target.column",
    "reference_tokens": "the tokens of reference answers. Set target.column",
    "completion_tokens": "tokens, and these samples are only text. Use another scorer",
    "in_support": "a target whose law is known, such as sudoku or shuffle. Use exact_match or number",
}


class ScorerFailed(HarnessError):
    pass


def make_scorers(given: Sequence[Any] | dict[str, Any]) -> list[Scorer]:
    """From names, dicts or objects, with those that they ask to have beside them."""
    scorers: list[Scorer] = [catalog.resolve("scorer", each) for each in listed(given)]
    for scorer in scorers:
        if scorer.better not in ("higher", "lower", None):
            raise HarnessError(f'scorer {scorer.name}: `better` must be "higher", "lower" or None.')
        scorers += [catalog.make("scorer", name) for name in scorer.beside if name not in [s.name for s in scorers]]
    return scorers


def require(scorers: list[Scorer], absent: set[str]) -> None:
    """Refuse scorers that need a field of Sample that these samples lack."""
    for scorer in scorers:
        for need in scorer.needs:
            if need in absent:
                raise HarnessError(f"The scorer {scorer.name} needs {_REMEDIES.get(need, f'sample.{need}')}.")


def sample_of(line: Line) -> Sample:
    return Sample(**{item.name: line[item.name] for item in fields(Sample) if item.name in line})


def add_scores(result: Result, scorers: list[Scorer], lines: list[Line]) -> None:
    """Give `result` each metric, with its values in the order of `lines`; and each line its `scores`."""
    samples = [sample_of(line) for line in lines]
    references = [sample.of_reference() for sample in samples if sample.reference is not None]
    each: list[dict[str, Any]] = [{} for _ in lines]
    with progress("Scoring", len(samples) * sum(1 + scorer.scores_data for scorer in scorers)):
        for scorer in scorers:
            raw = score_all(scorer, samples)
            combined = scorer.combine(dict(raw))
            names = {name: _free_name(result, scorer, name, len(combined)) for name in combined}
            for name, values in combined.items():
                add_metric(result, names[name], values, scorer.better, scorer.label())
            for name, values in raw.items():
                for scores, value in zip(each, values.tolist(), strict=True):
                    scores[names.get(name, f"{scorer.name}_{name}")] = value
            if scorer.scores_data and len(references) == len(samples):
                for name, values in scorer.combine(score_all(scorer, references, "the reference of ")).items():
                    add_metric(result, f"data_{names[name]}", values, None, scorer.label())
            elif scorer.scores_data:
                result.unavailable |= {f"data_{name}": "there are no reference answers" for name in names.values()}
    for line, scores in zip(lines, each, strict=True):
        line["scores"] = scores


def score_all(scorer: Scorer, samples: list[Sample], part: str = "") -> dict[str, np.ndarray]:
    rows: list[dict[str, float]] = []
    for sample in samples:
        try:
            rows.append(_numbers(scorer, scorer.score(sample)))
            if rows[-1].keys() != rows[0].keys():
                raise HarnessError(f"it gave {sorted(rows[-1])}, but {sorted(rows[0])} for the first")
        except Exception as error:
            cause = describe(error).rstrip(".")
            raise ScorerFailed(f"The scorer {scorer.name} failed on {part}record {sample.id}: {cause}.") from error
        advance(1)
    return {name: np.array([row[name] for row in rows], dtype=np.float64) for name in rows[0]}


def add_metric(result: Result, name: str, values: np.ndarray, better: str | None, scorer: str) -> None:
    if np.isnan(values).any():
        result.unavailable[name] = "every completion is empty" if "perplexity" in name else "it is not defined here"
        return
    share = bool(((values >= 0) & (values <= 1)).all())
    proportion = better is not None and bool(np.isin(values, (0, 1)).all())
    quantity = Quantity.mean(values)
    low, high = quantity.interval()
    if proportion:
        low, high = wilson(int(values.sum()), len(values))
    elif share:
        low, high = max(low, 0.0), min(high, 1.0)
    interval = [low, high] if math.isfinite(high - low) else None
    result.metrics[name], result.per_sample[name] = quantity, values
    about = {"better": better, "interval": interval, "proportion": proportion, "scorer": scorer}
    result.details.setdefault("scores", {})[name] = about


def wilson(right: int, count: int) -> tuple[float, float]:
    """Unlike a standard error, it keeps its width and its coverage near 0 and 1."""
    from scipy.special import ndtri

    z2 = float(ndtri((1 + LEVEL) / 2)) ** 2
    centre, half = right + z2 / 2, math.sqrt(z2 * (right * (count - right) / count + z2 / 4))
    return (centre - half) / (count + z2) if right else 0.0, (centre + half) / (count + z2) if right < count else 1.0


def _numbers(scorer: Scorer, score: Any) -> dict[str, float]:
    found = {}
    for name, value in (score if isinstance(score, Mapping) else {scorer.metric or scorer.name: score}).items():
        number = value.item() if getattr(value, "ndim", None) == 0 else value
        if not isinstance(number, numbers.Real) or not math.isfinite(number):
            raise HarnessError(f"it returned {value!r:.60}, not a finite number or a bool")
        found[str(name)] = float(number)
    if not found:
        raise HarnessError("it returned an empty dict")
    return found


def _free_name(result: Result, scorer: Scorer, name: str, count: int) -> str:
    """A second scorer of `accuracy` goes under its own name."""
    taken = result.metrics.keys() | TAKEN
    if name not in taken:
        return name
    if name not in TAKEN and count == 1 and scorer.name not in taken:
        return scorer.name
    raise ScorerFailed(f"The scorer {scorer.name} gives a metric called '{name}', and that name is taken. Rename it.")
