"""job.json and sweep.json: what became of a job, for its sweep and for `mdm-harness upload`."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from harness.common.files import file_digest, write_atomically
from harness.results.record import RunRecord
from harness.results.result import PER_SAMPLE_FILE, RESULT_FILE, Result, read_json
from harness.tracking.address import Address

FORMAT = 2
JOB_FILE, SWEEP_FILE = "job.json", "sweep.json"
CONFIG_FILE = "config.yaml"
SHARD_SAVED = "SHARD_SAVED"
ASIDE = "mdm-harness."
"""Goes before the name of a file of ours, if the user has one of that name."""
_FILES_OF_FORMAT_1 = (
    RESULT_FILE, PER_SAMPLE_FILE, CONFIG_FILE, "schedule.json", "samples.txt", "samples.jsonl", "reproduce.json",
    "model.safetensors", "vocab.json", "figures/overview.png",
)  # fmt: skip
_REPORT_OF_FORMAT_1 = (
    "report.html", "runs.csv", "ranking.csv", "differences.csv", "ranking.md", "ranking.tex", "ranking.json",
)  # fmt: skip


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
    files: dict[str, str] = field(default_factory=dict)
    """What this run wrote: the name to log it under, and its path within the folder."""
    owned: dict[str, str] = field(default_factory=dict)
    """The digest of each file that this run or an earlier one wrote in the folder."""
    folder: str = ""
    """Where the receipt was written, so that a store that has moved along with it can be found."""
    jobs: list[str] = field(default_factory=list)
    """The folders of a sweep's jobs, from its own."""
    view: dict[str, str | None] = field(default_factory=dict)
    """A sweep's `rank_by` and `cost`."""

    def save(self, file: Path) -> None:
        self.folder = str(file.parent.resolve())
        write_atomically(file, json.dumps({"format": FORMAT, **asdict(self)}, indent=1) + "\n")

    @classmethod
    def load(cls, file: Path) -> "Receipt":
        stored = read_json(file, FORMAT, "job receipt")
        version = stored.pop("format")
        stored["address"] = Address(**stored["address"])
        receipt = cls(**stored)
        if version == 1:
            receipt._list_files(file)
        receipt.address = receipt.address.after_move(receipt.folder, file.parent.resolve())
        return receipt

    @classmethod
    def found(cls, file: Path) -> "Receipt | None":
        """None if the file is someone else's."""
        try:
            ours = {"format", "address", "status", "run_id"} <= json.loads(file.read_bytes()).keys()
        except (OSError, ValueError, AttributeError):
            return None
        return cls.load(file) if ours else None

    def record(self, folder: Path) -> RunRecord:
        finished = self.status == "FINISHED" and RESULT_FILE in self.files and (folder / RESULT_FILE).is_file()
        return RunRecord(self.name, Result.load(folder) if finished else None, self.status, self.cause, self.run_id)

    def _list_files(self, file: Path) -> None:
        """Format 1 has no list, and wrote under fixed names."""
        folder = file.parent
        names = [f"report/{name}" for name in _REPORT_OF_FORMAT_1]
        if file.name != SWEEP_FILE:
            copies = folder.glob("plugins/*.py") if folder.resolve() != Path.cwd() else ()
            names = [*_FILES_OF_FORMAT_1, *(f"plugins/{copy.name}" for copy in copies)]
        self.files = {name: name for name in names if (folder / name).is_file()}
        self.owned = {name: file_digest(folder / name) for name in self.files}


def receipts(folder: Path, name: str) -> dict[Path, Receipt]:
    """Our receipts at any depth, by their folders."""
    files = (file for file in sorted(folder.rglob(f"*{name}")) if file.name.replace(ASIDE, "") == name)
    return {file.parent: receipt for file in files if (receipt := Receipt.found(file))}


def job_receipts(folder: Path, attempt: str | None = None) -> dict[Path, Receipt]:
    """By output folder, in the order of the jobs."""
    kept = (item for item in receipts(folder, JOB_FILE).items() if attempt in (None, item[1].attempt))
    return dict(sorted(kept, key=lambda item: item[1].number))
