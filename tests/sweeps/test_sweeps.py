import csv
import json
from pathlib import Path

import numpy as np

import harness
from tests import brute
from tests.cli.helpers import TINY, TROUBLE, artifacts, results, runs, statuses, store, write_plugin


def test_a_sweep_is_one_parent_with_named_children_curves_and_a_report(cli):
    outcome = cli("-m", "planner=random,confidence", "steps=2,3", *TINY)
    (parent,), children = runs("sweep"), runs()
    assert (outcome.code, parent.info.status) == (0, "FINISHED")
    assert [child.info.run_name for child in children] == [
        f"{name} K={steps}" for name in ("random", "confidence") for steps in (2, 3)
    ]
    assert {child.data.tags["mlflow.parentRunId"] for child in children} == {parent.info.run_id}
    (key,) = (key for key in parent.data.metrics if key.startswith("e_fact") and "confidence" in key)
    curve = [(point.step, point.value) for point in store().client.get_metric_history(parent.info.run_id, key)]
    assert sorted(curve) == [(2, children[2].data.metrics["e_fact"]), (3, children[3].data.metrics["e_fact"])]
    assert {"report.html", "ranking.json"} <= artifacts(parent)
    assert cli("report", f"sweep={parent.info.run_id[:8]}", "out=paper").code == 0
    assert {file.suffix for file in Path("paper").rglob("*.*")} == {".html", ".csv", ".md", ".tex", ".png", ".pdf"}
    frame = harness.load_runs("latest")
    assert list(frame["kl"]) == [child.data.metrics["kl"] for child in children]


def test_failing_jobs_are_marked_and_resume_reruns_only_them(cli):
    write_plugin()
    command = ("-m", "planner=trouble", "planner.mode=raise,fine,exit", "steps=2", *TINY)
    outcome = cli(*command)
    assert outcome.code == 1
    assert statuses() == [
        ("mode=exit", "FAILED"),
        ("mode=fine", "FINISHED"),
        ("mode=raise", "FAILED"),
    ]
    assert "ZeroDivisionError: on purpose" in runs()[0].data.tags["harness.cause"]
    assert "on purpose" in next(Path().glob("multirun/*/*/report/report.html")).read_text()
    calls = Path("calls-fine").read_text()
    Path("cured").touch()
    assert cli(*command, "resume=true").code == 0
    assert Path("calls-fine").read_text() == calls
    assert ([run.info.status for run in runs("sweep")], len(runs())) == (["FINISHED"], 5)
    assert list(harness.load_runs()["status"]) == list(harness.load_runs("latest")["status"]) == ["FINISHED"] * 3


def test_a_stale_result_is_never_reused(cli):
    def reused(*more):
        outcome = cli("target=table", "target.path=table.npy", "planner=trouble", "steps=2", "resume=true", *more)
        assert outcome.code == 0
        return "Reused" in outcome.err

    write_plugin()
    np.save("table.npy", brute.random_table(0, 3, 2))
    assert [reused(), reused(), reused("batch_size=3"), reused("seed=1"), reused("tokens.temperature=0.5")] == [
        False,
        True,
        True,
        False,
        False,
    ]
    assert results()[1] == results()[0]
    np.save("table.npy", brute.random_table(1, 3, 2))
    assert [reused(), reused()] == [False, True]
    write_plugin(TROUBLE.replace("prediction.confidence", "prediction.entropy"))
    assert not reused()
    assert results()[-1]["metrics"]["kl"] != results()[-2]["metrics"]["kl"]
    write_plugin("from settings import SIGN\n" + TROUBLE)
    for source in ("SIGN = 1", "SIGN = -1"):
        write_plugin(source, "settings.py")
        assert [reused(), reused()] == [False, True]


def test_a_resumed_sweep_with_new_inputs_does_not_mix_old_curves_in(cli):
    command = ("-m", "target=table", "target.path=table.npy", "steps=1,2", "resume=true")
    for seed in (0, 1):
        np.save("table.npy", brute.random_table(seed, 3, 2))
        assert cli(*command).code == 0
    parent = runs("sweep")[-1]
    assert {len(store().client.get_metric_history(parent.info.run_id, key)) for key in parent.data.metrics} == {2}
    by_sweep = [value for each in runs("sweep") for value in harness.load_runs(each.info.run_id)["kl"]]
    assert by_sweep == [result["metrics"]["kl"]["value"] for result in results()]


def test_a_wider_sweep_copies_finished_runs_and_leaves_the_first_whole(cli):
    cli("-m", "steps=1,2", *TINY)
    assert cli("-m", "steps=1,2,3", *TINY, "resume=true").err.count("Reused") == 2
    assert [len(harness.load_runs(parent.info.run_id)) for parent in runs("sweep")] == [2, 3]
    assert len(harness.load_runs()) == 3


def test_shards_merge_into_exactly_the_unsplit_result(cli):
    overrides = ("denoiser=tempered", "schedule=binomial", "samples=100", "batch_size=16", "estimator.replays=3")
    assert cli(*overrides, "hydra.run.dir=whole").code == cli(*overrides, "shards=3", "hydra.sweep.dir=split").code == 0
    whole, split = (json.loads(Path(folder, "result.json").read_text()) for folder in ("whole", "split"))
    assert all(split[key] == whole[key] for key in ("metrics", "bounds", "curves", "examples", "identity"))
    assert [run.info.status for run in runs()] == ["FINISHED"] * 2
    assert not list(Path(".mdm-harness/batches").iterdir())
    assert "can be split, and this run is exact" in cli(*TINY, "shards=2").err


def test_the_ranking_in_mlflow_and_in_a_later_report_follows_rank_by(cli):
    assert cli("-m", "planner=random,confidence", "steps=2", *TINY, "rank_by=max:tv").code == 0
    assert [run.data.tags["rank"] for run in runs()] == ["2 at 2 calls", "1 at 2 calls"]
    for given, first in (((), "confidence"), (("rank_by=error",), "random")):
        assert cli("report", "formats=csv", *given).code == 0
        assert next(csv.DictReader(Path("report/ranking.csv").read_text().splitlines()))["label"] == first
    assert "Did you mean tv" in cli("report", "rank_by=tvv").err


def test_a_report_finds_the_only_experiment_in_use(cli):
    cli(*TINY, "tracking.experiment=mine")
    assert "on 1 runs" in cli("report", "formats=md").out
