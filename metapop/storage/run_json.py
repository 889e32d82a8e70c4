"""run.json: what a folder holds, and what made it."""

import hashlib
import json
import os
from collections.abc import Container, Iterable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from metapop.errors import ResultError
from metapop.provenance import versions

FORMAT = 2
RECORD = "run.json"


def new_record(name: str, **notes: Any) -> dict[str, Any]:
    created = datetime.now(UTC).isoformat(timespec="seconds")
    return {"format": FORMAT, "name": name, "created": created, "versions": dict(versions()), **notes}


def complete_folder(draft: Path, files: Mapping[str, bytes], info: Mapping[str, Any]) -> None:
    """Write the last files, and then the record of all."""
    for name, data in files.items():
        (draft / name).parent.mkdir(parents=True, exist_ok=True)
        (draft / name).write_bytes(data)
    record = {**info, "format": FORMAT, "files": fingerprints(draft)}
    (draft / RECORD).write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")


def read_record(folder: Path) -> dict[str, Any]:
    path = folder / RECORD
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
    except (FileNotFoundError, NotADirectoryError):
        raise ResultError(
            f"{folder}: is not a result folder, since it has no {RECORD}; check the path"
        ) from None
    except (OSError, ValueError) as error:
        raise ResultError(
            f"{path}: cannot be read ({error}); run the scenario again, into a new folder"
        ) from None
    version = record.get("format") if isinstance(record, dict) else None
    if isinstance(version, int) and version > FORMAT:
        raise ResultError(
            f"{path}: format: is {version}, and this metapop reads up to {FORMAT}; upgrade metapop"
        )
    kinds = {"files": dict, "name": str, "warnings": list}
    if version not in range(1, FORMAT + 1) or not all(
        isinstance(record.get(key), kind) for key, kind in kinds.items()
    ):
        raise ResultError(f"{path}: was not written by metapop, or is damaged; use another folder")
    return record


def is_drawn(name: str) -> bool:
    """Return whether a file only shows what the others hold."""
    return name.startswith("figures/") or name == "report.html"


def has_figures(files: Iterable[str]) -> bool:
    return any(name.startswith("figures/") for name in files)


def fingerprints(folder: Path, only: Container[str] | None = None) -> dict[str, str]:
    """Return each file's SHA-256 by relative path. It walks the folder, so no name leads outside it."""
    paths = [Path(parent, name) for parent, _, names in os.walk(folder) for name in names]
    files = {path.relative_to(folder).as_posix(): path for path in sorted(paths) if not path.is_symlink()}
    return {name: _sha256(path) for name, path in files.items() if only is None or name in only}


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
