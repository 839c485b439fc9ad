"""Scorers that compare a completion with its reference, or with the target's law."""

import re

from harness.common.errors import HarnessError
from harness.core.component import option
from harness.core.registry import register
from harness.core.scorer import Sample, Scorer


@register("exact_match")
class ExactMatch(Scorer):
    """accuracy: the completion is the reference, apart from white space at its ends."""

    metric = "accuracy"
    needs = ("reference",)
    ignore_case: bool = option(False, "upper and lower case are alike")
    pattern: str | None = option(None, "compare only the last match of this regular expression, or its first group")

    def __post_init__(self) -> None:
        try:
            self._pattern = None if self.pattern is None else re.compile(self.pattern, re.I if self.ignore_case else 0)
        except re.error as error:
            raise HarnessError(f"exact_match: pattern is not a regular expression: {error}.") from None

    def score(self, sample: Sample) -> bool:
        assert sample.reference is not None
        # A reference is often the bare answer, which the pattern need not match.
        wanted, found = self._answer(sample.reference) or sample.reference.strip(), self._answer(sample.completion)
        return found is not None and (found.casefold() == wanted.casefold() if self.ignore_case else found == wanted)

    def _answer(self, text: str) -> str | None:
        if self._pattern is None:
            return text.strip()
        matches = list(self._pattern.finditer(text))
        return (matches[-1].group(min(1, self._pattern.groups)) or "").strip() if matches else None


@register("token_accuracy")
class TokenAccuracy(Scorer):
    """The share of generated positions that hold the reference's token. Padding does not count."""

    needs = ("reference_tokens", "completion_tokens")

    def score(self, sample: Sample) -> float:
        ours, theirs = sample.completion_tokens or [], sample.reference_tokens or []
        return sum(a == b for a, b in zip(ours, theirs, strict=False)) / max(len(ours), len(theirs), 1)


@register("valid")
class Valid(Scorer):
    """accuracy: the sample is in the target's support, as a solved Sudoku or a true shuffle is."""

    metric = "accuracy"
    needs = ("in_support",)

    def score(self, sample: Sample) -> bool:
        return bool(sample.in_support)
