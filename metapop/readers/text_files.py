"""The one place where a user's file is opened and its text decoded, and the limits on its size."""

import io
import math
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from charset_normalizer import from_bytes

_ENCODINGS = ["utf_8", "utf_16", "utf_32", "cp1252"]
MAX_TABLE_BYTES = 10**9
MAX_ROWS = 30_000_000
MAX_MAP_CELLS = 10**8
MISSING_WORDS = frozenset({"", "na", "n/a", "#n/a", "nan", "-nan", "null", "none"})


class Unreadable(Exception):
    """Why a file cannot be read, and the remedy."""


@contextmanager
def unless_damaged(fault: str = "is damaged") -> Iterator[None]:
    """Report any error within as damage, since libraries raise nearly anything on a damaged file."""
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


def decode(data: bytes) -> tuple[str, bool]:
    """Return the text with plain line ends, and whether it was Windows-1252."""
    matches = from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    # Not the library's `best`, which takes the π or √ of a short UTF-8 file for letters of Windows-1252.
    found = min(matches, key=lambda match: match.encoding == "cp1252", default=None)
    if found is None or "\0" in str(found):
        raise Unreadable("is not text in UTF-8, UTF-16 or Windows-1252; save the file as UTF-8")
    # Old DOS programs end a file with Ctrl-Z.
    text = str(found).strip("\ufeff\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return text, found.encoding == "cp1252"


def lines_of(text: bytes) -> Iterator[str]:
    """Iterate over lines. `text` is UTF-8, since StringIO would take four bytes a character."""
    return io.TextIOWrapper(io.BytesIO(text), "utf-8")
