"""What the user says about a data file."""

from dataclasses import dataclass

from harness.common.errors import HarnessError, suggest

FORMATS = ("auto", "lines", "text", "fasta", "csv", "tsv", "jsonl", "npy")


@dataclass(frozen=True)
class Source:
    """A data file and how to read it. `path` is `target.data`; the other fields keep their names."""

    path: str
    column: str | None = None
    prompt_column: str | None = None
    length: int | None = None
    format: str = "auto"
    encoding: str | None = None

    def __post_init__(self) -> None:
        if self.format not in FORMATS:
            raise HarnessError(f"Unknown target.format {self.format!r}. {suggest(self.format, FORMATS)}")
        if self.length is not None and self.length < 1:
            raise HarnessError(f"target.length must be at least 1, not {self.length}.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except (LookupError, UnicodeError):
                raise HarnessError(
                    f"Unknown target.encoding {self.encoding!r}. Use a name such as utf-8, cp1252 or utf-16."
                ) from None
