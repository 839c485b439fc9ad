"""The uniform law on a file's records."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import HarnessError
from harness.common.progress import notify
from harness.core.registry import register
from harness.core.target import Pool, Request, Space
from harness.sampling.noise import Noise
from harness.targets.exact import ExactTarget
from harness.targets.records import SequenceFile

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class _Law:
    records: Tensor
    """[R, N] the distinct records."""
    counts: np.ndarray
    one_hot: "csr_array"
    """[R, N V]."""
    transposed: "csr_array"


@register("empirical")
class EmpiricalTarget(SequenceFile, ExactTarget):
    """The uniform law on a file's equal-length records, repeats counted: what a model that memorises would learn."""

    def space(self) -> Space:
        return Space(self._law.records.shape[1], len(self.vocabulary))

    def token_names(self) -> list[str]:
        return list(self.vocabulary.tokens)

    def has_fresh_draws(self) -> bool:
        return True

    def sequences(self, request: Request) -> Pool:
        # The file is pi itself, so no record is held out: a schedule is fitted on independent draws from it.
        self.space()
        if request.fitting:
            return ExactTarget.sequences(self, request)
        return replace(
            SequenceFile.sequences(self, replace(request, exclude=None, spare_half=False)), digests=frozenset()
        )

    def work(self) -> int:
        return super().work() + self._law.records.numel() // 20

    def draw(self, noise: Noise) -> Tensor:
        cumulative = torch.from_numpy(self._law.counts.cumsum())
        return self._law.records[torch.searchsorted(cumulative, noise.uniform(1)[:, 0] * cumulative[-1])]

    def support_size(self) -> int:
        return len(self._law.records)

    def support(self, index: Tensor) -> Tensor:
        return self._law.records[index]

    def log_marginal(self, tokens: Tensor, known: Tensor) -> Tensor:
        matches, rows = self._matches(tokens, known)
        return torch.from_numpy(matches.sum(1)[rows]).log() - math.log(self._law.counts.sum())

    def conditional_weights(self, tokens: Tensor, known: Tensor, where: Tensor) -> Tensor:
        matches, rows = self._matches(tokens, known)
        counts = (matches @ self._law.one_hot).toarray().reshape(-1, *self.shape)
        asked_rows, positions = np.nonzero(where.numpy())
        return torch.from_numpy(counts[rows[asked_rows], positions])

    def _matches(self, tokens: Tensor, known: Tensor) -> tuple["csr_array", np.ndarray]:
        """For each distinct context, the counts of the records that agree with it; and each row's context."""
        from scipy.sparse import csr_array, vstack

        contexts, rows = np.unique(torch.where(known, tokens, -1).numpy(), axis=0, return_inverse=True)
        parts = []
        for part in np.array_split(contexts, -(-len(contexts) * len(self._law.records) // 2**22) or 1):
            agreements = (_one_hot(part, self.shape[1]) @ self._law.transposed).toarray()
            parts.append(csr_array((agreements == (part >= 0).sum(1, keepdims=True)) * self._law.counts))
        return vstack(parts, format="csr"), rows.reshape(-1)

    @cached_property
    def _law(self) -> _Law:
        corpus, rows = self.corpus(), []
        for record in corpus:
            rows.append(record.tokens)
            if len(record.tokens) != len(rows[0]):
                raise HarnessError(
                    f"{self.data}, line {record.line}: this record has {len(record.tokens)} tokens and the first has "
                    f"{len(rows[0])}, but target=empirical needs equal lengths. To keep the records of one length, "
                    f"set target.length, target.format=lines and target.skip_invalid=true."
                )
        for notice in corpus.notices:
            notify(notice)
        records, counts = np.unique(np.stack(rows), axis=0, return_counts=True)
        one_hot = _one_hot(records, len(self.vocabulary))
        return _Law(torch.from_numpy(records), counts.astype(np.float64), one_hot, one_hot.T.tocsr())


def _one_hot(tokens: np.ndarray, vocab_size: int) -> "csr_array":
    """[B, N] -> [B, N V]; negative entries are left out."""
    from scipy.sparse import csr_array

    rows, positions = np.nonzero(tokens >= 0)
    entries = (np.ones(len(rows)), (rows, positions * vocab_size + tokens[rows, positions]))
    return csr_array(entries, shape=(len(tokens), tokens.shape[1] * vocab_size))
