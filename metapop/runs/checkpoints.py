"""The finished parts of an unfinished run, in a hidden folder beside where its result will go."""

import json
import os
import shutil
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from hashlib import sha256
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from metapop.errors import ResultError
from metapop.provenance import source_key, versions
from metapop.scenario import Scenario
from metapop.scenario.saving import data_digests
from metapop.scenario.seeds import seed_of
from metapop.storage.claim import claiming
from metapop.storage.destination import FolderWarning, WriteError, as_typed, beside, writing_to
from metapop.storage.run_json import fingerprints, has_figures, read_record

Arrays = dict[str, np.ndarray]
_IDENTITY = "identity.json"
# Saving takes at most about one part in this many of a run's time.
_WORK_PER_SAVE = 25


class Checkpoints:
    """Named sets of arrays, each saved whole or not at all. Without a folder it keeps nothing."""

    def __init__(self, folder: Path | None = None, prefix: str = "") -> None:
        self.folder, self._prefix = folder, prefix
        self._started = time.monotonic()
        self._next_saves: dict[str, tuple[float, float]] = {}

    def part(self, name: str) -> "Checkpoints":
        return Checkpoints(self.folder, f"{self._prefix}{name}_")

    def anew(self) -> "Checkpoints":
        """Return the same checkpoints, with their time counted from now."""
        return Checkpoints(self.folder, self._prefix)

    def path(self, name: str) -> Path:
        assert self.folder
        return self.folder / f"{self._prefix}{name}.npz"

    def is_due(self, name: str, least_seconds: float) -> bool:
        last, cost = self._next_saves.get(name, (self._started, 0.0))
        return bool(self.folder) and time.monotonic() - last >= max(least_seconds, _WORK_PER_SAVE * cost)

    def save(self, name: str, arrays: Mapping[str, Any]) -> None:
        if self.folder:
            started = time.monotonic()
            with _whole(self.path(name)) as file:
                np.savez(file, **arrays)
            self._next_saves[name] = time.monotonic(), time.monotonic() - started

    def load(self, name: str) -> Arrays | None:
        """Return none if it is missing or fails its checksum. That part is then computed again."""
        with suppress(OSError, ValueError, EOFError, BadZipFile, NotImplementedError):
            if self.folder:
                with self.path(name).open("rb") as file:
                    return dict(np.load(file))
        return None

    def names(self, start: str) -> list[str]:
        """List those that were saved under a name with this start."""
        found = self.folder.glob(self.path(f"{start}*").name) if self.folder else ()
        return sorted(path.stem.removeprefix(self._prefix) for path in found)

    def drop(self, name: str) -> None:
        if self.folder:
            self.path(name).unlink(missing_ok=True)


@contextmanager
def _whole(path: Path) -> Iterator[Any]:
    draft = path.with_suffix(".draft")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def identity_of(scenario: Scenario, **others: Any) -> dict[str, str]:
    """Return all that a result depends on, by the name under which a change is reported."""
    keys: dict[str, Any] = {
        "a table or map": data_digests(scenario),
        "the order of keys": list(scenario.observables),
    }
    for section, entry in scenario.document.items():
        keys |= (
            {f"{section}.{k}": v for k, v in entry.items()} if isinstance(entry, dict) else {section: entry}
        )
    keys["the version of metapop, numba or NumPy"] = versions()["metapop"], source_key()
    return {key: json.dumps(value, sort_keys=True, default=repr) for key, value in (keys | others).items()}


def key_of(identity: Mapping[str, str]) -> str:
    return sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:16]


def is_finished(out: Path, identity: Mapping[str, str]) -> bool:
    """Return whether the folder holds this very run's result, as it was written."""
    with suppress(ResultError, OSError):
        if files := _listed_files(out, identity):
            return fingerprints(out.expanduser(), only=files) == files
    return False


def seems_finished(out: Path, identity: Mapping[str, str], figures: bool) -> bool:
    """Return whether run.json says that nothing is left to compute or to draw. No other file is read."""
    with suppress(ResultError, OSError):
        files = _listed_files(out, identity)
        return has_figures(files) if figures else bool(files)
    return False


def _listed_files(out: Path, identity: Mapping[str, str]) -> dict[str, str]:
    """Return the files' fingerprints, or none if the folder is another run's or this run is under way."""
    record = read_record(out.expanduser())
    is_own = record.get("identity") == key_of(identity) and not _saved_work(out, identity).exists()
    return record["files"] if is_own else {}


def _saved_work(out: Path, identity: Mapping[str, str]) -> Path:
    return beside(out, "progress") / key_of(identity)


@contextmanager
def kept_checkpoints(
    scenario: Scenario, out: Path | None, identity: Mapping[str, str], resume: bool, overwrite: bool
) -> Iterator[tuple[Checkpoints, int]]:
    """Yield the checkpoints and the run's seed. The block writes the result; saved work is then deleted."""
    if out is None:
        if resume:
            raise ValueError("resume needs the folder of the run to go on with; give it as out")
        yield Checkpoints(), seed_of(scenario)
        return
    with claiming(out):
        root = (folder := _saved_work(out, identity)).parent
        earlier = {
            path.parent: found
            for path in sorted(root.glob(f"*/{_IDENTITY}"))
            if (found := _read(path)) and _holds_work(path.parent)
        }
        if resume and earlier and folder not in earlier:
            changes = _changes(identity, [keys for keys, _ in earlier.values()])
            raise ResultError(
                f"{scenario.source}: {changes}: changed since the unfinished run in {out}, "
                "so it cannot be resumed; change it back, or start again without --resume"
            )
        # What was saved is just what would be computed, or as good if the seed is drawn.
        seed = earlier[folder][1] if folder in earlier else seed_of(scenario)
        others = [] if overwrite else [path for path in earlier if path != folder]
        try:
            with writing_to(out):
                if folder not in earlier:
                    shutil.rmtree(folder, ignore_errors=True)
                    folder.mkdir(parents=True)
                    with _whole(folder / _IDENTITY) as file:
                        file.write(json.dumps({"identity": identity, "seed": seed}).encode())
                yield Checkpoints(folder), seed
            shutil.rmtree(folder if others else root, ignore_errors=True)
        except WriteError as error:
            raise WriteError(f"{error}\nThe run goes on from what it saved if you add --resume.") from error
        finally:
            if not _holds_work(folder):
                shutil.rmtree(folder, ignore_errors=True)
                with suppress(OSError):
                    root.rmdir()
    if others:
        changes = _changes(identity, [earlier[path][0] for path in others])
        notice = (
            f"Kept the work of an unfinished run in {as_typed(root, out)}, which differs in {changes}; "
            "repeat that run to finish it, or delete that folder"
        )
        # Past contextlib and `simulate`.
        warnings.warn(notice, FolderWarning, stacklevel=4)


def _holds_work(folder: Path) -> bool:
    return any(folder.glob("*.npz"))


def _read(path: Path) -> tuple[dict[str, str], int] | None:
    with suppress(OSError, ValueError, KeyError, TypeError):
        saved = json.loads(path.read_bytes())
        return dict(saved["identity"]), int(saved["seed"])
    return None


def _changes(now: Mapping[str, str], earlier: list[dict[str, str]]) -> str:
    """Name the keys in which the nearest of those runs differs."""
    changes = ([key for key in {**then, **now} if then.get(key) != now.get(key)] for then in earlier)
    return ", ".join(min(changes, key=len)[:8])
