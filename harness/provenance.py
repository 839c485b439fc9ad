"""Which software produced a result."""

import importlib.metadata
import json
import platform
import subprocess
from contextlib import suppress
from functools import cache
from pathlib import Path

from harness.common.files import digest

_PACKAGE = Path(__file__).parent
_LIBRARIES = ("mdm-harness", "torch", "numpy", "scipy", "transformers", "hydra-core", "mlflow")


@cache
def source_digest() -> str:
    """Changes with any edit to this package, so that saved work from other code is never reused."""
    return digest(b"".join(file.read_bytes() for file in sorted(_PACKAGE.rglob("*.py"))))


@cache
def versions() -> dict[str, str]:
    found = {"python": platform.python_version(), "source": source_digest()}
    for name in _LIBRARIES:
        with suppress(importlib.metadata.PackageNotFoundError):
            found[name] = importlib.metadata.version(name)
    return found | ({"commit": commit} if (commit := _commit()) else {})


def _commit() -> str | None:
    """Our own commit: of the checkout, or the one that pip installed from."""
    if (_PACKAGE.parent / ".git").exists():
        with suppress(OSError, subprocess.SubprocessError):
            command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
            return subprocess.run(
                command, cwd=_PACKAGE, capture_output=True, text=True, check=True, timeout=5
            ).stdout.strip()
    with suppress(importlib.metadata.PackageNotFoundError):
        origin = json.loads(importlib.metadata.distribution("mdm-harness").read_text("direct_url.json") or "{}")
        return origin.get("vcs_info", {}).get("commit_id")
    return None
