"""Adding files to a folder that exists, without losing any that metapop did not write."""

import json
import os
import secrets
from collections.abc import Mapping
from itertools import chain, count
from pathlib import Path

from metapop.storage.run_json import RECORD, fingerprints, read_record


def add_files(folder: Path, files: Mapping[str, bytes]) -> None:
    """Add the files. A result folder enters them in its record, so that a later run replaces them too."""
    record = read_record(folder) if (folder / RECORD).exists() else None
    written = record["files"] if record else {}
    present = fingerprints(folder, only=files)
    for name, data in files.items():
        path = folder / name
        is_ours = name in present and (present[name] == written.get(name) or path.read_bytes() == data)
        if os.path.lexists(path) and not is_ours:
            path.rename(free_name(path))
        _write_whole(path, data)
    if record:
        written.update(fingerprints(folder, only=files))
        _write_whole(folder / RECORD, (json.dumps(record, indent=2) + "\n").encode())


def free_name(path: Path) -> Path:
    """Return `path`, or if that is taken, a name beside it that marks a file as kept."""
    kept = (path.with_name(f"{path.stem}.kept-{k}{path.suffix}") for k in count(1))
    return next(place for place in chain([path], kept) if not os.path.lexists(place))


def _write_whole(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.draft-{secrets.token_hex(4)}")
    try:
        draft.write_bytes(data)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
