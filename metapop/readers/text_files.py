"""The one place where a user's file is opened and its text decoded, and the limits on its size."""

import codecs
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
LEGACY_ENCODING = "windows-1252"
MAX_TABLE_BYTES = 10**9
MAX_ROWS = 30_000_000
MAX_MAP_CELLS = 10**8
MISSING_WORDS = frozenset({"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none"})


class Unreadable(Exception):
    """Why a file cannot be read, and the remedy."""


@contextmanager
def unless_damaged(fault: str = "is damaged") -> Iterator[None]:
    """Libraries raise nearly anything on a damaged file."""
    try:
        yield
    except Unreadable:
        raise
    except Exception as error:
        raise Unreadable(f"{fault} ({error}); save it again") from None


def check_rows(count: int) -> None:
    if count > MAX_ROWS:
        raise Unreadable(f"has too many rows; give 1 to {MAX_ROWS:,}")


def check_cells(count: int) -> None:
    if count > MAX_MAP_CELLS:
        raise Unreadable(f"makes over {MAX_MAP_CELLS:,} cells; use a smaller table")


def read_bytes(path: Path, most: int) -> bytes:
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise Unreadable("is not a file; check the path")
        if status.st_size > most:
            raise Unreadable(
                f"is {status.st_size / 1e6:,.0f} MB, and may be {most / 1e6:,.0f}; use a smaller file"
            )
        return path.read_bytes()
    except (OSError, ValueError) as error:
        raise Unreadable(f"cannot be read ({getattr(error, 'strerror', error)}); check the path") from None


def decode(data: bytes) -> tuple[str, str]:
    """The text, with plain line ends, and its encoding."""
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            # Old DOS programs end a file with Ctrl-Z.
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n"), encoding
    raise Unreadable("is not text in UTF-8, UTF-16 or Windows-1252; save the file as UTF-8")


def lines_of(text: str) -> Iterator[str]:
    """With their ends, and without a copy of the whole."""
    start = 0
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        yield text[start:end]
        start = end


def _encodings(data: bytes) -> list[str]:
    if marked := [encoding for mark, encoding in _MARKS.items() if data.startswith(mark)]:
        return marked[:1]
    even, odd = (data[first:400:2].count(0) for first in (0, 1))
    if max(even, odd) > len(data[:400]) / 4:
        return ["utf-16-be" if even > odd else "utf-16-le"]
    return ["utf-8", LEGACY_ENCODING]
