"""Per-sequence likelihoods -> kl, its parts and nll, each with its label."""

import math
from dataclasses import replace

import numpy as np

from harness.estimators.contract import Problem
from harness.estimators.monte_carlo.entropy_form import blend
from harness.estimators.monte_carlo.replays import add_bracket
from harness.estimators.per_token import add_per_token
from harness.results.quantity import Kind, Quantity
from harness.results.result import Result
from harness.results.scores import put_mean, scores_of

_INFINITE = Quantity.exact(math.inf, "a token that pi allows has probability 0 under the sampler")


class Divergences:
    """Fills in a result whose `per_sample` still holds all that the passes gave.

    `entropy` is each sequence's term of H(pi), if that is exact or in the entropy form.
    """

    def __init__(self, problem: Problem, result: Result, entropy: np.ndarray | None) -> None:
        self.problem, self.sampler, self.values = problem, problem.sampler, result.per_sample
        self.result, self.entropy = result, entropy
        self.cut = bool(self.values["cuts_support"].any() or self.values["cuts_every_start"].any())

    def add(self, replays: int) -> None:
        values, metrics = self.values, self.result.metrics
        single = self.sampler.deterministic and not self.sampler.outside_algorithm
        if "log_pi" in values:
            values["kl"] = values["log_pi"] + values.get("nll_marginal", values["nll"])
            joint = None if self.sampler.outside_algorithm else self._add_joint()
            if single:
                self._put("kl", joint)
                metrics["tv"] = Quantity.mean(-np.expm1(-np.maximum(values["kl"], 0))).allowing_for_unseen()
            else:
                self._put("kl", self._ceiling(joint), "upper_bound")
            if metrics.get("kl_joint") == Quantity.exact(0.0):
                metrics |= dict.fromkeys(("kl", "tv"), Quantity.exact(0.0))
            if self.cut:
                self._say_infinite()
        self._add_nll()
        if not single:
            add_bracket(self.problem, self.result, replays)

    def _add_joint(self) -> np.ndarray | None:
        """kl_joint and its parts. Returns its terms, if they are other than the log ratios."""
        values, metrics = self.values, self.result.metrics
        values["kl_joint"] = values["log_pi"] + values["nll"]
        if "e_fact" not in values:
            self._put("kl_joint", None)
            return None
        learning = blend(values["e_learn"], values["expected_learning"])
        factorization = values["e_fact"]
        sizes = self.sampler.fixed_sizes(int(self.problem.pool.lengths.max()))
        serial = sizes is not None and max(sizes) == 1 and self.problem.length is not None
        if self.entropy is not None and not serial:
            factorization = blend(factorization, values["expected_entropy"] - self.entropy)
        for name, terms in (("e_learn", learning), ("e_fact", factorization), ("kl_joint", learning + factorization)):
            self._put(name, terms)
        zero = {"e_learn": self.sampler.exact, "e_fact": serial, "kl_joint": serial and self.sampler.exact}
        metrics |= {name: Quantity.exact(0.0) for name, is_zero in zero.items() if is_zero}
        return np.asarray(learning + factorization)

    def _ceiling(self, joint: np.ndarray | None) -> np.ndarray | None:
        """The terms of the upper bound on kl: kl_joint's, less what averaging the replays gains."""
        values = self.values
        if joint is None or "nll_marginal" not in values or not np.isfinite(values["nll_replays"]).all():
            return None if "nll_marginal" in values else joint
        gain = values["nll_replays"] - values["nll_marginal"]
        terms = values["kl"]
        if self.entropy is not None:
            terms = blend(terms, values["expected_nll_replays"] - self.entropy - gain)
        return terms if terms.mean() <= joint.mean() else joint - gain

    def _say_infinite(self) -> None:
        metrics, sampler = self.result.metrics, self.sampler
        if not sampler.outside_algorithm:
            metrics |= dict.fromkeys(metrics.keys() & {"e_learn", "kl_joint"}, _INFINITE)
        proven = metrics["kl"].kind != "upper_bound" or self.values["cuts_every_start"].any()
        # Otherwise some sequence may be impossible in every order, and no finite mean would bound that.
        metrics["kl"] = _INFINITE if proven else replace(_INFINITE, kind="upper_bound")

    def _add_nll(self) -> None:
        values, metrics, sampler = self.values, self.result.metrics, self.sampler
        kind: Kind = "estimate"
        if sampler.outside_algorithm:
            kind, note = "upper_bound", ""
        elif sampler.deterministic:
            note = "exact likelihood of each sequence, since the planner is deterministic"
        else:
            note = "a bound on the sampler's true nll, since the planner is random"
            # Where pi is known, nll is H(pi) + kl_joint and is read as that. Otherwise it is read as a likelihood.
            kind = "estimate" if "log_pi" in values else "upper_bound"
        terms = values["nll"]
        if self.cut:
            terms, kind = terms + math.inf, "estimate" if metrics["kl"].kind == "exact" else kind
        elif sampler.outside_algorithm:
            terms = values["nll"] = values.get("nll_marginal", terms)
        elif self.entropy is not None and np.isfinite(terms).all():
            joint = scores_of(self.result, "kl_joint")
            terms = self.entropy + (0.0 if joint is None else joint)
        self._put("nll", terms, kind, note)
        add_per_token(self.problem, self.result, Quantity.ratio(terms, values["length"], kind))

    def _put(self, name: str, terms: np.ndarray | None, kind: Kind = "estimate", note: str = "") -> None:
        """The mean of `terms`, or by default of the plain values of that name."""
        # A sequence that was not drawn can move a log ratio by far more than it moves the entropy form.
        widest = int(self.problem.pool.lengths.max()) * math.log(self.problem.target.space().vocab_size or math.e)
        terms = self.values[name] if terms is None else terms
        put_mean(self.result, name, terms, kind, note, widest if self.entropy is None else None)
        if self.entropy is not None:
            self.result.metrics[name] = self.result.metrics[name].allowing_for_unseen()
