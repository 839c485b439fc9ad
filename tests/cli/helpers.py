"""Running the command as a user does, and looking into its store."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

from harness.tracking.address import Address, TrackingOptions
from harness.tracking.store import Store

COMMAND = [sys.executable, "-m", "harness"]
TINY = ["target.length=4", "examples=1"]
TROUBLE = """
import os
import signal
import sys
import time
from pathlib import Path

import torch

import harness


@harness.register("trouble")
class Trouble(harness.ScorePlanner):
    mode: str = "fine"
    after: int = 0

    def score(self, step):
        with open(f"calls-{self.mode}", "a") as log:
            print(os.getpid(), torch.get_num_threads(), file=log)
        if not Path("cured").exists() and len(Path(f"calls-{self.mode}").read_text().splitlines()) > self.after:
            if self.mode == "raise":
                raise ZeroDivisionError("on purpose")
            if self.mode == "exit":
                sys.exit(7)
            if self.mode == "die":
                os.kill(os.getpid(), signal.SIGKILL)
            if self.mode == "hang":
                time.sleep(120)
        if self.mode == "die" and self.after and not Path("cured").exists():
            time.sleep(0.3)
        return step.prediction.confidence
"""


def write_plugin(source=TROUBLE, name="trouble.py", folder="plugins"):
    Path(folder).mkdir(exist_ok=True)
    (Path(folder) / name).write_text(source)


def start(*arguments, **variables):
    """In its own process group, as a terminal would start it. A variable set to None is removed."""
    environment = {key: value for key, value in (os.environ | variables).items() if value is not None}
    return subprocess.Popen(
        [*COMMAND, *arguments],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        # A shell that runs the tests in the background has them ignore Ctrl-C.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def finish(process):
    output = process.communicate(timeout=240)[0]
    return process.returncode, output


def wait_until(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None, process.communicate()[0]
        assert time.monotonic() < deadline
        time.sleep(0.05)


def store(uri=None, experiment="mdm-harness"):
    return Store(Address.of(TrackingOptions(uri=uri, experiment=experiment)), create=False)


def runs(role="job", **where):
    """Oldest first."""
    return store(**where).find({"harness.role": role})[::-1]


def statuses(**where):
    return sorted((run.info.run_name, run.info.status) for run in runs(**where))


def artifacts(run, path=None, **where):
    return {each.path for each in store(**where).client.list_artifacts(run.info.run_id, path)}


def results(folder="."):
    return [json.loads(file.read_text()) for file in sorted(Path(folder).glob("[om]u*/**/result.json"))]
