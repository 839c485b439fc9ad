import os
from pathlib import Path

import pytest
import yaml

import harness
from tests.cli.helpers import TINY, results, runs, store, write_plugin

THEIRS = {
    "config.yaml": "lr: 0.1",
    "figures/x.pdf": "%PDF",
    "figures/overview.png": "png",
    "samples.txt": "mine",
    "schedule.json": "{}",
    "job.json": '{"format": 7, "id": 1}',
    "sweep.json": "not json",
    "other/job.json": "[]",
    "other/result.json": '{"accuracy": 1}',
    "report/report.html": "thesis",
    "report/notes.txt": "private",
}


def write_theirs():
    for name, text in THEIRS.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)


def logged(run):
    folder = next(Path("mlartifacts").glob(f"*/{run.info.run_id}/artifacts"))
    return {file.relative_to(folder).as_posix(): file.read_bytes() for file in folder.rglob("*.*")}


@pytest.mark.parametrize(
    "arguments", ["hydra.run.dir=.", "-m hydra.sweep.dir=. hydra.sweep.subdir=.", "-m seed=0,1 hydra.sweep.dir=."]
)
def test_the_users_files_are_neither_changed_nor_logged(cli, arguments):
    write_theirs()
    write_plugin()
    command = (*arguments.split(), *TINY, "steps=2", "planner=trouble")
    assert cli(*command).code == cli(*command, "resume=true").code == 0
    assert "Nothing to upload" in cli("upload", ".").out
    assert {name: Path(name).read_text() for name in THEIRS} == THEIRS
    assert [file.name for file in Path("plugins").iterdir()] == ["trouble.py"]
    assert not list(Path().glob("mdm-harness.mdm-harness.*"))
    for run in store().find({}):
        assert not {text.encode() for text in THEIRS.values()} & set(logged(run).values())
    files = logged(runs()[0])
    assert set(files) == {"result.json", "config.yaml", "samples.txt", "figures/overview.png", "plugins/trouble.py"}
    assert yaml.safe_load(files["config.yaml"])["planner"]["name"] == "trouble"


def test_someone_elses_result_is_refused_before_any_work(cli):
    Path("result.json").write_text('{"accuracy": 1}')
    outcome = cli(*TINY, "hydra.run.dir=.")
    assert (outcome.code, "not one of our results" in outcome.err) == (1, True)
    assert Path("result.json").read_text() == '{"accuracy": 1}'


def test_a_reused_folder_logs_only_the_new_run_and_keeps_edits(cli):
    assert cli("profile", *TINY, "steps=2", "hydra.run.dir=out").code == 0
    config = Path("out/config.yaml").read_text()
    assert cli("steps=0", "hydra.run.dir=out").code == 1
    assert Path("out/config.yaml").read_text() == config
    Path("out/config.yaml").write_text(config + "# edited")
    assert cli(*TINY, "schedule=file", "schedule.path=out/schedule.json", "hydra.run.dir=out").code == 0
    assert ("schedule.json" in logged(runs()[0]), "schedule.json" in logged(runs()[1])) == (True, False)
    assert Path("out/config.yaml").read_text().endswith("# edited")
    assert harness.Result.load("out").command == "evaluate"


def test_a_figure_that_fails_costs_neither_the_result_nor_its_run(cli, monkeypatch):
    def no_room(result):
        raise OSError("No space left on device")

    monkeypatch.setattr("harness.sweeps.task.run_figures", no_room)
    outcome = cli(*TINY)
    (run,) = runs()
    assert (outcome.code, "No space" in outcome.err, run.info.status) == (0, True, "FINISHED")
    assert run.data.metrics["kl"] == results()[0]["metrics"]["kl"]["value"]


def test_a_write_that_fails_leaves_the_old_result_whole(monkeypatch):
    first = harness.evaluate({"name": "markov", "length": 3}, steps=1)
    first.save("out")

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        harness.evaluate({"name": "markov", "length": 3}, steps=2).save("out")
    assert harness.Result.load("out") == first
    assert [file.name for file in Path("out").iterdir()] == ["result.json"]
