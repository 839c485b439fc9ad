"""Files that a release wrote must open whole in every later one. The fixtures are never regenerated."""

import gzip
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

import harness
from harness.results.journal import Journal
from harness.results.profile import Profile
from harness.sweeps.receipt import Receipt, job_receipts
from harness.tuning.ledger import Ledger
from tests.cli.helpers import artifacts, runs
from tests.support import FIXTURES

STORED = FIXTURES / "format_1"
CHAIN = {"name": "markov", "length": 4}


def test_result():
    result = harness.Result.load(STORED / "sweep" / "1")
    stored = json.loads((STORED / "sweep" / "1" / "result.json").read_text())
    assert {key: value for key, value in result.to_dict().items() if key in stored} == stored
    assert result.per_sample["kl"].mean() == pytest.approx(result["kl"].value)


def test_a_seed_still_names_the_same_sequences_and_noise():
    for number, planner in enumerate(("random", "confidence")):
        stored = harness.Result.load(STORED / "sweep" / str(number))
        again = harness.evaluate(CHAIN, planner=planner, steps=2, estimator="monte_carlo", samples=16, examples=1)
        assert again.per_sample["nll"] == pytest.approx(stored.per_sample["nll"])
        (example,), (released,) = again.examples, stored.examples
        assert {key: example[key] for key in released} == released


def test_schedule_and_profile():
    path = STORED / "schedule.json"
    profile = Profile.load(path)
    assert (profile.method, profile.replicates.shape) == ("coupled", (4, 4))
    assert profile.values == pytest.approx(profile.replicates.mean(0))
    assert harness.evaluate(CHAIN, schedule={"name": "file", "path": path}).sizes == [1, 3]


def test_checkpoint():
    result = harness.evaluate(CHAIN, denoiser={"name": "checkpoint", "path": STORED}, steps=2)
    assert result["e_learn"].value == pytest.approx(0.083554, abs=1e-5)


def test_saved_batches():
    (part,) = Journal(STORED / "batches").collect([(0, 2)], compute=None)
    assert part["nll"].tolist() == [1.5, 2.5]


def test_receipts_and_the_mlflow_store():
    here = Path().resolve()
    dump = gzip.decompress((STORED / "mlflow.sql.gz").read_bytes()).decode()
    with closing(sqlite3.connect("mlflow.db")) as database:
        database.executescript(dump.replace("file:///STORED", here.as_uri()))
    sweep, jobs = Receipt.load(STORED / "sweep" / "sweep.json"), job_receipts(STORED / "sweep")
    for folder, job in jobs.items():
        shutil.copytree(folder, here / "mlartifacts" / "mdm-harness-81b1a3" / job.run_id / "artifacts")
    frame = harness.load_runs(sweep.run_id)
    assert list(frame["name"]) == ["planner=random", "planner=confidence"]
    assert list(frame["kl"]) == pytest.approx([0.01288793, 0.93229951])
    assert list(frame["kl_kind"]) == ["upper_bound", "estimate"]


@pytest.mark.parametrize(
    ("content", "message"),
    [('{"format": 2}', "upgrade"), ("[]", "no known format"), ("{", "invalid JSON"), ('{"format": 1}', "not a whole")],
)
def test_what_cannot_be_read_is_refused(content, message):
    Path("result.json").write_text(content)
    with pytest.raises(harness.HarnessError, match=message):
        harness.Result.load("result.json")


def test_a_runs_folder_with_a_receipt_of_format_2(cli):
    shutil.copytree(FIXTURES / "format_2" / "run", "run")
    assert "Uploaded 1 runs" in cli("upload", "run", "tracking.uri=sqlite:///mlflow.db").out
    assert artifacts(runs()[0]) == {"result.json", "config.yaml"}
    assert cli("--config-dir", "run", "hydra.run.dir=again").code == 0
    assert harness.Result.load("again")["kl"].value == pytest.approx(harness.Result.load("run")["kl"].value)


def test_a_saved_trial_of_a_search():
    ledger = Ledger(FIXTURES / "trials_1")
    assert (ledger.once(["halton", 0], work=None), ledger.spent) == ({"losses": [1.5, 2.5]}, 6)
