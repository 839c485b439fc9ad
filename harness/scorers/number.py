"""The final number of an answer, as arithmetic benchmarks are marked."""

import re
from fractions import Fraction

from harness.common.errors import HarnessError
from harness.core.registry import register
from harness.core.scorer import Sample, Scorer

# A minus sign after a term, as in 16-3, is a subtraction. Commas group thousands only.
_NUMBER = re.compile(
    r"(?P<sign>(?<![\w)\]%])-)?\$?"
    r"(?P<digits>(?:\d{1,3}(?:,\d{3})+(?!\d)|\d+)(?:\.\d+)?|(?<![\w.])\.\d+)"
    r"(?:/(?P<over>0*[1-9]\d*)(?![\d,.]?\d))?",
    re.ASCII,
)
_LATEX_FRACTION = re.compile(r"\\[dt]?frac\{(-?\d+)\}\{(\d+)\}")
_SPELLINGS = {"\N{MINUS SIGN}": "-", "{,}": ",", "\\,": ",", "\\!": "", "\\$": "$"}
_HASHES = re.compile(r"####([^\n]*)")
_MARKED = (re.compile(r"\\boxed\{((?:[^{}]|\{[^{}]*\})*)\}"), re.compile(r"<answer>(.*?)</answer>", re.S))
_LONGEST = 1000
"""Digits. A model that has collapsed can write more than Python converts."""


@register("number")
class FinalNumber(Scorer):
    """accuracy: the completion's final number equals the reference's, as for GSM8K."""

    metric = "accuracy"
    needs = ("reference",)

    def score(self, sample: Sample) -> bool:
        if (wanted := final_number(sample.reference or "")) is None:
            raise HarnessError("its reference answer holds no number. Check target.column, or use exact_match")
        return final_number(sample.completion) == wanted


def final_number(text: str) -> Fraction | None:
    r"""The number after the last `####`, or in the last `\boxed{}` or `<answer>`; otherwise the last number."""
    for spelling, plain in _SPELLINGS.items():
        text = text.replace(spelling, plain)
    text = _LATEX_FRACTION.sub(r"\1/\2", text)
    # "#### Step 2" and "#### 2. Add them" are Markdown headings.
    after_hashes = [found for part in _HASHES.findall(text) if (found := _NUMBER.match(part.strip()))]
    after_hashes = [found for found in after_hashes if not re.match(r"[.):] +\S", found.string[found.end() :])]
    marked = [list(_NUMBER.finditer(parts[-1])) for mark in _MARKED if (parts := mark.findall(text))]
    numbers = next(filter(None, [after_hashes, *marked]), None) or list(_NUMBER.finditer(text))
    if not numbers or len(numbers[-1].group()) > _LONGEST:
        return None
    last = numbers[-1]
    return Fraction((last["sign"] or "") + last["digits"].replace(",", "")) / int(last["over"] or 1)
