"""What the user says about a data file."""

import re
from dataclasses import dataclass
from typing import Literal, get_args

from harness.common.errors import HarnessError, suggest

Format = Literal["auto", "lines", "text", "fasta", "csv", "tsv", "jsonl", "npy", "parquet", "excel"]
FORMATS = get_args(Format)


@dataclass(frozen=True)
class Source:
    """A data file and how to read it. `path` is `target.data`; the other fields keep their names."""

    path: str
    column: str | None = None
    prompt_column: str | None = None
    length: int | None = None
    format: str = "auto"
    encoding: str | None = None
    sheet: str | None = None
    prompt_template: str | None = None
    gen_length: int | None = None
    chat: bool = False
    template_column: str | None = None
    infill: str | None = None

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
        for rivals in (
            ("prompt_column", "prompt_template"),
            ("gen_length", "template_column", "infill"),
            ("gen_length", "length"),
        ):
            if len(both := [f"target.{name}" for name in rivals if getattr(self, name) is not None]) > 1:
                raise HarnessError(f"{both[0]} and {both[1]} exclude each other. Set only one.")
        try:
            re.compile(self.infill or "")
        except re.error as error:
            raise HarnessError(f"target.infill is not a regular expression: {error}.") from None

    @property
    def named_columns(self) -> dict[str, str]:
        """Option -> the column that it names."""
        options = ("column", "prompt_column", "template_column")
        return {f"target.{name}": getattr(self, name) for name in options if getattr(self, name) is not None}

    @property
    def header_name(self) -> str | None:
        """A name by which a table's header can be told."""
        return next(iter([*self.named_columns.values(), *template_fields(self.prompt_template or "")]), None)

    @property
    def has_prompt(self) -> bool:
        return self.prompt_column is not None or self.prompt_template is not None

    @property
    def records_are_prompts(self) -> bool:
        """With positions to generate and no column named, what the file holds is the prompts."""
        return self.gen_length is not None and not self.has_prompt and self.column is None


# Braces around anything but a name, as in \boxed{}, are text.
TEMPLATE_PART = re.compile(r"\{\{|\}\}|\\\\n|\\n|\{(\w[\w. -]*)\}")


def template_fields(template: str) -> list[str]:
    return list(dict.fromkeys(filter(None, TEMPLATE_PART.findall(template))))
