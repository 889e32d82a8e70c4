"""Replacing a result folder: whole or not at all, and without deleting what metapop did not write."""

import os
import secrets
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from glob import escape
from itertools import chain, count
from pathlib import Path

from filelock import FileLock, Timeout

from metapop.errors import ResultError
from metapop.storage.run_json import RECORD, fingerprints, read_record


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
        parent = next(path for path in target.parents if path.exists())
        if not parent.is_dir() or not os.access(parent, os.W_OK | os.X_OK):
            raise ResultError(
                f"{folder}: cannot be made, since {parent} is not a writable folder; choose another"
            )
    except OSError as error:
        raise ResultError(f"{folder}: {error.strerror}; choose another folder") from None


def beside(folder: Path, suffix: str) -> Path:
    """A hidden name next to a result folder."""
    target = folder.expanduser().resolve()
    return target.with_name(f".{target.name}.{suffix}")


@contextmanager
def claiming(folder: Path) -> Iterator[None]:
    """Check a destination, and keep other runs from it. The system frees the lock of a killed process."""
    path = beside(folder, "lock") if folder.expanduser().resolve().name else folder
    lock = FileLock(path, timeout=0, is_singleton=True)
    # A run that is swapping the folder could make this check fail, and the lock explains that better.
    if not path.is_file():
        check_destination(folder)
    try:
        lock.acquire()
    except Timeout:
        raise ResultError(
            f"{folder}: another run is writing to it; wait for that, or choose another folder"
        ) from None
    except OSError as error:
        raise ResultError(f"{folder}: {error.strerror}; choose another folder") from None
    try:
        check_destination(folder)
        yield
    finally:
        # filelock notices a file that was removed while it waited. Windows refuses, and removes it itself.
        with suppress(OSError):
            if lock.lock_counter == 1:
                path.unlink()
        lock.release()


@contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """An empty draft folder, which takes the place of `folder` if the block ends well."""
    with claiming(folder), _drafting(folder) as draft:
        yield draft


@contextmanager
def _drafting(folder: Path) -> Iterator[Path]:
    target, token = folder.expanduser().resolve(), secrets.token_hex(4)
    any_token, draft = "[0-9a-f]" * len(token), beside(target, f"draft-{token}")
    for abandoned in target.parent.glob(f".{escape(target.name)}.draft-{any_token}"):
        shutil.rmtree(abandoned, ignore_errors=True)
    draft.mkdir(parents=True)
    try:
        yield draft
        check_destination(folder)
        with _interrupts_deferred():
            _swap(draft, target, beside(target, f"earlier-{token}"))
            # Also those that a killed process left between its two renames.
            for earlier in target.parent.glob(f".{escape(target.name)}.earlier-{any_token}"):
                _retire(earlier, target)
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _swap(draft: Path, target: Path, earlier: Path) -> None:
    if not target.exists():
        draft.rename(target)
        return
    target.rename(earlier)
    try:
        draft.rename(target)
    except OSError:
        earlier.rename(target)
        raise


def _retire(earlier: Path, target: Path) -> None:
    """Delete the files that are still as metapop wrote them. Move all others into the new result."""
    if (earlier / RECORD).exists():
        written = read_record(earlier)["files"]
        for name, fingerprint in fingerprints(earlier, only=written).items():
            if fingerprint == written[name]:
                (path := earlier / name).unlink()
                if path.parent != earlier and not any(path.parent.iterdir()):
                    path.parent.rmdir()
        (earlier / RECORD).unlink()
    _merge(earlier, target)


def _merge(source: Path, target: Path) -> None:
    for path in list(source.iterdir()):
        place = target / path.name
        if path.is_dir() and place.is_dir() and not (path.is_symlink() or place.is_symlink()):
            _merge(path, place)
        else:
            path.rename(free_name(place))
    source.rmdir()


def free_name(path: Path) -> Path:
    """`path`, or if that is taken, a name beside it that marks a file as kept."""
    kept = (path.with_name(f"{path.stem}.kept-{k}{path.suffix}") for k in count(1))
    return next(place for place in chain([path], kept) if not os.path.lexists(place))


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    received: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, _: received.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if received:
            signal.raise_signal(received[0])
