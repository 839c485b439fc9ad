"""The MLflow UI on a store."""

import http.client
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress

import psutil

from harness.common.errors import HarnessError
from harness.tracking.address import scrub

HOST = "127.0.0.1"
_USUAL_PORT = 5000
_START_SECONDS = 120


def free_port(wanted: int | None) -> int:
    for port in (_USUAL_PORT, 0) if wanted is None else (wanted,):
        with socket.socket() as probe, suppress(OSError):
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, os.name != "nt")
            probe.bind((HOST, port))
            return int(probe.getsockname()[1])
    raise HarnessError(f"Port {wanted} is in use. Choose another with port=, or leave it unset.")


@contextmanager
def serve(uri: str, port: int) -> Iterator[tuple[str, subprocess.Popen[bytes]]]:
    """`mlflow server` on loopback, ready to answer. It and its workers end with the block."""
    base = f"http://{HOST}:{port}"
    command = [sys.executable, "-m", "mlflow", "server", "--host", HOST, "--port", str(port), "--workers", "1"]
    # The URI goes by the environment, since a command line shows its credentials to every user.
    environment = os.environ | {
        "MLFLOW_BACKEND_STORE_URI": uri,
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    with tempfile.TemporaryFile() as log:
        server = subprocess.Popen(command, env=environment, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        try:
            deadline = time.monotonic() + _START_SECONDS
            while not _answers(port):
                if server.poll() is not None or time.monotonic() > deadline:
                    log.seek(0)
                    raise HarnessError(
                        f"The MLflow server did not start: {scrub(log.read().decode(errors='replace')[-600:])}"
                    )
                time.sleep(0.2)
            yield base, server
        finally:
            _end(server.pid)


def _answers(port: int) -> bool:
    """Asked directly, since a proxy that the environment names cannot reach this machine's loopback."""
    with suppress(OSError, http.client.HTTPException), closing(http.client.HTTPConnection(HOST, port, 4)) as server:
        server.request("GET", "/health")
        return server.getresponse().status == 200
    return False


def _end(pid: int) -> None:
    family = []
    with suppress(psutil.NoSuchProcess):
        family = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    for stop in (psutil.Process.terminate, psutil.Process.kill):
        for process in family:
            with suppress(psutil.NoSuchProcess):
                stop(process)
        family = psutil.wait_procs(family, timeout=5)[1]
