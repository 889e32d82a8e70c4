"""Keeping a second run from a result folder.

The lock is a file that its holder keeps touching. Unlike the system's locks, it works on any file system.
"""

import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import SoftFileLease, Timeout

from metapop.errors import ResultError
from metapop.progress import stage
from metapop.storage.destination import beside, check_destination, write_failure

# A lock that nobody touches for so long is abandoned. A dead process on this host is noticed at once.
_LEASE_SECONDS = 15.0
_TOUCHES_PER_LEASE = 30


@contextmanager
def claiming(folder: Path) -> Iterator[None]:
    """Check a destination, and keep other runs from it. Within a claim on it, this does nothing."""
    path = beside(folder, "lock") if folder.expanduser().resolve().name else folder
    lock = SoftFileLease(
        path,
        lease_duration=_LEASE_SECONDS,
        heartbeat_interval=_LEASE_SECONDS / _TOUCHES_PER_LEASE,
        is_singleton=True,
    )
    if lock.is_locked:
        yield
        return
    try:
        # A run that is swapping the folder could make this check fail, and the lock explains that better.
        if not path.is_file():
            check_destination(folder)
        _acquire(lock)
    except Timeout:
        raise ResultError(
            f"{folder}: another run is writing to it; wait for that, or choose another folder"
        ) from None
    except OSError as error:
        raise ResultError(write_failure(folder, error)) from None
    try:
        check_destination(folder)
        yield
    finally:
        # A lock that cannot be removed expires, and must not hide how the run ended.
        with suppress(OSError):
            lock.release()


def _acquire(lock: SoftFileLease) -> None:
    with suppress(Timeout):
        lock.acquire(timeout=0)
        return
    seen = {_last_touch(lock)}

    def is_alive() -> bool:
        seen.add(_last_touch(lock))
        # A process on this host may only be suspended.
        return len(seen - {None}) > 1 or bool(
            (owner := lock.owner) and owner.hostname == socket.gethostname()
        )

    with stage("waiting for the lock of another run to expire"), suppress(Timeout):
        lock.acquire(timeout=1.1 * _LEASE_SECONDS, cancel_check=is_alive)
        return
    # filelock never takes over a file that is no lease, such as the empty one that a crash can leave.
    if not is_alive():
        Path(lock.lock_file).unlink(missing_ok=True)
    lock.acquire(timeout=0)


def _last_touch(lock: SoftFileLease) -> int | None:
    with suppress(FileNotFoundError):
        return Path(lock.lock_file).lstat().st_mtime_ns
    return None
