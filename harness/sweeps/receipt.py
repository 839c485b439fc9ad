"""job.json and sweep.json: what became of a job, for its sweep and for `mdm-harness upload`."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from harness.common.files import write_atomically
from harness.results.record import RunRecord
from harness.results.result import RESULT_FILE, Result, read_json
from harness.tracking.address import Address

FORMAT = 1
JOB_FILE, SWEEP_FILE = "job.json", "sweep.json"
SHARD_SAVED = "SHARD_SAVED"


@dataclass
class Receipt:
    address: Address
    name: str = ""
    key: str = ""
    """Names a job within its sweep, or a sweep among all, from one attempt to the next."""
    attempt: str = ""
    """Tells one invocation's receipts from older ones in the same folder."""
    number: int = 0
    status: str = "RUNNING"
    cause: str = ""
    run_id: str = ""
    parent: str = ""
    logged: bool = False
    reused: bool = False
    """The run was finished before this invocation."""

    def save(self, file: Path) -> None:
        write_atomically(file, json.dumps({"format": FORMAT, **asdict(self)}, indent=1) + "\n")

    @classmethod
    def load(cls, file: Path) -> "Receipt":
        stored = read_json(file, FORMAT, "job receipt")
        del stored["format"]
        stored["address"] = Address(**stored["address"])
        return cls(**stored)

    def record(self, folder: Path) -> RunRecord:
        finished = self.status == "FINISHED" and (folder / RESULT_FILE).is_file()
        return RunRecord(self.name, Result.load(folder) if finished else None, self.status, self.cause, self.run_id)


def job_receipts(folder: Path, attempt: str | None = None) -> dict[Path, Receipt]:
    """By output folder, in the order of the jobs."""
    found = {file.parent: Receipt.load(file) for file in sorted(folder.rglob(JOB_FILE))}
    kept = (item for item in found.items() if attempt in (None, item[1].attempt))
    return dict(sorted(kept, key=lambda item: item[1].number))
