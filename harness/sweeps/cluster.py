"""The jobs that the submitit launcher has submitted. It drops them at the first failure, while they run on."""

import os
import re
import signal
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil
from omegaconf import DictConfig

from harness.sweeps.hydra_internals import resolved

_SUBMITTED = "_submitted.pkl"


class Submissions:
    """Those made from now on, known by the file that submitit keeps for each. Other launchers have none."""

    def __init__(self, config: DictConfig) -> None:
        launcher = config.hydra.launcher
        self.folder = str(resolved(config, "hydra.launcher.submitit_folder")) if "submitit_folder" in launcher else ""
        self.is_local = launcher._target_.endswith(".LocalLauncher")
        self._earlier = self._ids()

    def wait(self) -> None:
        for job_id in self._ids() - self._earlier:
            if not self.is_local:
                self._slurm_job(job_id).wait()
            elif process := _child(job_id):
                with suppress(psutil.NoSuchProcess):
                    process.wait()

    def cancel(self) -> None:
        for job_id in self._ids() - self._earlier:
            if not self.is_local:
                self._slurm_job(job_id).cancel(check=False)
            elif process := _child(job_id):
                with suppress(psutil.NoSuchProcess):
                    process.send_signal(signal.SIGINT)

    def _ids(self) -> set[str]:
        if not self.folder:
            return set()
        parts = Path(self.folder).parts
        fixed = next((place for place, part in enumerate(parts) if re.search("%[jtAa]", part)), len(parts))
        files = Path(*parts[:fixed]).glob("*/" * (len(parts) - fixed) + f"*{_SUBMITTED}")
        return {file.name.removesuffix(_SUBMITTED) for file in files}

    def _slurm_job(self, job_id: str) -> Any:
        import submitit

        return submitit.SlurmJob(self.folder, job_id)


def _child(job_id: str) -> psutil.Process | None:
    """A local job's id is that of its process, which another process may have by now."""
    with suppress(psutil.NoSuchProcess, ValueError):
        if (process := psutil.Process(int(job_id))).ppid() == os.getpid():
            return process
    return None
