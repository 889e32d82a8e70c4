"""The folder of compiled code: the names of its entries, and keeping it small.

An entry is an empty Python file, its anchor, and the files in which numba caches a function from there.
"""

import os
import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from hashlib import blake2b
from pathlib import Path

from filelock import FileLock, Timeout
from numba import config

from metapop.provenance import source_key
from metapop.vector.cache_folder import cache_folder, source_mark
from metapop.vector.numba_internals import UserProvidedCacheLocator, cpu_target

MOST_BYTES = 100_000_000
# In seconds. The other process may have been suspended.
_LONGEST_WAIT = 30
_BYTES_PER_BLOCK = 4096
# The folder may be one of the user's, so only what is named just so is ever deleted.
_ANCHOR = re.compile(r"(\w+_[0-9a-f]{16})\.py")
_COMPILED = re.compile(r"(\w+_[0-9a-f]{16})\.\1-[0-9]+\.py\w+\.(nbi|[0-9]+\.nbc)(\.tmp\.\w+)?")


@cache
def _target_key() -> str:
    """Name the source and the processor. Machines that share a home folder must not share an entry.

    numba tells processors apart within one, but two that compile at once can swap their code.
    """
    processor = cpu_target.target_context.codegen().magic_tuple()
    target = repr((source_key(), processor, sys.version_info[:2]))
    return blake2b(target.encode(), digest_size=6).hexdigest() + source_mark()


class Entry:
    def __init__(self, name: str) -> None:
        self.stem = f"{name}_{_target_key()}"
        self._folder = cache_folder()
        self.anchor = self._folder / f"{self.stem}.py"
        self._compiled = self._folder / "__pycache__"
        if config.CACHE_DIR:
            place = UserProvidedCacheLocator.get_suitable_cache_subpath(str(self.anchor))
            self._compiled = Path(config.CACHE_DIR, place)

    def _files(self) -> list[Path]:
        return list(self._compiled.glob(f"{self.stem}.*"))

    def use(self) -> bool:
        """Return whether there is code to load. It then counts as new."""
        files: list[Path] = []
        with suppress(OSError):
            for path in (files := self._files()):
                os.utime(path)
        return bool(files)

    @contextmanager
    def claimed(self, waits: bool) -> Iterator[bool]:
        """Yield whether to go ahead: no other process is compiling it, or this one has waited for that."""
        # A soft lock would outlive a job that was killed on another host.
        lock, may_go_ahead = FileLock(self.anchor.with_suffix(".lock"), fallback_to_soft=False), True
        try:
            lock.acquire(timeout=_LONGEST_WAIT * waits, poll_interval=0.01)
        except Timeout:
            may_go_ahead = waits
        except (OSError, NotImplementedError):
            # Without a lock, both just do the same work.
            _delete([Path(lock.lock_file)])
        try:
            yield may_go_ahead
        finally:
            if lock.is_locked:
                _delete([Path(lock.lock_file)])
                lock.release()

    def make_anchor(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        # Not touched again: to some versions of numba, a new time means new source.
        if not self.anchor.exists():
            self.anchor.open("a").close()

    def discard(self) -> None:
        _delete(self._files())

    def prune_others(self) -> None:
        """Delete those that were used longest ago, until the folder is small enough."""
        entries: dict[str, dict[Path, os.stat_result]] = defaultdict(dict)
        for folder, pattern in ((self._folder, _ANCHOR), (self._compiled, _COMPILED)):
            with suppress(OSError):
                for path in folder.iterdir():
                    # Another process may be pruning too.
                    with suppress(OSError):
                        if (match := pattern.fullmatch(path.name)) and (
                            not (status := path.stat()).st_size or pattern is _COMPILED
                        ):
                            entries[match.group(1)][path] = status
        total = 0
        for stem in sorted(entries, key=lambda stem: -max(s.st_mtime for s in entries[stem].values())):
            total += sum(status.st_size + _BYTES_PER_BLOCK for status in entries[stem].values())
            if total > MOST_BYTES and stem != self.stem:
                _delete(list(entries[stem]))


def _delete(paths: list[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()
