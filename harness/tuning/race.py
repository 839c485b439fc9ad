"""Racing: every candidate meets the same sequences, and those that fall behind are dropped."""

import math
from itertools import count

import numpy as np

from harness.results.quantity import Quantity
from harness.tuning.candidates import Candidate
from harness.tuning.judge import Judge, Standing, Unfit
from harness.tuning.ledger import Spent

_SLOWDOWNS = 5
"""How often a candidate that takes too many calls is made faster before it is given up."""


class Racing:
    """Races of samplers that take at most `calls` a sequence, on average."""

    def __init__(self, judge: Judge, calls: int, skipped: dict[str, str]) -> None:
        self.judge, self.calls, self.skipped = judge, calls, skipped

    def run(self, candidates: list[Candidate], allowance: float, keep: int = 1) -> list[Standing]:
        """Best first. It ends once `keep` are left, or the `allowance` of calls or the sequences have run out."""
        judge, ledger = self.judge, self.judge.ledger
        dropped: list[Standing] = []
        with ledger.allowing(allowance):
            alive = self._round(candidates, 1)
            for rounds in count(2):
                behind = [each for each in alive[keep:] if _is_behind(each, alive[0])]
                alive, dropped = [each for each in alive if each not in behind], behind + dropped
                if len(alive) <= keep or not judge.size(rounds - 1):
                    break
                # A round may take half of what is left, so that the best get to meet more sequences.
                prices = np.cumsum([judge.price(each.candidate, rounds, self.calls) for each in alive])
                room = max(int((prices <= ledger.left / 2).sum()), min(keep + 1, int((prices <= ledger.left).sum())))
                if room < 2:
                    break
                field, dropped = alive[:room], alive[room:] + dropped
                if not (alive := self._round([each.candidate for each in field], rounds)):
                    alive = field
                    break
        return alive + dropped

    def standing(self, candidate: Candidate, rounds: int, margin: float = -1.0) -> Standing:
        """Its own, or that of a faster setting if its mean calls plus `margin` standard errors are too many."""
        for attempt in range(_SLOWDOWNS + 1):
            standing = self.judge.standing(candidate, rounds)
            calls = standing.calls
            if calls.mean() + margin * calls.std() / math.sqrt(max(len(calls) - 1, 1)) <= self.calls + 1e-9:
                return standing
            if (faster := candidate.faster(calls.mean() / self.calls, attempt)) is None:
                break
            candidate = faster
        raise Unfit(f"it takes {calls.mean():.3g} calls, more than {self.calls}")

    def _round(self, candidates: list[Candidate], rounds: int) -> list[Standing]:
        standings: dict[str, Standing] = {}
        for candidate in candidates:
            try:
                standing = self.standing(candidate, rounds)
                standings.setdefault(str(standing.candidate.key()), standing)
            except Spent:
                self.skipped.setdefault(candidate.planner.label(), "tune.calls ran out before its turn")
            except Unfit as reason:
                self.skipped.setdefault(candidate.planner.label(), str(reason))
        # The sort is stable, so of equals the earlier and plainer one leads.
        return sorted(standings.values(), key=lambda each: round(float(each.losses.mean()), 10))


def _is_behind(standing: Standing, leader: Standing) -> bool:
    """Clearly worse on the same sequences; or exactly as good, so that more of them would not tell."""
    if not np.isfinite(standing.losses).all() or (standing.exact and leader.exact):
        return True
    gaps = standing.losses - leader.losses
    if np.abs(gaps).max() < 1e-10 and len(np.unique(standing.losses)) > len(gaps) / 2:
        return True
    return Quantity.mean(gaps).interval()[0] > 0
