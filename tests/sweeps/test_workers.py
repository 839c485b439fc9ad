import os
import signal
from pathlib import Path

import psutil
import pytest

import harness
from tests.cli.helpers import TINY, artifacts, finish, results, runs, start, statuses, store, wait_until, write_plugin


@pytest.mark.parametrize(
    "arguments",
    [
        "planner.mode=hang",
        "-m planner.mode=fine,hang,late",
        "-m planner.mode=hang seed=0,1 hydra/launcher=joblib hydra.launcher.n_jobs=2",
    ],
    ids=["single", "sweep", "joblib"],
)
def test_ctrl_c_leaves_no_run_running(cli, arguments):
    write_plugin()
    process = start(*arguments.split(), "planner=trouble", *TINY)
    wait_until(Path("calls-hang").exists, process)
    os.killpg(process.pid, signal.SIGINT)
    code, output = finish(process)
    assert code == 130
    assert "joblib" in arguments or "Traceback" not in output
    assert {run.info.status for run in store().find({})} == {"KILLED", *(["FINISHED"] if "fine" in arguments else [])}


def test_a_hard_kill_is_resumed_from_its_finished_batches(cli):
    write_plugin()
    arguments = (
        "-m",
        "planner=trouble",
        "planner.mode=die",
        "planner.after=12",
        "steps=2",
        "samples=40",
        "batch_size=4",
        "examples=0",
    )
    assert finish(start(*arguments))[0] == -signal.SIGKILL
    assert [run.info.status for run in store().find({})] == ["RUNNING"] * 2
    Path("cured").touch()
    Path("calls-die").unlink()
    assert cli(*arguments, "resume=true").code == 0
    assert len(Path("calls-die").read_text().splitlines()) < 20
    assert [run.info.status for run in (*runs("sweep"), *runs())] == ["FINISHED", "KILLED", "FINISHED"]
    (resumed,) = results()
    assert (
        resumed["metrics"]
        == harness.evaluate(planner="confidence", steps=2, samples=40, batch_size=4).to_dict()["metrics"]
    )


def test_joblib_workers_find_plugins_share_the_cores_and_outlive_a_dead_one():
    write_plugin(folder="mine")
    arguments = ("-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "plugins=[mine]", "planner=trouble", *TINY)
    process = start(*arguments, "planner.mode=fine,die,other", OMP_NUM_THREADS=None)
    code, output = finish(process)
    assert (code, "Traceback" in output) == (1, False)
    frame = harness.load_runs("latest")
    assert dict(zip(frame["name"], frame["status"], strict=True)) == {
        "planner.mode=fine": "FINISHED",
        "planner.mode=die": "FAILED",
        "planner.mode=other": "FINISHED",
    }
    assert not store().find({}, "RUNNING")
    pid, threads = map(int, Path("calls-fine").read_text().split()[:2])
    assert pid != process.pid
    assert threads <= max(1, os.cpu_count() // 2)
    assert "report.html" in artifacts(runs("sweep")[0])


@pytest.mark.xdist_group("server")
def test_submitit_jobs_log_to_a_server_and_credentials_stay_out_of_every_file(server):
    pytest.importorskip("submitit")
    write_plugin()
    uri = server.replace("://", "://someone:s3cr%40t-word@")
    arguments = (
        "-m",
        "hydra/launcher=submitit_local",
        f"tracking.uri={uri}",
        "tracking.experiment=cluster",
        "planner=trouble",
        *TINY,
    )
    code, output = finish(start(*arguments, "planner.mode=die,fine"))
    where = {"uri": server, "experiment": "cluster"}
    assert (code, statuses(**where)) == (1, [("mode=die", "FAILED"), ("mode=fine", "FINISHED")]), output
    assert "report.html" in artifacts(runs("sweep", **where)[0], **where)
    logged = store(**where).find({})
    for run in logged:
        store(**where).client.download_artifacts(run.info.run_id, "", str(Path().absolute()))
    texts = [
        output.encode(),
        repr(logged).encode(),
        *(file.read_bytes() for file in Path().rglob("*") if file.is_file()),
    ]
    assert not any(b"s3cr" in text or b"someone:" in text for text in texts)


def test_an_interrupted_sweep_cancels_its_submitted_jobs(cli):
    pytest.importorskip("submitit")
    write_plugin()
    process = start("-m", "hydra/launcher=submitit_local", "planner=trouble", "planner.mode=hang", *TINY)
    wait_until(lambda: Path("calls-hang").exists() and Path("calls-hang").read_text(), process)
    worker = psutil.Process(int(Path("calls-hang").read_text().split()[0]))
    process.send_signal(signal.SIGTERM)  # To the command alone, as on a cluster.
    assert finish(process)[0] == 130
    assert not psutil.wait_procs([worker], timeout=30)[1] or worker.status() == psutil.STATUS_ZOMBIE
    assert {run.info.status for run in store().find({})} == {"KILLED"}
