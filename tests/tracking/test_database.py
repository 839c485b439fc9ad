import gzip
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from mlflow.tracking._tracking_service.utils import _artifact_repos_cache

import harness
from tests.cli.helpers import TINY, results, runs
from tests.support import FIXTURES


def everything(folder="."):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def rows(file):
    with closing(sqlite3.connect(file)) as database:
        return list(database.iterdump())


def test_a_store_of_mlflow_3_10_is_read_unchanged_and_backed_up_before_a_write(cli):
    """The fixture is a sweep that the first release logged under MLflow 3.10.0."""
    shutil.copytree(FIXTURES / "mlflow_3_10" / "artifacts", "old/mlartifacts")
    with closing(sqlite3.connect("old/mlflow.db")) as database:
        database.executescript(gzip.decompress((FIXTURES / "mlflow_3_10" / "mlflow.sql.gz").read_bytes()).decode())
    before, stored, uri = everything("old"), rows("old/mlflow.db"), "sqlite:///old/mlflow.db"
    assert "on 2 runs" in cli("report", f"tracking.uri={uri}", "formats=csv").out
    assert everything("old") == before
    outcome = cli(*TINY, f"tracking.uri={uri}")
    (backup,) = Path("old").glob("mlflow.db.backup-*")
    assert (outcome.code, backup.name in outcome.err, rows(backup)) == (0, True, stored)
    chain = {"name": "markov", "length": 4}
    exact = [harness.evaluate(chain, planner=name, steps=2)["kl"].value for name in ("random", "confidence")]
    assert list(harness.load_runs("latest", uri=uri)["kl"]) == pytest.approx(exact)


def test_a_store_of_a_newer_mlflow_is_refused(cli):
    with closing(sqlite3.connect("mlflow.db")) as database, database:
        database.execute("update alembic_version set version_num = 'future'")
    assert "newer MLflow" in cli("report").err


@pytest.mark.parametrize("how", [shutil.move, shutil.copytree])
def test_a_project_can_move(cli, monkeypatch, tmp_path, how):
    Path("before").mkdir()
    shutil.move("mlflow.db", "before")
    monkeypatch.chdir("before")
    command = ("-m", "steps=1,2", *TINY)
    assert cli(*command).code == 0
    monkeypatch.chdir(tmp_path)
    how("before", "after")
    _artifact_repos_cache.clear()  # As in a new process.
    left, moved = everything("before"), everything("after")
    monkeypatch.chdir("after")
    assert list(harness.load_runs()["status"]) == ["FINISHED"] * 2
    assert everything("../after").keys() == {Path("..", file) for file in moved}
    assert Path("mlflow.db").read_bytes() == moved[Path("after/mlflow.db")]
    assert "Nothing to upload" in cli("upload", "multirun").out
    assert cli(*command, "resume=true").err.count("Reused") == 2
    assert cli(*TINY, "steps=3").code == 0
    assert list(harness.load_runs()["status"]) == ["FINISHED"] * 3
    monkeypatch.chdir(tmp_path)
    assert (everything("before"), Path("before").exists()) == (left, how is shutil.copytree)


def test_a_folder_may_look_like_a_url(cli, monkeypatch):
    folder = Path("run%201 #é?x=1")
    folder.mkdir()
    monkeypatch.chdir(folder)
    outcome = cli(*TINY)
    assert outcome.code == 0, outcome.err
    assert list(harness.load_runs()["kl"]) == [results()[0]["metrics"]["kl"]["value"]]
    assert (len(runs()), len(list(Path("mlartifacts").rglob("result.json")))) == (1, 1)
    assert {each.name for each in Path("..").iterdir()} == {folder.name, "mlflow.db"}
