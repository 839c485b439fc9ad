"""schedule=fitted."""

from dataclasses import replace
from itertools import accumulate, combinations

import numpy as np
import pytest

import harness
from harness.planners.orders import RandomPlanner
from harness.profiling import fitting
from harness.results.step_costs import StepCosts
from harness.run import Run
from harness.theory.optimal import optimal_sizes
from harness.theory.pair_costs import Grid, pooled_pairs
from harness.theory.profile import factorization_error
from tests.support import FIXTURES

HMM = {"name": "hmm", "length": 7}


def exact(target, schedule, **config):
    return harness.evaluate(target, schedule=schedule, estimator="exact", examples=0, samples=4, **config)


def least_kl(target, length, steps, ends=(), **config):
    cuts = (cut for cut in combinations(range(1, length), steps - 1) if set(ends) <= set(cut))
    schedules = ({"name": "explicit", "sizes": np.diff([0, *cut, length]).tolist()} for cut in cuts)
    return min(exact(target, schedule, **config)["kl"].value for schedule in schedules)


class Evens(harness.Planner):
    """Takes sizes, but has no scores to rank by."""

    reads, takes = "nothing", "sizes"

    def select(self, step):
        return step.top(-(step.offsets % 2).double(), step.size)


@pytest.mark.parametrize(
    ("config", "length", "steps", "ends"),
    [
        ({"planner": "halton"}, 7, 3, ()),
        ({"planner": Evens}, 7, 3, ()),
        ({"planner": "left_to_right", "denoiser": {"name": "tempered", "temperature": 0.6}}, 7, 3, ()),
        ({"planner": "fixed_order", "given": {"positions": [0, 3]}}, 5, 3, ()),
        ({"planner": {"name": "halton", "block_length": 5}}, 7, 4, (5,)),
        ({"planner": "sampled_confidence"}, 7, 3, ()),
    ],
    ids=["halton", "select", "imperfect", "given", "blocks", "drawn"],
)
def test_it_equals_exhaustive_search(config, length, steps, ends):
    found = exact(HMM, "fitted", steps=steps, **config)
    assert found["kl"].value == pytest.approx(least_kl(HMM, length, steps, ends, **config), abs=1e-10)
    uniform = exact(HMM, "uniform", steps=steps, **config)["kl"].value
    assert found.details["fitted_schedule"]["saving"]["value"] == pytest.approx(uniform - found["kl"].value, abs=1e-10)


def test_random_order_agrees_with_optimal():
    class Shuffled(RandomPlanner):
        """Not known to be uniform, so its step costs are measured."""

    target, config = harness.make("target", "markov", length=40), {"steps": 5, "samples": 4, "examples": 0}
    best = optimal_sizes(target.profile(), 5)
    assert harness.evaluate(target, schedule="fitted", **config).sizes == best
    measured = harness.evaluate(target, planner=Shuffled, schedule="fitted", profile={"levels": 12}, **config).sizes
    assert factorization_error(target.profile(), measured) < 1.1 * factorization_error(target.profile(), best)


def test_one_cached_measurement_serves_every_budget(tmp_path, monkeypatch):
    measured, measure = [], fitting.measure_costs
    monkeypatch.setattr(fitting, "measure_costs", lambda *arguments: measured.append(1) or measure(*arguments))
    for steps in (2, 3, 7, 9):
        assert len(exact(HMM, "fitted", planner="halton", steps=steps, cache=tmp_path).sizes) == min(steps, 7)
    assert len(measured) == 1
    next(tmp_path.glob("step_costs/*.npz")).write_bytes(b"cut short")
    for planner in ("halton", "left_to_right"):
        exact(HMM, "fitted", planner=planner, steps=3, cache=tmp_path)
    assert len(measured) == 3


def test_it_says_when_it_is_no_better_than_uniform():
    independent = {"name": "markov", "length": 7, "transition": [[0.3, 0.7], [0.3, 0.7]]}
    for planner in ("halton", "random"):
        assert "no better than uniform" in " ".join(exact(independent, "fitted", planner=planner, steps=3).notices)
        assert "no better" not in " ".join(exact(HMM, "fitted", planner=planner, steps=3).notices)
    # Here the step costs mislead, and running both schedules shows it.
    found = exact({"name": "mixture", "length": 7}, "fitted", planner="confidence", steps=3)
    assert (found.sizes, found.details["fitted_schedule"]["uniform"]) == ([3, 2, 2], True)


class Sticky(harness.Denoiser):
    """The true conditionals of a Markov chain, on records whose law the harness does not know."""

    law = "markov"

    def predict(self, state, where):
        chain = harness.make("target", self.law, length=where.shape[1])
        everywhere = state.present | True
        return chain.conditionals(replace(state, masked=~state.known, generate=everywhere, present=everywhere), where)


class Mixed(Sticky):
    law = "mixture"


def distinct_records(law, length, count):
    target = harness.make("target", law, length=length)
    drawn = harness.sample(target, planner="left_to_right", steps=length, samples=count)
    return harness.Records(list(dict.fromkeys(tuple(each["tokens"]) for each in drawn)), target.space().vocab_size)


def digests(result):
    return {int(name, 16) for name in result.details["fitted_on"]}


@pytest.mark.parametrize(("denoiser", "uniform"), [(Sticky, False), (Mixed, True)])
def test_an_adaptive_planners_saving_is_measured_on_further_records(denoiser, uniform, tmp_path):
    records = distinct_records(denoiser.law, 24, 900)
    config = {"denoiser": denoiser, "planner": "confidence", "steps": 3, "samples": 900, "examples": 0}
    found = harness.evaluate(records, schedule="fitted", profile={"samples": 100}, cache=tmp_path, **config)
    costs, details = StepCosts.load(next(tmp_path.glob("step_costs/*.npz"))), found.details["fitted_schedule"]
    spare = digests(found) - costs.fitted_on
    assert (len(costs.fitted_on), len(spare)) == (100, 100)
    assert len(found.per_sample["id"]) == len(records.records) - 200
    assert not digests(found) & {records.records[number].digest for number in found.per_sample["id"]}
    # In both cases the step costs alone would choose wrongly.
    assert (costs.saving([8, 8, 8]).value > 0) == uniform
    assert (details["uniform"], found.sizes == [8, 8, 8]) == (uniform, uniform)
    others = harness.Records(
        [each.tokens for each in records.records if each.digest in spare], records.space().vocab_size
    )
    schedules = ("uniform", {"name": "explicit", "sizes": costs.sizes([24], 3)})
    before, after = (harness.evaluate(others, schedule=each, **config)["nll"].value for each in schedules)
    assert details["saving"]["value"] == pytest.approx(before - after, abs=1e-9)


@pytest.mark.parametrize(("count", "samples", "steps"), [(20, None, 3), (20, 19, 3), (200, 8, 16)])
def test_sizes_that_cannot_be_checked_say_so_and_cost_no_more_records(count, samples, steps, monkeypatch):
    monkeypatch.setattr(StepCosts, "saving", lambda costs, others: harness.Quantity(1.0, 0.01, "estimate"))
    records = harness.Records([each.tokens for each in distinct_records("markov", 24, 600).records[:count]], 2)
    config = {"denoiser": Sticky, "planner": "confidence", "steps": steps, "examples": 0}
    found = harness.evaluate(records, schedule="fitted", profile={"samples": samples}, **config)
    assert "were not checked" in " ".join(found.notices)
    assert len(digests(found)) == (samples or count // 2)


def test_pooling_removes_noise_and_keeps_edges_and_blocks():
    grid, rng = Grid.of([20, 12]), np.random.default_rng(0)
    ranks, same_block = np.arange(32), grid.block_of[:, None] == grid.block_of
    truth = np.exp(-np.abs(ranks[:, None] - ranks) / 8) * same_block
    truth[0, 1] = truth[1, 0] = 30.0
    np.testing.assert_allclose(pooled_pairs(np.stack([truth] * 8), grid), truth, atol=1e-12)
    noise = rng.normal(size=(8, 32, 32)) * same_block
    folds = truth + noise + noise.transpose(0, 2, 1)
    pooled = pooled_pairs(folds, grid)
    assert ((pooled - truth) ** 2).mean() < 0.4 * ((folds.mean(0) - truth) ** 2).mean()
    assert pooled[0, 1] == pytest.approx(30, abs=1.5)
    assert not pooled[~same_block].any()


@pytest.mark.parametrize("block_length", [None, 12])
def test_unequal_lengths_with_prompts_gain_on_held_out_records(block_length):
    drawn = harness.sample({"name": "markov", "length": 30}, planner="left_to_right", steps=30, samples=400)
    records = harness.Records([each["tokens"][: 22 + 2 * (index % 5)] for index, each in enumerate(drawn)], 2)
    config = {"denoiser": Sticky, "planner": {"name": "fixed_order", "block_length": block_length}}
    config |= {"given": {"prefix": 2}, "steps": 6, "samples": 400, "examples": 0}
    found = harness.evaluate(records, schedule="fitted", **config)
    for length, sizes in found.details["sizes_by_length"].items():
        assert (sum(sizes), len(sizes)) == (int(length), 6)
        assert set(range(12, int(length), 12) if block_length else ()) <= set(accumulate(sizes))
    scored, fitted_on = found.per_sample["id"], digests(found)
    assert len(scored) > 100 and fitted_on
    assert not fitted_on & {records.records[number].digest for number in scored}
    uniform = harness.evaluate(records, **config).per_sample
    gain = uniform["nll"][np.argsort(uniform["id"])][scored] - found.per_sample["nll"]
    assert gain.mean() > 2 * gain.std() / np.sqrt(len(gain))


def test_sizes_fitted_earlier_keep_their_fractions_and_respect_blocks():
    def sizes(length, block_length=None):
        planner = {"name": "halton", "block_length": block_length}
        config = {"target": {"name": "markov", "length": length}, "planner": planner}
        run = Run.of(config | {"schedule": {"name": "fitted", "sizes": [1, 2, 5, 2, 6]}})
        return run.problem()[0].sampler.fixed_sizes(length)

    assert sizes(16) == sizes(16, 8) == [1, 2, 5, 2, 6]
    assert sizes(32) == [2, 4, 10, 4, 12]
    assert {7, 14, 16} < set(accumulate(sizes(16, 7)))


def test_greedy_runs_are_fitted_at_temperature_one():
    greedy = exact(HMM, "fitted", planner="halton", steps=3, tokens={"temperature": 0})
    assert greedy.sizes == exact(HMM, "fitted", planner="halton", steps=3).sizes
    assert "fitted without them" in " ".join(greedy.notices)


@pytest.mark.parametrize("planner", ["lookahead", "lookahead_fresh", "pc_sampler", "entropy"])
def test_every_kind_of_planner_that_takes_sizes_is_served(planner):
    config = {"planner": planner, "steps": 3, "samples": 8, "examples": 0, "profile": {"samples": 16}}
    assert sum(harness.evaluate(HMM, schedule="fitted", estimator="monte_carlo", **config).sizes) == 7


@pytest.mark.parametrize(("planner", "reason"), [("p2", "revises tokens"), ("klass", "hint")])
def test_planners_without_step_costs_are_refused(planner, reason):
    with pytest.raises(harness.HarnessError, match=reason):
        harness.evaluate(HMM, planner=planner, schedule="fitted", steps=3)


def test_stored_step_costs_of_format_1_still_load():
    costs = StepCosts.load(FIXTURES / "step_costs_1.npz")
    assert costs.sizes([7], 3) == exact(HMM, "fitted", planner="halton", steps=3).sizes
