"""The sampler's exact law, by pushing probability forward through partial states.

Each state carries q, the sampler's probability of reaching it, and r, the sum over paths to it of the
planner's probabilities alone. A replay on x from pi reaches the state with probability r pi(state), which
weighs the terms of e_learn and e_fact. q is kept in logarithms, so that a finite kl never looks infinite.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from harness.common.errors import HarnessError, PlannerFault, Unavailable
from harness.common.progress import advance, progress
from harness.core.cost import COSTS, Meter, is_shared
from harness.core.distributions import Categorical, Distribution
from harness.core.lattice import Lattice, digits
from harness.core.move import Move
from harness.core.prediction import Prediction
from harness.core.state import HIDDEN, State
from harness.estimators.contract import Problem
from harness.estimators.exact.carried import Carried, carries
from harness.estimators.exact.paths import Frontier, Paths
from harness.estimators.exact.support import Sums, support_batches
from harness.estimators.teacher_forcing import weighted_sum
from harness.sampling.guards import ask, count, legal_move
from harness.sampling.inputs import StepInputs
from harness.sampling.loop import IDLE_STEPS
from harness.sampling.sampler import Sampler

_CHUNK = 2**18
_CARRYING_NANOSECONDS = 10_000


def choices_at_most(sampler: Sampler, length: int, masked: int, size: int | None) -> int:
    """How many sets the planner can choose from in one state."""
    if not sampler.planner.is_random():
        return 1
    if sampler.planner.remasks:
        return int(2**length)
    return int(2**masked) if size is None or not sampler.follows_schedule else math.comb(masked, size)


class PushForward:
    def __init__(self, problem: Problem, seconds: float = math.inf) -> None:
        """`seconds` limits the work for a planner that carries something, whose states cannot be counted ahead."""
        self.problem, self.target, self.sampler = problem, problem.target, problem.sampler
        self.planner = self.sampler.planner
        space = self.target.space()
        assert space.length and space.vocab_size and problem.length
        self.lattice, self.length = Lattice(space.length, space.vocab_size), problem.length
        self.generate = problem.request.given.generate(torch.ones(1, space.length, dtype=torch.bool))[0]
        self.replayable, self.carries = self.sampler.outside_algorithm is None, carries(self.planner)
        self.carried = Carried(self.sampler, self.lattice, self.generate)
        self.states_left = 1e9 * seconds / (_CARRYING_NANOSECONDS + self.sampler.work(space.length))
        self.terms: dict[str, list[float]] = defaultdict(list)
        self.shared_costs = False

    @torch.no_grad()
    def run(self) -> Sums:
        law = self.law()
        sums = Sums(by_step={name: np.array(terms) for name, terms in self.terms.items()}, shared=self.shared_costs)
        for name in ("steps", *COSTS):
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
        surprisal, most = self._surprisal(paths), (IDLE_STEPS if self.planner.revises() else 4) * horizon
        with progress("Summing over partial states", horizon):
            for index in range(most + 1):
                if not (open_ := self._open(paths, index, horizon)).any():
                    law = np.full(self.lattice.size, -math.inf)
                    np.logaddexp.at(law, (paths.codes % self.lattice.size).numpy(), paths.log_q.numpy())
                    return law
                if index >= horizon and not self.planner.is_self_paced():
                    raise PlannerFault(self.planner.name, "finishes", f"left positions masked after its {index} steps.")
                paths = self._step(index, paths, open_)
                if self.replayable:
                    # The total correlation is the tokens' separate entropies, less their joint one.
                    before, surprisal = surprisal, self._surprisal(paths)
                    self.terms["e_fact"][-1] -= surprisal - before
        raise Unavailable(f"planner={self.planner.name} need not finish in {most} steps")

    def _open(self, paths: Paths, index: int, horizon: int) -> Tensor:
        open_ = self._masked_counts(paths.codes) > 0
        if self.planner.lingers():
            last = int(self.sampler.blocks(self.generate[None]).numbers.max())
            open_ |= (paths.codes >= 0) & (self.carried.open_block(paths.codes.clamp(min=0)) <= last)
        return open_ | (self.sampler.runs_every_step and index < horizon)

    def _start(self) -> Paths:
        given = self.lattice.places[~self.generate]
        prompts = digits(torch.arange(self.lattice.vocab_size ** len(given)), self.lattice.vocab_size, len(given))
        codes = ((prompts + 1) * given).sum(1)
        log_q = self._log_pi(codes)
        return Paths(codes, log_q, torch.ones_like(log_q)).take(log_q > -math.inf)

    def _step(self, index: int, paths: Paths, open_: Tensor) -> Paths:
        self.frontier = Frontier(None if self.carries else self.lattice.size, self.replayable)
        for name in ("size", "steps", *COSTS, *(("e_learn", "e_fact", "nll") if self.replayable else ())):
            self.terms[name].append(0.0)
        done = paths.take(~open_)
        # A finished path carries nothing. A negative code says so, and keeps its lattice digits.
        self.frontier.add(replace(done, codes=done.codes % self.lattice.size - self.carries * self.lattice.size))
        self.states_left -= int(open_.sum())
        if self.carries and self.states_left < 0:
            raise Unavailable("what the planner carries from step to step makes too many partial states")
        paths, sizes = self._with_sizes(index, paths.take(open_))
        masked = int(self._masked_counts(paths.codes).max()) if len(paths.codes) else 0
        fixed = int(sizes[0]) if sizes is not None and len(sizes) and not self.sampler.random_sizes else None
        fan = choices_at_most(self.sampler, self.length, masked, fixed)
        if self.planner.reads == "drawn":
            fan *= self.lattice.vocab_size ** (self.length if self.planner.revises() else masked)
        rows = max(1, min(_CHUNK // fan, self.problem.rows_per_batch))
        for start in range(0, len(paths.codes), rows):
            part = slice(start, start + rows)
            self._move(index, paths.take(part), None if sizes is None else sizes[part])
            advance(len(paths.codes[part]) / len(paths.codes))
        self.carried.end_step()
        paths = self.frontier.merged()
        # A state outside pi's support never leads back into it.
        return paths.take(self._log_pi(paths.codes) > -math.inf) if self.replayable else paths

    def _with_sizes(self, index: int, paths: Paths) -> tuple[Paths, Tensor | None]:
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
        if not self.sampler.skips_empty_steps:
            return paths, sizes
        self.frontier.add(paths.take(sizes == 0))
        return paths.take(sizes > 0), sizes[sizes > 0]

    def _move(self, index: int, paths: Paths, sizes: Tensor | None) -> None:
        inputs = self.carried.inputs(paths.codes, index, sizes)
        with Meter(len(paths.codes)).running() as asked:
            if self.planner.reads == "drawn" or self.planner.probes or self.planner.history:
                inputs.predict()
        costs = asked.counts * ~self.carried.was_probed(paths.codes).numpy()
        if self.planner.reads == "drawn":
            rows, paths, inputs = self._with_draws(paths, inputs)
            costs = costs[:, rows.numpy()]
        with Meter(len(paths.codes)).running() as asked:
            rows, log_prob, move = self._choices(inputs)
        with Meter(len(paths.codes)).running() as drawing:
            prediction = inputs.unshaped()
        costs = (costs + asked.counts)[:, rows.numpy()] + drawing.counts[:, rows.numpy()] * move.reveal.any(1).numpy()
        if self.replayable:
            weights = (self._log_pi(paths.codes).exp() * paths.r)[rows] * log_prob.exp()
        paths = paths.take(rows, log_planner=log_prob)
        if not self.replayable:
            weights = paths.log_q.exp()
        self._add_costs(weights, count(move.reveal & inputs.state.masked[rows]), costs)
        state, sources = inputs.state, rows
        if move.law is not None:
            state, prediction, sources = state.rows(rows), move.law, torch.arange(len(rows))
        law = prediction.law(self.sampler.tokens)
        if self.replayable:
            self._add_errors(state, prediction, law, sources, move.reveal, weights)
        paths, undecided = self._written(paths, inputs, rows, move)
        block = None if inputs.block is None else inputs.block[rows] + inputs.settles(move, rows)
        for choices, following in self._branches(paths, undecided, prediction.spread(_log_probs(law)), sources):
            if self.planner.probes:
                blocks = None if block is None else block[choices]
                following = replace(
                    following, codes=self.carried.mark_probed(following.codes, inputs, rows[choices], blocks)
                )
            self.frontier.add(following)

    def _written(self, paths: Paths, inputs: StepInputs, rows: Tensor, move: Move) -> tuple[Paths, Tensor]:
        """The paths with all of `move` made that takes no draw, and the positions that do."""
        if self.carries:
            paths = replace(paths, codes=self.carried.store(paths.codes, inputs, rows, move))
        if self.planner.revises():
            cleared = move.reveal if move.remask is None else move.reveal | move.remask
            paths = paths.moved(-self.lattice.encode(inputs.state.tokens[rows], cleared))
        undecided = move.reveal
        for tokens in (move.tokens, None if inputs.drawn is None else inputs.drawn[rows]):
            if tokens is not None:
                paths = paths.moved(self.lattice.encode(tokens, undecided))
                undecided = undecided & (tokens == HIDDEN)
        return paths, undecided

    def _with_draws(self, paths: Paths, inputs: StepInputs) -> tuple[Tensor, Paths, StepInputs]:
        """One path for each way in which the fresh tokens can fall, and the row that each comes from."""
        prediction = inputs.unshaped()
        log_probs = prediction.spread(_log_probs(prediction.law(self.sampler.tokens)))
        log_probs[..., 1:][~prediction.where] = -math.inf
        rows, log_prob = torch.arange(len(paths.codes)), torch.zeros_like(paths.log_q)
        drawn = torch.empty(len(rows), 0, dtype=torch.long)
        for position in range(self.lattice.length):
            kept, tokens = (log_probs[rows, position] > -math.inf).nonzero(as_tuple=True)
            rows, drawn = rows[kept], torch.cat([drawn[kept], tokens[:, None]], 1)
            log_prob = log_prob[kept] + log_probs[rows, position, tokens]
        return rows, paths.take(rows, log_prob), replace(inputs.rows(rows), drawn=drawn)

    def _choices(self, inputs: StepInputs) -> tuple[Tensor, Tensor, Move]:
        """Each choice's row, log probability and move."""
        choices = ask(inputs, lambda planner, step: planner.law(step))
        # A deterministic choice is checked whole, so that a wrong shape is named as such.
        rows = choices.rows if self.planner.is_random() else slice(None)
        move = legal_move(inputs, choices.move or choices.chosen, rows)
        totals = torch.zeros(len(inputs.state.masked), dtype=torch.float64)
        if not ((totals.index_add_(0, choices.rows, choices.log_prob.exp()) - 1).abs() < 1e-9).all():
            raise PlannerFault(self.planner.name, "law", "has a law() whose probabilities do not sum to 1 in each row.")
        return choices.rows, choices.log_prob, move

    def _add_costs(self, weights: Tensor, revealed: Tensor, costs: np.ndarray) -> None:
        self.shared_costs |= is_shared(costs)
        terms = {"size": revealed.numpy(), "steps": (revealed > 0).numpy()} | dict(zip(COSTS, costs, strict=True))
        for name, values in terms.items():
            self.terms[name][-1] += float(weights.numpy() @ values)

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

    def _branches(
        self, paths: Paths, undecided: Tensor, log_probs: Tensor, sources: Tensor
    ) -> Iterator[tuple[Tensor, Paths]]:
        """Every way to fill `undecided` [C, N] from `log_probs[sources]` [C, N, V], with the path that it extends."""
        sizes, vocab_size = count(undecided), self.lattice.vocab_size
        for size in sizes.unique().tolist():
            for part in (sizes == size).nonzero()[:, 0].split(max(1, 4 * _CHUNK // vocab_size**size)):
                positions = undecided[part].nonzero()[:, 1].reshape(len(part), size)
                terms = log_probs[sources[part, None], positions]
                steps = self.lattice.places[positions][..., None] * torch.arange(1, vocab_size + 1)
                codes, log_q = paths.codes[part, None], paths.log_q[part, None]
                for column in reversed(range(size)):
                    codes = (steps[:, column, :, None] + codes[:, None]).flatten(1)
                    log_q = (terms[:, column, :, None] + log_q[:, None]).flatten(1)
                parents = part.repeat_interleave(codes.shape[1])
                yield parents, Paths(codes.flatten(), log_q.flatten(), paths.r[parents])

    def _surprisal(self, paths: Paths) -> float:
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
