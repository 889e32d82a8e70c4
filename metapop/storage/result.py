"""A result, and its files."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TypeVar

import pandas as pd
import xarray as xr
from pyarrow.parquet import read_metadata

from metapop.errors import MetapopError, MetapopWarning, ResultError
from metapop.readers import netcdf
from metapop.results import patches, replicate_table
from metapop.results.paths import Paths, files_of, read_paths
from metapop.results.recording import Recording
from metapop.results.summary import how_computed
from metapop.scenario import load_scenario
from metapop.scenario.saving import scenario_files
from metapop.storage import format_1, html
from metapop.storage.drawing import begin_figures
from metapop.storage.folder import replacing
from metapop.storage.run_json import complete_folder, fingerprints, is_drawn, read_record

T = TypeVar("T")


class Result(Recording):
    """What `simulate`, `solve`, `load_result` and `MetapopModel.result` return."""

    def save(self, folder: str | os.PathLike[str], *, figures: bool = True, overwrite: bool = False) -> Path:
        """Write a result folder, whole or not at all. Your own files in it stay.

        An earlier result that differs moves to FOLDER.earlier-K, with a MetapopWarning, unless `overwrite`.
        """
        with replacing(Path(folder), overwrite) as draft:
            finish_figures = begin_figures(self) if figures else dict
            self.summary.to_csv(draft / "summary.csv", index=False, lineterminator="\n")
            if not self.equation:
                self._paths.write(self.scenario, draft)
            if self._replicates is not None:
                self._replicates.to_parquet(draft / replicate_table.FILE, index=False)
            files = {"density.nc": _packed(self.grids), **scenario_files(self.scenario)}
            if self._patches is not None:
                files[patches.FILE] = _packed(self._patches)
            images = finish_figures()
            files["report.html"] = html.report(
                self.scenario, self.summary, self.info, images, self._patches
            ).encode()
            files |= {f"figures/{name}.png": png for name, png in images.items()}
            complete_folder(draft, files, self.info)
        return Path(folder)

    def _repr_html_(self) -> str:
        return html.card(self.scenario, self.summary, self.info)

    def __repr__(self) -> str:
        return (
            f"<Result of {self.scenario.name}: {how_computed(self.scenario, self.info)}; "
            f"{len(self.summary)} times to t = {self.summary['time'].iloc[-1]:g}; "
            f"warnings: {len(self.warnings)}>"
        )


def _packed(grids: xr.Dataset) -> bytes:
    return netcdf.as_bytes(
        grids, {name: {"zlib": True, "complevel": 1, "shuffle": False} for name in grids.data_vars}
    )


def _read_grids(path: Path) -> xr.Dataset:
    with netcdf.opened(path.read_bytes()) as grids:
        return grids.load()


def load_result(folder: str | os.PathLike[str]) -> Result:
    folder = Path(folder).expanduser()
    info = read_record(folder)
    if "study" in info:
        raise ResultError(
            f"{folder}: was written by `metapop {info['study']}`; read its CSV files with pandas"
        )

    def read(name: str, reader: Callable[[Path], T]) -> T:
        try:
            # Libraries take a relative path with a colon for a URL.
            return reader(folder.absolute() / name)
        except (OSError, ValueError, KeyError, RuntimeError, MetapopError) as error:
            raise ResultError(
                f"{folder / name}: is missing or damaged ({error}); run the scenario again"
            ) from error

    def read_summary(path: Path) -> pd.DataFrame:
        # pyarrow's parser reads each number back to the bit.
        summary = pd.read_csv(path, engine="pyarrow").astype(float)
        if missing := {"time", *(f"{name}_mean" for name in scenario.state_names)} - set(summary):
            raise ValueError(f"it has no column {min(missing)}")
        if "outside" in grids and len(summary) != grids.sizes["time"]:
            raise ValueError(f"it has {len(summary)} rows for {grids.sizes['time']} recorded times")
        return summary

    grids = read("density.nc", _read_grids)
    scenario = read("scenario.toml", lambda _: load_scenario(folder / "scenario.toml"))
    scenario = replace(scenario, name=info["name"])
    files = [] if "equation" in info else files_of(scenario)
    for name in files:
        read(name, read_metadata)
    paths = read(files[0], lambda path: read_paths(scenario, path.parent)) if files else Paths.none(scenario)
    each = read(replicate_table.FILE, pd.read_parquet) if replicate_table.FILE in info["files"] else None
    by_patch = read(patches.FILE, _read_grids) if scenario.network else None
    result = Result(scenario, read("summary.csv", read_summary), grids, info, paths, each, by_patch)
    for name, fingerprint in fingerprints(folder, only=info["files"]).items():
        if fingerprint != info["files"][name] and not is_drawn(name):
            warnings.warn(
                f"{folder / name}: has changed since the run wrote it", MetapopWarning, stacklevel=2
            )
    return format_1.upgraded(result) if info["format"] == 1 else result
