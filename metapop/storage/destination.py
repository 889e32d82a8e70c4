"""Where a result folder may go, and the words for why it could not be written."""

import errno
import os
import stat
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from metapop.errors import MetapopWarning, ResultError, RunError
from metapop.storage.run_json import RECORD, read_record

_REMEDIES = {
    errno.ENOSPC: "free some space",
    errno.EDQUOT: "free some of your quota",
    errno.EFBIG: "raise the limit on a file's size, or record less",
    errno.EACCES: "get permission to write there, or choose another folder",
    errno.EPERM: "get permission to write there, or choose another folder",
    errno.EBUSY: "close the programs that use it, or choose another folder",
    errno.EMFILE: "close some files, or raise the limit on open ones",
    errno.ENAMETOOLONG: "choose a shorter name",
}


class WriteError(RunError, OSError):
    """The system refused to write something."""


class FolderWarning(MetapopWarning):
    """Where earlier work is kept, now that a new result has its folder."""


def cause_of(error: OSError) -> str:
    """Return the system's words for an error, which some libraries bury in their own."""
    cause = os.strerror(error.errno) if error.errno and error.errno > 0 else str(error)
    return f"{cause}: {error.filename}" if error.filename else cause


def write_failure(folder: Path, error: OSError) -> str:
    remedy = _REMEDIES.get(error.errno or 0, "choose another folder")
    return f"{folder}: could not be written ({cause_of(error)}); {remedy}"


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """An OSError that is raised within becomes a WriteError about this folder."""
    try:
        yield
    except WriteError:
        raise
    except OSError as error:
        raise WriteError(write_failure(folder, error)) from error


def beside(folder: Path, suffix: str) -> Path:
    """Return a hidden name next to a result folder."""
    target = folder.expanduser().resolve()
    return target.with_name(f".{target.name}.{suffix}")


def as_typed(sibling: Path, folder: Path) -> Path:
    """Spell a path next to a result folder as the user spelt that folder."""
    return folder.parent / sibling.name if folder.parent.expanduser().resolve() == sibling.parent else sibling


def check_destination(folder: Path) -> None:
    """Refuse, before any work is done, a place where a result cannot or must not go."""
    target = folder.expanduser().resolve()
    try:
        if target.exists() and not target.is_dir():
            raise ResultError(f"{folder}: is a file; choose a folder")
        if target.is_dir() and any(target.iterdir()):
            if not (target / RECORD).exists():
                raise ResultError(f"{folder}: holds files and no result; choose a new or empty folder")
            read_record(target)
        if Path.cwd().is_relative_to(target) or os.path.ismount(target):
            raise ResultError(f"{folder}: is in use, and cannot be replaced whole; choose a folder inside it")
        check_writable(_folders_in(folder.expanduser()))
        parent = next(path for path in target.parents if path.exists())
        if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
            raise ResultError(
                f"{folder}: cannot be made, since {parent} is not a writable folder; choose another"
            )
    except OSError as error:
        raise ResultError(write_failure(folder, error)) from None


def _folders_in(folder: Path) -> Iterator[Path]:
    """Yield the folder and all within it. A link is moved as it is, so its target does not matter."""
    yield folder
    for parent, names, _ in os.walk(folder):
        yield from (path for name in names if not (path := Path(parent, name)).is_symlink())


def check_writable(folders: Iterable[Path]) -> None:
    """Refuse any folder that exists and is read-only. The mode is the owner's wish, so it binds root too."""
    for folder in filter(Path.is_dir, folders):
        if not folder.stat().st_mode & stat.S_IWUSR or not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
            raise ResultError(f"{folder}: is read-only; make it writable, or choose another result folder")
