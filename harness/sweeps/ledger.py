"""Where each job of a running sweep keeps its receipt. Users choose the jobs' folders, so those could be anywhere."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

from harness.common.files import write_atomically
from harness.sweeps.outputs import Outputs
from harness.sweeps.receipt import Receipt


@dataclass(frozen=True)
class Ledger:
    folder: Path

    def enter(self, outputs: Outputs) -> None:
        write_atomically(self.folder / f"{outputs.receipt.number}.txt", bytes(outputs.receipt_file))

    def receipts(self) -> dict[Path, Receipt]:
        """By output folder, in the order of the jobs."""
        entries = sorted(self.folder.glob("*.txt"), key=lambda entry: int(entry.stem))
        files = [Path(os.fsdecode(entry.read_bytes())) for entry in entries]
        return {file.parent: Receipt.load(file) for file in files}

    def discard(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
