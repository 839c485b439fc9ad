"""Bytes -> text: the one place that knows of gzip, encodings and line ends."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

from harness.common.errors import HarnessError

NPY_MAGIC = b"\x93NUMPY"
PARQUET_MAGIC = b"PAR1\x15"
# In characters. No model takes such a record, and holding it would make memory follow the file.
LONGEST_RECORD = 1 << 22

_EXPORT = "Save the sequences as CSV, JSON Lines, Parquet or plain text."
_WORKBOOK = "For an Excel workbook, set target.format=excel."
_UNPACK = "Unpack it first; only gzip of a single text file is read directly."
_FOREIGN = (
    (rb"PK\x03\x04", f"is a zip archive, such as a .npz or a .pt file. {_EXPORT} {_WORKBOOK}"),
    (rb"\xd0\xcf\x11\xe0", f"is an old Office file. {_EXPORT} {_WORKBOOK}"),
    (rb"%PDF-", f"is a PDF file. {_EXPORT}"),
    (rb"\{\\rtf", f"is a rich text file. {_EXPORT}"),
    (PARQUET_MAGIC, "is a Parquet file, not text. Give it as target.data, not gzipped, with target.format=parquet."),
    (rb"ARROW1\0", f"is an Arrow file. {_EXPORT}"),
    (rb"\x89HDF", f"is an HDF5 file. {_EXPORT}"),
    (rb"\x80[\x02-\x05]", f"is a pickle, which is never loaded. {_EXPORT}"),
    (
        rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|\x1f\x8b",
        f"is compressed by bzip2, xz, zstd, or twice. {_UNPACK}",
    ),
    (rb"(?s).{257}ustar[\0 ]", f"is a tar archive. {_UNPACK}"),
    (NPY_MAGIC, "is a NumPy array, not text. Give it as target.data, not gzipped, with target.format=npy."),
    (rb"version https://git-lfs", "is a Git LFS pointer, not the data. Run `git lfs pull`."),
)
# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_UNDECODED = re.compile("[\ud800-\udfff]")
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19]")


@dataclass(frozen=True)
class TextFile:
    """A text file that can be read any number of times, with every line end as "\\n".

    Bytes that can't be decoded are passed on as surrogates: they do no harm in a column that is not
    read. Whoever uses a piece of text calls `require_decoded` on it.
    """

    path: Path
    encoding: str | None = None
    remedy: str = "Set target.encoding to the file's code page (cp1252 for Western Windows), or save it as UTF-8."

    def lines(self) -> Iterator[tuple[int, str]]:
        """(number from 1, text without its line end) for every line."""
        with self._open() as stream:
            number = 0
            while line := stream.readline(LONGEST_RECORD + 1):
                number += 1
                if len(line) > LONGEST_RECORD:
                    raise LineTooLong(
                        f"{self.path}, line {number}: over {LONGEST_RECORD:,} characters is too long for "
                        "one record. For running text, set target.format=text and target.length."
                    )
                yield number, self._cleaned(line, number).removesuffix("\n")

    def chunks(self, size: int) -> Iterator[str]:
        """The whole text, about `size` characters at a time, however long its lines are."""
        with self._open() as stream:
            line = 1
            while chunk := stream.read(size):
                yield self._cleaned(chunk, line)
                line += chunk.count("\n")

    def require_decoded(self, text: str, line: int) -> None:
        """Refuse text, starting on `line`, that holds bytes whose meaning depends on a code page."""
        if not text.isascii() and (found := _UNDECODED.search(text)):
            line += text.count("\n", 0, found.start())
            raise HarnessError(
                f"{self.path}, line {line}: the byte 0x{ord(found.group()) & 0xFF:02X} is not valid "
                f"{self.encoding or 'UTF-8'} text. {self.remedy}"
            )

    def _cleaned(self, text: str, line: int) -> str:
        if "\0" in text:
            line += text.count("\n", 0, text.index("\0"))
            raise HarnessError(f"{self.path}, line {line}: a NUL byte; the file is binary or damaged. {_EXPORT}")
        # Joined files have byte-order marks inside, and DOS tools end a file with Ctrl-Z.
        return text.replace("\ufeff", "").replace("\x1a", "")

    @contextmanager
    def _open(self) -> Iterator[TextIO]:
        try:
            with ExitStack() as stack:
                raw: Any = stack.enter_context(self.path.open("rb"))
                if raw.peek(2).startswith(b"\x1f\x8b"):
                    raw = stack.enter_context(gzip.GzipFile(fileobj=raw))
                encoding = self._encoding(raw.read(4096))
                raw.seek(0)
                yield stack.enter_context(io.TextIOWrapper(raw, encoding, errors="surrogateescape"))
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise HarnessError(
                f"{self.path} is a truncated or damaged gzip file ({error}). Copy or download it again."
            ) from None
        except UnicodeError as error:
            raise HarnessError(f"{self.path} is cut short or is in another encoding ({error}). {self.remedy}") from None
        except OSError as error:
            raise HarnessError(f"{self.path} can't be read: {error.strerror or error}.") from None

    def _encoding(self, head: bytes) -> str:
        for magic, problem in _FOREIGN:
            if re.match(magic, head):
                raise HarnessError(f"{self.path} {problem}")
        for mark, name in _MARKS:
            if head.startswith(mark):
                return name
        # UTF-16 with no mark: in Latin text every other byte is zero. So it is in raw 16-bit token
        # ids, but those are full of control codes.
        for high, low, name in ((head[1::2], head[::2], "utf-16-le"), (head[::2], head[1::2], "utf-16-be")):
            if high.count(0) > 0.7 * len(high) and len(_CONTROL.findall(low)) <= 0.02 * len(low):
                return name
        if self.encoding is None and len(_CONTROL.findall(head)) > 0.02 * len(head):
            raise HarnessError(f"{self.path} is a binary file, not text. {_EXPORT} Token ids go in a .npy file.")
        return self.encoding or "utf-8"


class LineTooLong(HarnessError):
    """A line that can only be running text."""
