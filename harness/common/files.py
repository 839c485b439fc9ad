"""Writing files whole, and naming them by their contents."""

import hashlib
import json
import os
import uuid
from functools import lru_cache
from pathlib import Path
from typing import Any

from harness.common.errors import HarnessError


def existing_file(path: str | Path, option: str) -> Path:
    """The file that `option` names, or an error that says where it was looked for."""
    file = Path(path).expanduser()
    if not file.is_file():
        problem = "is a folder, not a file" if file.is_dir() else "does not exist"
        raise HarnessError(f"{option}: the file {path} {problem} (looked for {file.resolve()}).")
    return file


def write_atomically(path: Path, content: str | bytes) -> None:
    """Readers see the old file or the whole new one, whenever this process is killed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def digest(value: Any) -> str:
    """A short name for bytes, or for anything that JSON can hold."""
    content = value if isinstance(value, bytes) else json.dumps(value, sort_keys=True).encode()
    return hashlib.sha256(content).hexdigest()[:20]


def file_digest(path: Path) -> str:
    """A short name for the contents of a file, or of the files in a folder, hidden ones aside."""
    if path.is_dir():
        files = [file for file in path.iterdir() if file.is_file() and not file.name.startswith(".")]
        return digest({file.name: file_digest(file) for file in files})
    status = path.stat()
    return _hash_file(path.resolve(), status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@lru_cache(maxsize=256)
def _hash_file(path: Path, *stamp: int) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()[:20]


def check_format(found: object, supported: int, path: str | Path, what: str) -> None:
    """Refuse a stored file that this release cannot read. `supported` is the latest format; all before it are read."""
    if isinstance(found, int) and found > supported:
        raise HarnessError(f"{path} is a {what} of format {found}; upgrade mdm-harness to read it.")
    if found not in range(1, supported + 1):
        raise HarnessError(f"{path} is not a {what} written by mdm-harness: it has no known format number.")
