"""Finding a transformers checkpoint, and reading its files."""

import importlib.util
import json
import os
from codecs import BOM_UTF8, BOM_UTF16_BE, BOM_UTF16_LE
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from harness.common.errors import HarnessError, missing_extra, suggest
from harness.common.files import file_digest

ADAPTER_CONFIG = "adapter_config.json"


def library() -> Any:
    os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
    try:
        import transformers
    except ImportError:
        raise missing_extra("transformers, which target=pretrained needs,", "models") from None
    transformers.utils.logging.set_verbosity_error()
    transformers.utils.logging.disable_progress_bar()
    return transformers


def locate(name: str) -> str:
    """`package:NAME/PATH` is a path inside an installed package, which is not imported."""
    if not name.startswith("package:"):
        return os.path.expanduser(name)
    package, _, inside = name.removeprefix("package:").partition("/")
    spec = importlib.util.find_spec(package)
    path = Path(spec.origin).parent / inside if spec and spec.origin else None
    if path is None or not path.exists():
        if package == "antiberty":
            raise missing_extra("antiberty 0.1.3, the release that ships the weights,", "antiberty")
        raise HarnessError(f"{name} was not found. Install the package: pip install {package}")
    return str(path)


def folder_or_hub_id(name: str, option: str) -> str:
    path = locate(name)
    if not Path(path).is_dir() and (path.count("/") > 1 or path[:1] in "./" or Path(path).exists()):
        raise HarnessError(f"{option}: {name} is neither a checkpoint folder nor a hub id.")
    return path


def one_line(error: BaseException) -> str:
    return " ".join(str(error).split())[:400]


@dataclass(frozen=True)
class Origin:
    """Where a checkpoint is: a folder or a hub id."""

    name: str
    revision: str | None
    trust_remote_code: bool
    contents: str = ""
    """Keeps a cached model from outliving a change to its files."""

    @classmethod
    def of(cls, name: str, revision: str | None = None, trust_remote_code: bool = False) -> "Origin":
        """With a digest of a folder's files, or the commit that a hub revision points to today."""
        if Path(name).is_dir():
            return cls(name, revision, trust_remote_code, file_digest(Path(name)))
        cause = ""
        for file in ("config.json", ADAPTER_CONFIG, "tokenizer_config.json"):
            try:
                commit = Path(library().utils.cached_file(name, file, revision=revision)).parent.name
                return cls(name, revision, trust_remote_code, commit)
            except Exception as error:  # The hub raises many types.
                cause = cause or one_line(error)
        raise HarnessError(f"{name} is not a folder, and could not be had from the hub: {cause}")

    def file(self, name: str) -> Path | None:
        """One of its files, fetched if need be; None if it has no such file."""
        if Path(self.name).is_dir():
            return path if (path := Path(self.name, name)).is_file() else None
        try:
            return Path(library().utils.cached_file(self.name, name, revision=self.revision))
        except OSError:
            return None

    def json(self, name: str) -> dict[str, Any]:
        """Empty if it has no such file."""
        if (path := self.file(name)) is None:
            return {}
        if (raw := path.read_bytes()).startswith((BOM_UTF8, BOM_UTF16_LE, BOM_UTF16_BE)):
            raise HarnessError(
                f"{path} starts with a byte-order mark, which transformers refuses. Save it as plain UTF-8."
            )
        try:
            values = json.loads(raw)
        except ValueError as error:
            raise HarnessError(f"{path} is not valid JSON: {error}") from None
        if not isinstance(values, dict):
            raise HarnessError(f"{path} must hold a JSON object.")
        return values

    def fetch(self, auto_class: str, **arguments: Any) -> Any:
        transformers = library()
        loader: Any = getattr(transformers, auto_class, None)
        if not hasattr(loader, "from_pretrained"):
            names = [name for name in dir(transformers) if name.startswith("AutoModel")]
            raise HarnessError(
                f"Unknown target.auto_class '{auto_class}'. {suggest(auto_class, names).split('Choices')[0]}"
            )
        return self.load(loader, **arguments)

    def load(self, loader: Any, **arguments: Any) -> Any:
        try:
            return loader.from_pretrained(
                self.name, revision=self.revision, trust_remote_code=self.trust_remote_code, **arguments
            )
        except Exception as error:  # transformers and the hub raise many types, all about the user's checkpoint.
            raise HarnessError(self._explain(error, loader.__name__)) from None

    def release_hint(self) -> str:
        """What to add when the checkpoint's own code fails."""
        config = self.json("config.json") if self.trust_remote_code else {}
        if "auto_map" not in config:
            return ""
        asked = config.get("transformers_version")
        written_for = f"transformers {asked}" if asked else "a transformers release that its config.json does not name"
        return f" Its code was written for {written_for}, and {library().__version__} is installed."

    def _explain(self, error: Exception, loader: str) -> str:
        cause = str(error)
        if "trust_remote_code" in cause and not self.trust_remote_code:
            return f"{self.name} ships its own code. Read it, then allow it with target.trust_remote_code=true."
        if "weights_only" in cause or type(error).__name__ == "UnpicklingError":
            return f"{self.name} holds a pickle with more than tensors, which is never run. Convert it to safetensors."
        if "out of memory" in cause:
            return (
                f"{self.name} does not fit in the device's memory. Try target.dtype=bfloat16, "
                f"target.device_map=auto or target.quantization=4bit."
            )
        hint = " If it has no tokenizer, set target.tokenizer or target.vocab." if "Token" in loader else ""
        cause = f"KeyError {cause}" if isinstance(error, KeyError) else one_line(error).rstrip(".")
        return f"Could not load {self.name} with {loader}: {cause}.{hint}{self.release_hint()}"
