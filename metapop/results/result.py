"""What a run gives, and its files."""

import json
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
import xarray as xr

from metapop.errors import MetapopError, MetapopWarning, ResultError
from metapop.results.folder import FORMAT, RECORD, fingerprints, read_record, replacing
from metapop.scenario import Scenario, load_scenario
from metapop.scenario.saving import scenario_files

T = TypeVar("T")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    scenario: Scenario
    """As run: with its overrides, seed and steps."""
    summary: pd.DataFrame
    trajectories: pd.DataFrame
    mutations: pd.DataFrame
    grids: xr.Dataset
    info: dict[str, Any]
    """The contents of run.json: versions, timings and warnings."""

    @property
    def density(self) -> xr.DataArray:
        """The share of all subpopulations in each cell, by (time, first strategy, first axis)."""
        return self.grids["density"]

    @property
    def warnings(self) -> list[str]:
        return list(self.info["warnings"])

    def save(self, folder: str | os.PathLike[str], *, figures: bool = True) -> Path:
        """Write a result folder, whole or not at all. It replaces an earlier result, and nothing else."""
        with replacing(Path(folder)) as draft:
            self.summary.to_csv(draft / "summary.csv", index=False, lineterminator="\n")
            self.trajectories.to_parquet(
                draft / "trajectories.parquet", index=False, use_dictionary=["Step", "time"]
            )
            self.mutations.to_parquet(draft / "mutations.parquet", index=False)
            packed = {name: {"zlib": True, "complevel": 1, "shuffle": False} for name in self.grids.data_vars}
            self.grids.to_netcdf(draft / "density.nc", engine="netcdf4", encoding=packed)
            for name, text in scenario_files(self.scenario).items():
                (draft / name).parent.mkdir(exist_ok=True)
                (draft / name).write_text(text, encoding="utf-8", newline="\n")
            if figures:
                # matplotlib is slow to import, and plots are built on this module.
                from metapop.plots import write_figures

                write_figures(self, draft / "figures")
            record = self.info | {"format": FORMAT, "files": fingerprints(draft)}
            (draft / RECORD).write_text(json.dumps(record, indent=2) + "\n", encoding="utf-8")
        return Path(folder)

    def __repr__(self) -> str:
        return (
            f"<Result of {self.scenario.name}: {self.scenario.run.agents:,} subpopulations at "
            f"{len(self.summary)} times to t = {self.summary['time'].iloc[-1]:g}; "
            f"warnings: {len(self.warnings)}>"
        )


def load_result(folder: str | os.PathLike[str]) -> Result:
    folder = Path(folder).expanduser()
    info = read_record(folder)

    def read(name: str, reader: Callable[[Path], T]) -> T:
        try:
            return reader(folder / name)
        except (OSError, ValueError, RuntimeError, MetapopError) as error:
            raise ResultError(
                f"{folder / name}: is missing or damaged ({error}); run the scenario again"
            ) from error

    def read_summary(path: Path) -> pd.DataFrame:
        # pyarrow's parser reads each number back to the bit.
        summary = pd.read_csv(path, engine="pyarrow").astype(float)
        if len(summary) != grids.sizes["time"]:
            raise ValueError(f"it has {len(summary)} rows for {grids.sizes['time']} recorded times")
        return summary

    grids = read("density.nc", lambda path: xr.load_dataset(path, engine="netcdf4"))
    result = Result(
        scenario=replace(read("scenario.toml", load_scenario), name=info["name"]),
        summary=read("summary.csv", read_summary),
        trajectories=read("trajectories.parquet", pd.read_parquet),
        mutations=read("mutations.parquet", pd.read_parquet),
        grids=grids,
        info=info,
    )
    for name, fingerprint in fingerprints(folder, only=info["files"]).items():
        if fingerprint != info["files"][name] and not name.startswith("figures/"):
            warnings.warn(
                f"{folder / name}: has changed since the run wrote it", MetapopWarning, stacklevel=2
            )
    return result
