import base64
import http.client
import http.server
import socket
import threading
from collections import defaultdict
from contextlib import closing, contextmanager
from itertools import cycle
from pathlib import Path

import pytest

import harness
from tests.cli.helpers import TINY, finish, results, runs, start, store


def test_eight_processes_start_on_one_new_store():
    outcomes = [finish(process) for process in [start(*TINY, f"seed={seed}") for seed in range(8)]]
    assert [code for code, _ in outcomes] == [0] * 8, outcomes
    assert sorted(run.data.params["seed"] for run in runs() if run.info.status == "FINISHED") == list("01234567")
    assert len(results()) == 8


def test_a_server_that_accepts_and_never_answers_is_given_up_on(cli, monkeypatch):
    monkeypatch.setattr("harness.tracking.address._PROBE_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{silent.getsockname()[1]}")
        outcome = cli(*TINY)
    assert (outcome.code, len(results()), "timed out" in outcome.err) == (3, 1, True)


def test_credentials_reach_the_server_and_not_the_logs(cli):
    received = []

    class Refusing(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            received.append(self.headers.get("Authorization"))
            self.send_error(401, "wrong password hunter-2")

        def log_message(self, *arguments):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Refusing) as refusing:
        threading.Thread(target=refusing.serve_forever, daemon=True).start()
        outcome = cli(*TINY, f"tracking.uri=http://me:hunter-2@127.0.0.1:{refusing.server_port}")
        refusing.shutdown()
    assert f"Basic {base64.b64encode(b'me:hunter-2').decode()}" in received
    assert (outcome.code, "401" in outcome.err) == (3, True)
    assert not any(
        b"hunter-2" in text
        for text in (outcome.err.encode(), *(file.read_bytes() for file in Path().rglob("*.*") if file.is_file()))
    )


def test_a_deleted_experiment_is_explained(cli):
    unused = store(experiment="unused")
    unused.client.delete_experiment(unused.experiment_id)
    outcome = cli(*TINY, "tracking.experiment=unused")
    assert (outcome.code, "was deleted" in outcome.err, len(results())) == (3, True, 1)


@contextmanager
def flaky(server, refuses, forwards=False):
    """A proxy for the real server, which answers with the status that `refuses(path)` gives, if any.

    With `forwards`, a refused request has taken effect all the same.
    """

    class Proxy(http.server.BaseHTTPRequestHandler):
        def forward(self):
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            status, answer = refuses(self.path), b"{}"
            if not status or forwards:
                with closing(http.client.HTTPConnection(server.removeprefix("http://"))) as real:
                    real.request(self.command, self.path, body, {"Content-Type": self.headers.get("Content-Type", "")})
                    response = real.getresponse()
                    status, answer = (status, answer) if status else (response.status, response.read())
            self.send_response(status)
            self.send_header("Content-Length", str(len(answer)))
            self.end_headers()
            self.wfile.write(answer)

        do_GET = do_POST = do_PUT = forward

        def log_message(self, *arguments):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{proxy.server_port}"
        proxy.shutdown()


@pytest.fixture
def no_pauses(monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR", "0")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_BACKOFF_JITTER", "0")


@pytest.mark.xdist_group("server")
def test_a_busy_server_is_asked_again(cli, server, no_pauses):
    answers = defaultdict(lambda: cycle([429, 429, 503, 503, None]))
    with flaky(server, lambda path: path != "/health" and next(answers[path])) as uri:
        outcome = cli(*TINY, f"tracking.uri={uri}", "tracking.experiment=busy")
    assert outcome.code == 0, outcome.err
    assert list(harness.load_runs(uri=server, experiment="busy")["kl"]) == [results()[0]["metrics"]["kl"]["value"]]


@pytest.mark.xdist_group("server")
def test_a_run_that_was_made_despite_a_503_is_not_made_twice(cli, server, no_pauses):
    with flaky(server, lambda path: "create" in path and 503, forwards=True) as uri:
        assert cli(*TINY, f"tracking.uri={uri}", "tracking.experiment=once").code == 0
    assert [run.info.status for run in runs(uri=server, experiment="once")] == ["FINISHED"]


@pytest.mark.xdist_group("server")
@pytest.mark.parametrize("broken", ["log-batch", "mlflow-artifacts"])
def test_a_lost_write_is_never_called_logged(cli, server, no_pauses, monkeypatch, broken):
    monkeypatch.setenv("MLFLOW_ENABLE_ASYNC_LOGGING", "true")
    down = [broken]
    with flaky(server, lambda path: any(each in path for each in down) and 500) as uri:
        outcome = cli(*TINY, f"tracking.uri={uri}", f"tracking.experiment={broken}")
        assert (outcome.code, "Logged" in outcome.out, cli("upload", "outputs").code) == (3, False, 1)
        down.clear()
        assert "Uploaded 1 runs" in cli("upload", "outputs").out
    (run,) = runs(uri=server, experiment=broken)
    assert (run.info.status, run.data.metrics["kl"]) == ("FINISHED", results()[0]["metrics"]["kl"]["value"])


def test_the_environment_names_the_experiment(cli, monkeypatch):
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", store(experiment="unused").experiment_id)
    assert cli(*TINY).code == 0
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "theirs")
    assert cli(*TINY, "steps=2").code == cli(*TINY, "tracking.experiment=typed").code == 0
    assert [len(runs(experiment=name)) for name in ("unused", "theirs", "typed")] == [1, 1, 1]
    assert list(harness.load_runs()["config.steps"]) == [2]
