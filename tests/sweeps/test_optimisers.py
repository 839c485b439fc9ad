from pathlib import Path

import pytest
import yaml

import harness
from tests.cli.helpers import runs

pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
pytest.importorskip("optuna").logging.disable_default_handler()  # It would keep one test's captured stream.
OPTUNA = ("-m", "hydra/sweeper=optuna", "hydra.sweep.dir=study", "hydra.sweeper.sampler.seed=0", "examples=0")


def best():
    return yaml.safe_load(Path("study/optimization_results.yaml").read_text())


def test_a_study_outlives_repeated_and_failed_trials_and_agrees_with_the_ranking(cli):
    space = ("planner=random,left_to_right", "target.length=6", "steps=0,2", "hydra.sweeper.n_trials=8")
    outcome = cli(*OPTUNA, *space)
    frame = harness.load_runs("latest")
    assert (outcome.code, len(runs()), len(runs("sweep"))) == (1, 8, 1)
    assert set(frame["status"]) == {"FAILED", "FINISHED"}
    exact = {
        name: harness.evaluate({"name": "markov", "length": 6}, planner=name, steps=2)["kl"].value
        for name in ("random", "left_to_right")
    }
    assert best()["best_params"] == {"planner": min(exact, key=exact.get), "steps": 2}
    assert best()["best_value"] == pytest.approx(min(exact.values()))


def test_an_interval_is_searched_for_error_and_cost_together(cli):
    space = ("planner=threshold", "planner.tau=interval(0.5,1)", "target.length=5", "hydra.sweeper.n_trials=3")
    assert cli(*OPTUNA, *space, "hydra.sweeper.direction=[minimize,minimize]").code == 0
    measured = {row["config.planner.tau"]: [row["kl"], row["calls"]] for _, row in harness.load_runs().iterrows()}
    assert best()["solutions"]
    for solution in best()["solutions"]:
        assert solution["values"] == pytest.approx(measured[solution["params"]["planner.tau"]])
