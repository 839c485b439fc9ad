"""The sampler's exact law, by pushing probability forward through partial states.

Each state carries q, the sampler's probability of reaching it, and r, the sum over paths to it of the
planner's probabilities alone. A replay on x from pi reaches the state with probability r pi(state), which
weighs the terms of e_learn and e_fact. q is kept in logarithms, so that a finite kl never looks infinite.
"""

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import HarnessError, PlannerFault, Unavailable
from harness.common.progress import advance, progress
from harness.core.choices import Choices
from harness.core.distributions import Categorical, Distribution
from harness.core.lattice import Lattice, digits
from harness.core.prediction import Prediction
from harness.core.state import State
from harness.core.step import Step, StepInputs
from harness.estimators.contract import Problem
from harness.estimators.exact.support import Sums, support_batches
from harness.estimators.teacher_forcing import weighted_sum
from harness.sampling.guards import check_choice, count, watch
from harness.sampling.sampler import Sampler

_CHUNK = 2**18


@dataclass(frozen=True)
class _Paths:
    codes: Tensor
    log_q: Tensor
    r: Tensor

    def take(
        self, index: Tensor | slice, log_sampler: Tensor | float = 0.0, log_planner: Tensor | None = None
    ) -> "_Paths":
        """Some paths, extended by an event of the tokens and one of the planner."""
        log_q, r = self.log_q[index] + log_sampler, self.r[index]
        if log_planner is None:
            return _Paths(self.codes[index], log_q, r)
        return _Paths(self.codes[index], log_q + log_planner, r * log_planner.exp())


def choices_at_most(sampler: Sampler, length: int, masked: int, size: int | None) -> int:
    """How many sets the planner can choose from in one state."""
    if not sampler.planner.is_random():
        return 1
    if sampler.planner.remasks:
        return int(2**length)
    return int(2**masked) if size is None or not sampler.follows_schedule else math.comb(masked, size)


class PushForward:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.target, self.sampler = problem, problem.target, problem.sampler
        self.planner = self.sampler.planner
        space = self.target.space()
        assert space.length and space.vocab_size and problem.length
        self.lattice, self.length = Lattice(space.length, space.vocab_size), problem.length
        self.generate = problem.request.given.generate(torch.ones(1, space.length, dtype=torch.bool))[0]
        self.replayable = self.sampler.outside_algorithm is None
        self.terms: dict[str, list[float]] = defaultdict(list)

    @torch.no_grad()
    def run(self) -> Sums:
        law = self.law()
        sums = Sums(by_step={name: np.array(terms) for name, terms in self.terms.items()})
        for name in ("steps", "calls"):
            sums.totals[name] = float(sums.by_step.pop(name).sum())
        for sequences, log_weights in support_batches(self.problem, 2**14):
            log_pi = self.target.log_prob(sequences).numpy()
            # q includes the probability of the given tokens.
            log_q = law[self.lattice.encode(sequences.tokens, sequences.present).numpy()] - (log_weights - log_pi)
            sums.compare(log_weights, log_pi, log_q)
        return sums

    def law(self) -> np.ndarray:
        """log q of each finished sequence, by lattice code. For Algorithm 1, only pi's support is filled in."""
        paths, horizon = self._start(), self.sampler.horizon(self.length)
        surprisal = self._surprisal(paths)
        self.log_q, self.r = np.empty(self.lattice.size), np.empty(self.lattice.size)
        with progress("Summing over partial states", horizon):
            for index in range(4 * horizon + 1):
                open_ = self._masked_counts(paths.codes) > 0
                if self.sampler.runs_every_step and index < horizon:
                    open_[:] = True
                if not open_.any():
                    return self.log_q
                if index >= horizon and self.planner.takes in ("steps", "sizes"):
                    raise PlannerFault(self.planner.name, "finishes", f"left positions masked after its {index} steps.")
                paths = self._step(index, paths, open_)
                if self.replayable:
                    # The total correlation is the tokens' separate entropies, less their joint one.
                    before, surprisal = surprisal, self._surprisal(paths)
                    self.terms["e_fact"][-1] -= surprisal - before
        raise Unavailable(f"planner={self.planner.name} need not finish in {4 * horizon} steps")

    def _start(self) -> _Paths:
        given = self.lattice.places[~self.generate]
        prompts = digits(torch.arange(self.lattice.vocab_size ** len(given)), self.lattice.vocab_size, len(given))
        codes = ((prompts + 1) * given).sum(1)
        log_q = self._log_pi(codes)
        return _Paths(codes, log_q, torch.ones_like(log_q)).take(log_q > -math.inf)

    def _step(self, index: int, paths: _Paths, open_: Tensor) -> _Paths:
        self.log_q.fill(-math.inf)
        self.r.fill(0.0)
        for name in ("size", "steps", "calls", *(("e_learn", "e_fact", "nll") if self.replayable else ())):
            self.terms[name].append(0.0)
        self._deposit(paths.take(~open_))
        paths, sizes = self._with_sizes(index, paths.take(open_))
        masked = int(self._masked_counts(paths.codes).max()) if len(paths.codes) else 0
        fixed = int(sizes[0]) if sizes is not None and len(sizes) and not self.sampler.random_sizes else None
        fan = choices_at_most(self.sampler, self.length, masked, fixed)
        if self.planner.reads == "drawn":
            fan *= self.lattice.vocab_size ** (self.length if self.planner.remasks else masked)
        rows = max(1, min(_CHUNK // fan, self.problem.rows_per_batch))
        for start in range(0, len(paths.codes), rows):
            part = slice(start, start + rows)
            self._move(index, paths.take(part), None if sizes is None else sizes[part])
            advance(len(paths.codes[part]) / len(paths.codes))
        codes = torch.from_numpy(np.flatnonzero((self.r > 0) if self.replayable else (self.log_q > -math.inf)))
        if self.replayable:
            # A state outside pi's support never leads back into it.
            codes = codes[self._log_pi(codes) > -math.inf]
        return _Paths(codes, torch.from_numpy(self.log_q)[codes], torch.from_numpy(self.r)[codes])

    def _with_sizes(self, index: int, paths: _Paths) -> tuple[_Paths, Tensor | None]:
        """One path for each size that the schedule can give."""
        if (pacing := self.sampler.pacing) is None:
            return paths, None
        revealed = self.length - self._masked_counts(paths.codes)
        laws = torch.zeros(self.length + 1, self.length + 1, dtype=torch.float64)
        for known in revealed.unique().tolist():
            law = torch.from_numpy(pacing.law(self.length, index, known))
            laws[known, : len(law)] = law
        rows, sizes = (laws > 0)[revealed].nonzero(as_tuple=True)
        paths = paths.take(rows, log_planner=laws[revealed[rows], sizes].log())
        if not self.sampler.follows_schedule or self.planner.remasks:
            return paths, sizes
        self._deposit(paths.take(sizes == 0))
        return paths.take(sizes > 0), sizes[sizes > 0]

    def _move(self, index: int, paths: _Paths, sizes: Tensor | None) -> None:
        inputs = StepInputs(self.sampler, self.lattice.decode(paths.codes, self.generate), index, sizes)
        if self.planner.reads == "drawn":
            paths, inputs = self._with_draws(paths, inputs)
        choices = self._choices(inputs)
        state, rows, called = inputs.state, choices.rows, inputs.prediction is not None
        reveal = choices.chosen & state.masked[rows]
        revealed = count(reveal)
        if self.replayable:
            weights = (self._log_pi(paths.codes).exp() * paths.r)[rows] * choices.log_prob.exp()
        paths = paths.take(rows, log_planner=choices.log_prob)
        if not self.replayable:
            weights = paths.log_q.exp()
        for name, values in (("size", revealed), ("steps", revealed > 0), ("calls", (revealed > 0) | called)):
            self.terms[name][-1] += float(weights @ values.double())
        if self.planner.remasks:
            remasked = self.lattice.encode(state.tokens[rows], choices.chosen & ~reveal)
            paths = _Paths(paths.codes - remasked, paths.log_q, paths.r)
        if inputs.drawn is not None:
            self._deposit(_Paths(paths.codes + self.lattice.encode(inputs.drawn[rows], reveal), paths.log_q, paths.r))
            return
        prediction = inputs.predict()
        law = prediction.distribution.under(self.sampler.tokens)
        if self.replayable:
            self._add_errors(state, prediction, law, rows, reveal, weights)
        log_probs = prediction.spread(_log_probs(law))
        for size in revealed.unique().tolist():
            same = (revealed == size).nonzero()[:, 0]
            for part in same.split(max(1, 4 * _CHUNK // self.lattice.vocab_size**size)):
                positions = reveal[part].nonzero()[:, 1].reshape(len(part), size)
                self._branch(paths.take(part), positions, log_probs[rows[part, None], positions])

    def _with_draws(self, paths: _Paths, inputs: StepInputs) -> tuple[_Paths, StepInputs]:
        """One path for each way in which the fresh tokens can fall."""
        prediction = inputs.predict()
        log_probs = prediction.spread(_log_probs(prediction.distribution.under(self.sampler.tokens)))
        log_probs[..., 1:][~prediction.where] = -math.inf
        rows, log_prob = torch.arange(len(paths.codes)), torch.zeros_like(paths.log_q)
        drawn = torch.empty(len(rows), 0, dtype=torch.long)
        for position in range(self.lattice.length):
            kept, tokens = (log_probs[rows, position] > -math.inf).nonzero(as_tuple=True)
            rows, drawn = rows[kept], torch.cat([drawn[kept], tokens[:, None]], 1)
            log_prob = log_prob[kept] + log_probs[rows, position, tokens]
        sizes = None if inputs.size is None else inputs.size[rows]
        state, prediction = inputs.state.rows(rows), prediction.rows(rows)
        return paths.take(rows, log_prob), StepInputs(
            self.sampler, state, inputs.index, sizes, prediction=prediction, drawn=drawn
        )

    def _choices(self, inputs: StepInputs) -> Choices:
        step = Step(inputs)
        with watch(self.planner, inputs.state):
            choices = self.planner.law(step)
        # A deterministic choice is checked whole, so that a wrong shape is named as such.
        check_choice(self.planner, step, choices.chosen, choices.rows if self.planner.is_random() else slice(None))
        totals = torch.zeros(len(step.masked), dtype=torch.float64).index_add_(0, choices.rows, choices.log_prob.exp())
        if not ((totals - 1).abs() < 1e-9).all():
            raise PlannerFault(self.planner.name, "law", "has a law() whose probabilities do not sum to 1 in each row.")
        return choices

    def _add_errors(
        self,
        state: State,
        prediction: Prediction,
        law: Distribution,
        rows: Tensor,
        reveal: Tensor,
        weights: Tensor,
    ) -> None:
        true = law if self.sampler.exact else self.target.conditionals(state, prediction.where)
        shares = torch.zeros(state.masked.shape, dtype=torch.float64).index_add_(0, rows, weights[:, None] * reveal)
        shares = shares[prediction.where]
        used = shares > 0
        entropy = float(shares @ true.entropy())
        learning = 0.0 if self.sampler.exact else float(weighted_sum(shares[used].numpy(), true.kl(law)[used].numpy()))
        for name, value in (("e_fact", entropy), ("e_learn", learning), ("nll", entropy + learning)):
            self.terms[name][-1] += value

    def _branch(self, paths: _Paths, positions: Tensor, log_probs: Tensor) -> None:
        """Deposit every way to fill `positions` [G, s], whose tokens have `log_probs` [G, s, V]."""
        codes, log_q = paths.codes[:, None], paths.log_q[:, None]
        steps = self.lattice.places[positions][..., None] * torch.arange(1, self.lattice.vocab_size + 1)
        for column in reversed(range(positions.shape[1])):
            codes = (steps[:, column, :, None] + codes[:, None]).flatten(1)
            log_q = (log_probs[:, column, :, None] + log_q[:, None]).flatten(1)
        self._deposit(_Paths(codes.flatten(), log_q.flatten(), paths.r.repeat_interleave(codes.shape[1])))

    def _deposit(self, paths: _Paths) -> None:
        np.logaddexp.at(self.log_q, paths.codes.numpy(), paths.log_q.numpy())
        if self.replayable:
            # The floor keeps a state that only a very unlikely choice leads to.
            np.add.at(self.r, paths.codes.numpy(), paths.r.clamp(min=1e-300).numpy())

    def _surprisal(self, paths: _Paths) -> float:
        """E[-log pi(state)] under replay."""
        log_pi = self._log_pi(paths.codes)
        return -float((paths.r * log_pi.exp()) @ log_pi)

    def _log_pi(self, codes: Tensor) -> Tensor:
        states = map(self.lattice.decode, codes.split(2**14))
        return torch.cat([self.target.log_marginal(state.tokens.clamp(min=0), state.known) for state in states])

    def _masked_counts(self, codes: Tensor) -> Tensor:
        return torch.cat([count(self.lattice.decode(part).masked) for part in codes.split(2**16)])


def _log_probs(law: Distribution) -> Tensor:
    if not isinstance(law, Categorical):
        raise HarnessError("The denoiser must give categorical predictions for a discrete target.")
    return law.log_probs()
