"""The likelihood of a rule that draws a token at every candidate and keeps the draws that score best.

A step keeps the set S with tokens x_S with probability  prod_{i in S} q_i(x_i) prod_{j not in S} F_j(w),  where w is
the weakest member of S, and F_j(w) is the chance that j's draw ranks below w's. A replay draws S at each step, and
weighs it by that probability over the chance of drawing it. The weights' product is an unbiased estimate of p_alg(x).

S is drawn in proportion to the square root of prod F alone. Each token's q is paid at some step whatever S is, and the
rare sets that reveal an unlikely token early matter: drawing in full proportion leaves a bound twice as loose or more.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from harness.core.distributions import Categorical, inverse_cdf
from harness.core.planner import DrawPlanner, Draws, score_noise_at
from harness.core.step import Step
from harness.core.ties import TIE_TOLERANCE, rank
from harness.core.transfer import to_device, widest
from harness.sampling.inputs import StepInputs

_CHUNK_ENTRIES = 2**19
_SMALLEST = 1e-250
"""A probability below this may have lost terms to underflow, and is found again in logarithms."""


def keep_weighted(inputs: StepInputs, truth: Tensor) -> tuple[Tensor, Tensor]:
    """S [B, N] and its log weight [B], for the true tokens `truth`."""
    return _keep(inputs, truth, _weighted_set)


def keep_in_proportion(inputs: StepInputs, truth: Tensor) -> tuple[Tensor, Tensor]:
    """S as the sampler would choose it, given that it keeps true tokens; and the log probability that it does."""
    return _keep(inputs, truth, _draw_set)


def _keep(inputs: StepInputs, truth: Tensor, draw: Callable[..., tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    assert inputs.noise is not None and inputs.size is not None
    candidates, rivals = inputs.candidates, _Rivals(inputs)
    truth, counts = truth.where(candidates, 0), candidates.sum(1)
    scores = rivals.step.checked(rivals.scores_of(truth), candidates)
    # From here on, column c of a row is the candidate whose true token ranks c-th.
    positions = rank(scores, candidates).argsort(1)[:, : int(counts.max())]
    real, prediction = torch.arange(positions.shape[1]) < counts[:, None], inputs.unshaped()
    log_q = prediction.spread(rivals.law.log_prob(truth[prediction.where])).gather(1, positions)
    log_q = log_q.masked_fill(~real, -math.inf)
    uniform = inputs.noise.stream("kept draws", inputs.index).uniform(positions.shape[1] + 1)
    kept, log_total = torch.zeros_like(real), torch.zeros(len(real), dtype=torch.float64)
    for rows in torch.arange(len(real)).split(max(1, _CHUNK_ENTRIES // positions.shape[1] ** 2)):
        log_below = rivals.below(rows, positions[rows], real[rows], scores[rows].gather(1, positions[rows])).log()
        kept[rows], log_total[rows] = draw(log_q[rows], log_below, inputs.size[rows], uniform[rows])
    return torch.zeros_like(candidates).scatter_(1, positions, kept), log_total


class _Rivals:
    """The score of every token that a candidate might draw. These stay on the model's device."""

    def __init__(self, inputs: StepInputs) -> None:
        planner, prediction = inputs.traits, inputs.predict()
        law, seen = prediction.law(inputs.sampler.tokens), prediction.as_ranked()
        assert isinstance(planner, DrawPlanner) and isinstance(law, Categorical) and isinstance(seen, Categorical)
        self.planner, self.step, self.law, self.seen, self.device = planner, Step(inputs), law, seen, seen.device
        # Score noise is independent of the draws, so the estimate stays unbiased given it.
        self.noise, self.flat = score_noise_at(planner, self.step), prediction.spread(torch.arange(len(law)))
        width = seen.select(torch.tensor([0])).logits.shape[1]
        self.tokens = torch.arange(width, device=self.device)
        self.chunk = max(1, (1 if self.device.type == "cpu" else 64) * _CHUNK_ENTRIES // width)

    def scores_of(self, tokens: Tensor) -> Tensor:
        """[B, N], by the same arithmetic as their rivals' scores, so that equal ones are equal."""
        places = self.step.candidates.nonzero()
        found = [
            self._scores(*part.T).gather(1, to_device(tokens[tuple(part.T)][:, None], self.device))[:, 0]
            for part in places.split(self.chunk)
        ]
        return torch.zeros(tokens.shape, dtype=torch.float64).index_put_(
            tuple(places.T), torch.cat(found).cpu().double()
        )

    def below(self, rows: Tensor, positions: Tensor, real: Tensor, bars: Tensor) -> Tensor:
        """[R, w, j] F_j(w), where w scores `bars` [R, w]; 1 where j is no candidate."""
        slack, width = TIE_TOLERANCE * bars.abs().clamp(min=1), bars.shape[1]
        edges, order = torch.cat([bars - slack, bars + slack], 1).sort(1)
        edges, slots = to_device(edges.to(widest(self.device)), self.device), to_device(order.argsort(1), self.device)
        places, chances = real.nonzero(), []
        for local, columns in (part.T for part in places.split(self.chunk)):
            owners, at, mine = rows[local], positions[local, columns], to_device(local, self.device)
            buckets = torch.searchsorted(edges[mine], self._scores(owners, at).contiguous())
            weights = self.law.select(self.flat[owners, at]).logits.softmax(1, dtype=edges.dtype)
            under = weights.new_zeros(len(local), 2 * width + 1).scatter_add_(1, buckets, weights).cumsum(1)
            strictly, or_tied = under.gather(1, slots[mine]).chunk(2, 1)
            # A draw to the right of w ranks below it on a tie; one to its left must score strictly less.
            chances.append(or_tied.where(to_device(at[:, None] > positions[local], self.device), strictly))
        below = torch.ones(len(rows), width, width, dtype=torch.float64)
        below[places[:, 0], :, places[:, 1]] = torch.cat(chances).cpu().double()
        return below

    def _scores(self, rows: Tensor, positions: Tensor) -> Tensor:
        """[M, V]."""
        log_prob = self.seen.select(self.flat[rows, positions]).logits.log_softmax(1, dtype=widest(self.device))
        draws = Draws(self.tokens.expand_as(log_prob), log_prob, (rows, positions))
        scores = self.planner.score_draws(self.step, draws).to(log_prob)
        return (scores if self.noise is None else scores + draws.at(self.noise)).clamp(-1e30, 1e30)


def _weighted_set(log_q: Tensor, log_below: Tensor, size: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    kept, log_total = _draw_set(log_q.where(log_q == -math.inf, 0.0), log_below / 2, size, uniform)
    weakest = (kept * torch.arange(kept.shape[1])).argmax(1)
    return kept, log_total + log_q.where(kept, log_below[torch.arange(len(kept)), weakest] / 2).sum(1)


def _draw_set(log_q: Tensor, log_below: Tensor, size: Tensor, uniform: Tensor) -> tuple[Tensor, Tensor]:
    """S [R, m] in proportion to prod q prod F, and the log of their sum [R], from log q [R, m] and log F [R, w, j].

    For each w, the sum over S is a coefficient of  prod_j (F_j(w) + u q_j [j outranks w]).
    """
    rows, width = log_q.shape
    columns = torch.arange(width)
    log_in = log_q[:, None, :].expand(-1, width, -1).masked_fill(columns >= columns[:, None], -math.inf)
    log_out = log_below.masked_fill(columns == columns[:, None], 0.0)
    others = (size - 1)[:, None].expand(-1, width)
    log_weights = log_q + _log_coefficients(log_in, log_out, others)
    log_total = log_weights.logsumexp(1)
    possible = log_total > -math.inf
    weakest = inverse_cdf((log_weights - log_total[:, None]).exp().where(possible[:, None], 1.0), uniform[:, 0])
    each = torch.arange(rows)
    log_in, log_out, left = log_in[each, weakest], log_out[each, weakest], size - 1
    table, kept = _log_table(log_in, log_out, int(size.max())), columns == weakest[:, None]
    for column in reversed(range(width)):
        taken = log_in[:, column] + table[each, column, (left - 1).clamp(min=0)] - table[each, column + 1, left]
        taken = (left > 0) & (uniform[:, column + 1].log() < taken)
        kept[:, column] |= taken
        left = left - taken.long()
    # An impossible sequence goes on with its best-ranked tokens; its likelihood is 0 whatever follows.
    return kept.where(possible[:, None], columns < size[:, None]), log_total


def _log_coefficients(log_in: Tensor, log_out: Tensor, degree: Tensor) -> Tensor:
    """[R, w] the log coefficient of u^degree in prod_j (out + u in), for [R, w, j] with in = 0 from j = w on."""
    log_scale = torch.logaddexp(log_in, log_out)
    inside, outside = (
        (part - log_scale).exp().nan_to_num(0.0).permute(2, 1, 0).contiguous() for part in (log_in, log_out)
    )
    width, terms = log_in.shape[1], int(degree.max()) + 1
    chances = torch.zeros(terms, width, len(degree), dtype=torch.float64)
    chances[0] = 1.0
    for column in range(width - 1):
        later = chances[: column + 2, column + 1 :]
        moved = later[:-1] * inside[column, column + 1 :]
        later.mul_(outside[column, column + 1 :])[1:] += moved
    found = chances.gather(0, degree.T[None])[0].T
    result = found.log() + log_scale.sum(2)
    reachable = ((log_in > -math.inf).sum(2) >= degree) & ((log_out == -math.inf).sum(2) <= degree)
    if (faint := (found < _SMALLEST) & reachable & (log_scale > -math.inf).all(2)).any():
        result[faint] = _log_table(log_in[faint], log_out[faint], terms)[:, -1].gather(1, degree[faint][:, None])[:, 0]
    return result


def _log_table(log_in: Tensor, log_out: Tensor, terms: int) -> Tensor:
    """[P, m + 1, terms]: the log coefficients of the product over the first 0, 1, ..., m columns."""
    table = torch.full((len(log_in), log_in.shape[1] + 1, terms), -math.inf, dtype=torch.float64)
    table[:, 0, 0] = 0.0
    for column in range(log_in.shape[1]):
        before = table[:, column]
        after = before + log_out[:, column, None]
        after[:, 1:] = torch.logaddexp(after[:, 1:], before[:, :-1] + log_in[:, column, None])
        table[:, column + 1] = after
    return table
