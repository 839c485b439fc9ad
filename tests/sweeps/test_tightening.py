import harness
from tests.cli.helpers import results, runs, store

SWEEP = ("-m", "target=mixture", "target.length=24", "steps=3", "samples=40", "examples=0", "estimator=monte_carlo")
OPEN = (*SWEEP, "schedule=uniform,cosine")


def replays(found):
    return [result["details"]["replays"]["count"] for result in found]


def test_added_replays_reach_the_files_the_runs_and_the_curves(cli):
    assert cli(*OPEN, "replay_budget=0").code == 0
    plain = results()
    outcome = cli(*OPEN, "resume=true", "replay_budget=20000")
    assert (outcome.code, outcome.err.count("Reused"), "Replays: added" in outcome.err) == (0, 2, True), outcome.err
    assert cli(*OPEN, "replay_budget=20000").code == 0
    resumed, fresh = results()[2:4], results()[4:]
    assert sum(replays(resumed)) == sum(replays(fresh)) > sum(replays(plain))
    for parent, found in zip(runs("sweep"), (plain, resumed, fresh), strict=True):
        bounds = [result["metrics"]["kl"]["value"] for result in found]
        children = store().find({"mlflow.parentRunId": parent.info.run_id})
        assert sorted(harness.load_runs(parent.info.run_id)["kl"]) == sorted(bounds)
        assert sorted(run.data.metrics["error"] for run in children) == sorted(bounds)
        drawn = [key for key in parent.data.metrics if key.startswith("error/")]
        points = [point for key in drawn for point in store().client.get_metric_history(parent.info.run_id, key)]
        assert sorted(point.value for point in points) == sorted(bounds)
