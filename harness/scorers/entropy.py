"""Signs that a sampler has collapsed."""

import math
from collections import Counter

from harness.core.component import option
from harness.core.registry import register
from harness.core.scorer import Sample, Scorer


@register("entropy")
class SampleEntropy(Scorer):
    """sample_entropy, of a completion's own token frequencies in nats; and repetition, its share of repeated n-grams.

    Neither is better high or low: compare them with the data's.
    """

    better = None
    needs = ("completion_tokens",)
    scores_data = True
    ngram: int = option(4, "n", at_least=1)

    def score(self, sample: Sample) -> dict[str, float]:
        tokens = sample.completion_tokens or []
        entropy = sum(count / len(tokens) * math.log(len(tokens) / count) for count in Counter(tokens).values())
        grams = [tuple(tokens[start : start + self.ngram]) for start in range(len(tokens) - self.ngram + 1)]
        return {"sample_entropy": float(entropy), "repetition": 1 - len(set(grams)) / len(grams) if grams else 0.0}
