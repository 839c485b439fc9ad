import shutil
from pathlib import Path

import pytest

import harness
from harness.tracking.server import free_port
from harness.tracking.store import connect
from tests.cli.helpers import TINY, artifacts, results, runs, statuses, store
from tests.support import FIXTURES


@pytest.mark.xdist_group("server")
@pytest.mark.parametrize("arguments", ["steps=2", "-m steps=2,3"])
def test_a_result_outlives_a_dead_server_and_is_uploaded_later(cli, server, arguments):
    where = {"uri": server, "experiment": f"later {arguments}"}
    outcome = cli(
        *arguments.split(),
        *TINY,
        f"tracking.uri=http://127.0.0.1:{free_port(0)}",
        f"tracking.experiment='{where['experiment']}'",
    )
    assert (outcome.code, "does not answer" in outcome.err) == (3, True)
    folder = outcome.err.partition("mdm-harness upload ")[2].strip()
    assert cli("upload", folder).code == 1
    assert cli("upload", folder, f"tracking.uri={server}").code == 0
    assert "Nothing to upload" in cli("upload", folder).out
    assert [run.data.metrics["kl"] for run in runs(**where)] == [
        result["metrics"]["kl"]["value"] for result in results()
    ]
    assert {status for _, status in statuses(**where)} == {"FINISHED"}
    if "-m" in arguments:
        assert len(harness.load_runs("latest", **where)) == 2
        assert "report.html" in artifacts(runs("sweep", **where)[0], **where)


def test_upload_logs_what_python_saved_once_and_leaves_logged_runs_alone(cli):
    cli(*TINY)
    harness.evaluate({"name": "markov", "length": 3}, steps=2).save("notebook")
    assert "Uploaded 1 runs" in cli("upload", ".").out
    assert "Nothing to upload" in cli("upload", ".").out
    assert len(runs()) == 2


def test_upload_asks_the_store_and_not_the_receipt(cli, empty_store):
    assert cli("-m", "steps=1,2", *TINY).code == 0
    shutil.copy(empty_store, "mlflow.db")
    connect.cache_clear()
    assert "Uploaded 2 runs" in cli("upload", "multirun").out
    assert list(harness.load_runs("latest")["kl"]) == [result["metrics"]["kl"]["value"] for result in results()]
    assert "report.html" in artifacts(runs("sweep")[0])
    first, second = runs()
    next(Path("mlartifacts").glob(f"*/{first.info.run_id}/artifacts/result.json")).unlink()
    store().client.delete_run(second.info.run_id)
    assert "Uploaded 1 runs" in cli("upload", "multirun").out
    assert [run.info.run_id for run in runs()] == [first.info.run_id]
    assert "result.json" in artifacts(first)


def test_receipts_of_the_first_release_are_uploaded_whole(cli):
    shutil.copytree(FIXTURES / "format_1" / "sweep", "old")
    assert "Uploaded 2 runs" in cli("upload", "old", "tracking.uri=sqlite:///mlflow.db").out
    assert [artifacts(run) for run in runs()] == [{"result.json", "per_sample.npz"}] * 2
