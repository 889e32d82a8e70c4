"""Putting a result folder in place: whole or not at all, and without losing it or what was there."""

import re
import secrets
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from glob import escape
from pathlib import Path

from metapop.errors import ResultError, RunError
from metapop.interrupts import interrupts_deferred
from metapop.storage.claim import claiming
from metapop.storage.destination import (
    FolderWarning,
    as_typed,
    beside,
    cause_of,
    check_destination,
    write_failure,
    writing_to,
)
from metapop.storage.earlier import retire
from metapop.storage.run_json import read_record

_TOKEN_BYTES = 4


@contextmanager
def replacing(folder: Path, overwrite: bool) -> Iterator[Path]:
    """Yield an empty draft folder, which takes the place of `folder` if the block ends well."""
    with claiming(folder), writing_to(folder):
        for abandoned in _hidden(folder, "draft"):
            _discard_unfinished(abandoned)
        draft = beside(folder, f"draft-{secrets.token_hex(_TOKEN_BYTES)}")
        try:
            draft.mkdir(parents=True)
            yield draft
            with interrupts_deferred():
                _put_in_place(draft, folder)
                # Also those that a killed process left.
                displaced = _hidden(folder, "earlier") + _hidden(folder, "draft")
                for notice in [_set_aside(hidden, folder, overwrite) for hidden in displaced]:
                    if notice:
                        # Past contextlib and `save`.
                        warnings.warn(notice, FolderWarning, stacklevel=4)
        finally:
            _discard_unfinished(draft)


def _hidden(folder: Path, kind: str) -> list[Path]:
    start = beside(folder, f"{kind}-")
    return sorted(start.parent.glob(escape(start.name) + "[0-9a-f]" * 2 * _TOKEN_BYTES))


def _discard_unfinished(draft: Path) -> None:
    """Delete a draft that lacks its record, which is written last."""
    try:
        read_record(draft)
    except ResultError:
        shutil.rmtree(draft, ignore_errors=True)


def _put_in_place(draft: Path, folder: Path) -> None:
    target = folder.expanduser().resolve()
    earlier = beside(folder, f"earlier-{secrets.token_hex(_TOKEN_BYTES)}")
    try:
        check_destination(folder)
        if target.exists():
            target.rename(earlier)
        draft.rename(target)
    except (OSError, ResultError) as error:
        with suppress(OSError):
            earlier.rename(target)
        lines = [write_failure(folder, error) if isinstance(error, OSError) else str(error)]
        for hidden, kind in ((draft, "new"), (earlier, "earlier")):
            if hidden.exists():
                kept = _revealed(hidden, folder, kind)
                lines.append(f"The {kind} result is kept in {as_typed(kept, folder)}")
        raise RunError("\n".join(lines)) from error


def _set_aside(hidden: Path, folder: Path, overwrite: bool) -> str:
    """Retire a displaced folder, and return what the user must be told."""
    # First, so that no failure leaves the user's files hidden.
    earlier = _revealed(hidden, folder, "earlier")
    shown = as_typed(earlier, folder)
    try:
        retire(earlier, folder.expanduser().resolve(), overwrite)
    except (OSError, ResultError) as error:
        cause = cause_of(error) if isinstance(error, OSError) else error
        return f"Moved what {folder} held to {shown}, and could not sort out your own files ({cause})"
    return f"Moved the earlier result in {folder} to {shown}" if earlier.exists() else ""


def _revealed(hidden: Path, folder: Path, kind: str) -> Path:
    """Move it to NAME.KIND-K, and return where it is. A later one has a higher K, even after deletions."""
    start = f"{folder.expanduser().resolve().name}.{kind}-"
    with suppress(OSError):
        # Some file systems ignore the case.
        names = (
            re.fullmatch(rf"{re.escape(start)}(\d+)", path.name, re.I) for path in hidden.parent.iterdir()
        )
        number = 1 + max((int(name[1]) for name in names if name), default=0)
        # It copies on a file system that cannot rename a folder.
        return Path(shutil.move(hidden, hidden.with_name(f"{start}{number}")))
    return hidden
