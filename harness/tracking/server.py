"""The MLflow UI on a store."""

import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from urllib.parse import urlencode

import psutil

from harness.common.errors import HarnessError
from harness.tracking.address import Address, TrackingError, scrub

HOST = "127.0.0.1"
_USUAL_PORT = 5000
_START_SECONDS = 120


def runs_link(base: str, experiment_id: str) -> str:
    """Without workflowType the UI opens on its empty GenAI page, and unless it is sorted it hides child runs."""
    query = urlencode({"workflowType": "machine_learning", "orderByKey": "tags.`mlflow.runName`", "orderByAsc": "true"})
    return f"{base.rstrip('/')}/#/experiments/{experiment_id}/runs?{query}"


def run_link(base: str, experiment_id: str, run_id: str, page: str) -> str:
    return f"{base.rstrip('/')}/#/experiments/{experiment_id}/runs/{run_id}/{page}?workflowType=machine_learning"


def free_port(wanted: int | None) -> int:
    for port in (_USUAL_PORT, 0) if wanted is None else (wanted,):
        with socket.socket() as probe, suppress(OSError):
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, os.name != "nt")
            probe.bind((HOST, port))
            return int(probe.getsockname()[1])
    raise HarnessError(f"Port {wanted} is in use. Choose another with port=, or leave it unset.")


@contextmanager
def serve(address: Address, port: int) -> Iterator[tuple[str, subprocess.Popen[bytes]]]:
    """`mlflow server` on loopback, ready to answer. It and its workers end with the block."""
    base = f"http://{HOST}:{port}"
    command = [sys.executable, "-m", "mlflow", "server", "--host", HOST, "--port", str(port), "--workers", "1"]
    # The URI goes by the environment, since a command line shows its credentials to every user.
    environment = os.environ | {
        "MLFLOW_BACKEND_STORE_URI": address.connection_uri(),
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    with tempfile.TemporaryFile() as log:
        server = subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        try:
            deadline = time.monotonic() + _START_SECONDS
            while not _answers(base):
                if server.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise HarnessError(
                        f"The MLflow server did not start: {scrub(log.read().decode(errors='replace')[-600:])}"
                    )
                time.sleep(0.2)
            yield base, server
        finally:
            _end(server.pid)


def _answers(base: str) -> bool:
    try:
        Address(base, "").probe()
    except TrackingError:
        return False
    return True


def _end(pid: int) -> None:
    family = []
    with suppress(psutil.NoSuchProcess):
        family = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    for stop in (psutil.Process.terminate, psutil.Process.kill):
        for process in family:
            with suppress(psutil.NoSuchProcess):
                stop(process)
        family = psutil.wait_procs(family, timeout=5)[1]
