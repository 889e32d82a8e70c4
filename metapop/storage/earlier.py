"""What becomes of a folder that a new result has displaced."""

import shutil
import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from metapop.errors import ResultError
from metapop.readers import netcdf
from metapop.results import replicate_table
from metapop.scenario.naming import SAVED_FILE
from metapop.storage.adding import add_files, free_name
from metapop.storage.run_json import RECORD, fingerprints, has_figures, is_drawn, read_record

# These say how a result came about, or follow from its scenario and its numbers.
_CIRCUMSTANCES = {
    *("created", "files", "identity", "name", "seed", "threads", "timings", "tolerance", "versions"),
    *("remarks", "step_error", "warnings"),
}


def retire(earlier: Path, target: Path, overwrite: bool) -> None:
    """Move the user's files back to `target`. A differing result stays in `earlier`, unless `overwrite`."""
    written = read_record(earlier)["files"] if (earlier / RECORD).exists() else {}
    intact = [name for name, digest in fingerprints(earlier, only=written).items() if digest == written[name]]
    is_same = not overwrite and _holds_the_same(earlier, target)
    if is_same:
        _hand_on_figures(earlier, target, intact)
    stays = bool(written) and not (overwrite or is_same)
    ours = {earlier / name for name in (*intact, RECORD)}
    listed = {earlier / part for name in written for part in (Path(name), *Path(name).parents)}

    def sort(folder: Path, counterpart: Path) -> None:
        for path in list(folder.iterdir()):
            place = counterpart / path.name
            if _is_folder(path) and (path in listed or _is_folder(place)):
                sort(path, place)
            elif path not in ours:
                counterpart.mkdir(parents=True, exist_ok=True)
                if stays and path in listed:
                    # The user has edited it, and the earlier result does not open without it.
                    shutil.copy2(path, free_name(place), follow_symlinks=False)
                else:
                    path.rename(free_name(place))
            elif not stays:
                path.unlink()
        if not any(folder.iterdir()):
            folder.rmdir()

    sort(earlier, target)


def _hand_on_figures(earlier: Path, target: Path, intact: list[str]) -> None:
    """Keep the figures that were not drawn again, and their report if the new one shows none."""
    new = read_record(target)["files"]
    names = [name for name in intact if is_drawn(name) and not (name in new and has_figures(new))]
    if has_figures(names):
        add_files(target, {name: (earlier / name).read_bytes() for name in names})


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()


def _holds_the_same(earlier: Path, new: Path) -> bool:
    """Compare two results by content. What cannot be read differs, and a seed alone makes no difference."""
    with suppress(ResultError, OSError, ValueError, KeyError, RuntimeError):
        then, now = read_record(earlier), read_record(new)
        if any(then[key] != now.get(key) for key in then.keys() - _CIRCUMSTANCES):
            return False
        data = {name for name in then["files"] if not is_drawn(name)}
        changed = [name for name in data if then["files"][name] != now["files"][name]]
        # The small ones come first, and nearly always decide.
        changed.sort(key=lambda name: (new / name).stat().st_size)
        return all(_is_equal(earlier / name, new / name) for name in changed)
    return False


def _is_equal(first: Path, second: Path) -> bool:
    """Compare the contents of two files whose bytes differ."""
    if first.name == SAVED_FILE:
        return _model_in(first) == _model_in(second)
    if first.name in ("sweep.csv", replicate_table.FILE):
        return _table_in(first).equals(_table_in(second))
    if first.suffix == ".nc":
        with netcdf.opened(first.read_bytes()) as one, netcdf.opened(second.read_bytes()) as other:
            return one.identical(other)
    return False


def _model_in(path: Path) -> dict[str, Any]:
    document = tomllib.loads(path.read_text(encoding="utf-8"))
    return document | {"name": None, "run": document.get("run", {}) | {"seed": None}}


def _table_in(path: Path) -> pd.DataFrame:
    with path.open("rb") as file:
        table = pd.read_csv(file, dtype=str) if path.suffix == ".csv" else pd.read_parquet(file)
    return table.drop(columns="seed")
