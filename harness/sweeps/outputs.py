"""An output folder, which may also hold the user's own files. Those are never overwritten or logged."""

from pathlib import Path, PurePosixPath

from harness.common.errors import HarnessError
from harness.common.files import digest, file_digest, write_atomically
from harness.results.result import PER_SAMPLE_FILE, RESULT_FILE, Result
from harness.sweeps.receipt import ASIDE, JOB_FILE, Receipt

_BEING_WRITTEN = ""


class Outputs:
    """The receipt lists what this run wrote, and the digests of what any run wrote here: only those are ours."""

    def __init__(self, folder: Path, receipt: Receipt, receipt_name: str = JOB_FILE) -> None:
        self.folder, self.receipt = folder, receipt
        self.beside_result: dict[str, str] = {}
        """Files that wait for the result, so that refused input leaves an earlier run's folder as it was."""
        self.receipt_file = folder / receipt_name
        while self.receipt_file.exists() and not (earlier := Receipt.found(self.receipt_file)):
            self.receipt_file = self.receipt_file.with_name(ASIDE + self.receipt_file.name)
        if self.receipt_file.exists() and earlier:
            receipt.owned = earlier.owned | receipt.owned

    def check(self) -> None:
        """Scripts read result.json by its name, so it cannot be written aside as the other files are."""
        result, arrays = self.folder / RESULT_FILE, self.folder / PER_SAMPLE_FILE
        if Result.is_one(result):
            return
        for file in (result, arrays):
            if file.exists() and not self._is_ours(file.name):
                raise HarnessError(f"{file} is not one of our results, and is kept. Choose another output folder.")

    def claim(self, name: str) -> Path:
        """Where to write the file `name`: under that name if it is free, and otherwise beside it."""
        place = self.receipt.files.get(name) or name
        while not self._is_free(place):
            place = ASIDE + place
        self.receipt.files[name], self.receipt.owned[place] = place, _BEING_WRITTEN
        (self.folder / place).parent.mkdir(parents=True, exist_ok=True)
        return self.folder / place

    def write(self, name: str, content: str | bytes) -> Path:
        file = self.claim(name)
        write_atomically(file, content)
        self.receipt.owned[self.receipt.files[name]] = digest(content.encode() if isinstance(content, str) else content)
        return file

    def save_result(self, result: Result) -> None:
        result.save(self.folder)
        for name in (RESULT_FILE, PER_SAMPLE_FILE):
            if (self.folder / name).exists():
                self.receipt.files[name], self.receipt.owned[name] = name, _BEING_WRITTEN
        self.save()
        self.flush()

    def flush(self) -> None:
        while self.beside_result:
            self.write(*self.beside_result.popitem())

    def written(self) -> dict[str, Path]:
        """This run's files, by the names that they are logged under."""
        files = {name: self.folder / place for name, place in self.receipt.files.items()}
        return {name: file for name, file in files.items() if file.is_file()}

    def save(self) -> None:
        """Write the receipt."""
        owned = self.receipt.owned
        for place in owned if self.receipt.status != "RUNNING" else ():
            if owned[place] == _BEING_WRITTEN and (self.folder / place).is_file():
                owned[place] = file_digest(self.folder / place)
        self.receipt.save(self.receipt_file)

    def _is_free(self, place: str) -> bool:
        top, *rest = PurePosixPath(place).parts
        if rest and top == "plugins" and self.folder.resolve() == Path.cwd():
            return False  # Copies there would be loaded as plugins.
        ours = any(each.startswith(f"{top}/") for each in self.receipt.owned)
        if rest and (self.folder / top).exists() and not (ours and (self.folder / top).is_dir()):
            return False
        file = self.folder / place
        return not (file.exists() or file.is_symlink()) or self._is_ours(place)

    def _is_ours(self, place: str) -> bool:
        """A file that the user has edited since is theirs."""
        file = self.folder / place
        return file.is_file() and self.receipt.owned.get(place) in (_BEING_WRITTEN, file_digest(file))
