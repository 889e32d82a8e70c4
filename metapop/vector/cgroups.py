"""The limits on memory that Linux's control groups set for this process, as in a container or a batch job."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
# By controller, of which version 2 names none: the folder of its tree, and the file with a group's limit.
_TREES = {"": ("", "memory.max"), "memory": ("memory", "memory.limit_in_bytes")}


def memory_limits() -> Iterator[int]:
    """Yield them in bytes. Those of all groups above its own hold too."""
    memberships = [line.split(":", 2) for line in _lines("cgroup")]
    groups = {name: group for _, controllers, group in memberships for name in controllers.split(",")}
    # A container mounts its own group as the top of the tree.
    tops = {Path(fields[4]): fields[3] for fields in map(str.split, _lines("mountinfo"))}
    for controller, (tree, file) in _TREES.items():
        group, top = PurePosixPath(groups.get(controller, "/")), tops.get(_CGROUPS / tree, "/")
        inner = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
        for level in (inner, *inner.parents):
            # A group with no limit has no file, or "max" in it.
            with suppress(OSError, ValueError):
                yield int((_CGROUPS / tree / level / file).read_text())


def _lines(name: str) -> list[str]:
    with suppress(OSError):
        return [line for line in (_PROCESS / name).read_text(errors="surrogateescape").split("\n") if line]
    return []
