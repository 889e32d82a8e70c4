"""Whether two folders hold the same result, by what is in them and not by what was asked for."""

import tomllib
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from metapop.errors import ResultError
from metapop.readers import netcdf
from metapop.results import replicate_table
from metapop.scenario.naming import SAVED_FILE
from metapop.storage.run_json import is_drawn, read_record

# These say how a result came about, or follow from its scenario and its numbers.
_CIRCUMSTANCES = {
    *("created", "files", "identity", "name", "seed", "threads", "timings", "tolerance", "versions"),
    *("remarks", "step_error", "warnings"),
}


def holds_the_same(earlier: Path, new: Path) -> bool:
    """What cannot be read differs. A seed makes no difference unless it changes a number."""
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
    """For files whose bytes differ."""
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
    return document | {"name": None, "run": document["run"] | {"seed": None}}


def _table_in(path: Path) -> pd.DataFrame:
    with path.open("rb") as file:
        table = pd.read_csv(file, dtype=str) if path.suffix == ".csv" else pd.read_parquet(file)
    return table.drop(columns="seed")
