"""What a run gives, and its files."""

import operator
import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd
import xarray as xr
from pyarrow.parquet import read_metadata

from metapop.errors import MetapopError, MetapopWarning, ResultError
from metapop.results import analysis, html
from metapop.results.folder import replacing
from metapop.results.frame import Frame
from metapop.results.paths import FILES, Paths, StoredPaths, read_paths
from metapop.results.record import complete_folder, fingerprints, read_record
from metapop.results.replay import replay
from metapop.results.summary import how_computed
from metapop.scenario import Scenario, load_scenario
from metapop.scenario.saving import scenario_files

T = TypeVar("T")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    scenario: Scenario
    """As run: with its overrides, seed and steps."""
    summary: pd.DataFrame
    grids: xr.Dataset
    info: dict[str, Any]
    """The contents of run.json: versions, timings and warnings."""
    _paths: Paths | StoredPaths

    @property
    def trajectories(self) -> pd.DataFrame:
        """A row per tracked subpopulation and recorded time."""
        return self._paths.trajectories

    @property
    def mutations(self) -> pd.DataFrame:
        """A row per jump of a tracked subpopulation."""
        return self._paths.mutations

    @property
    def density(self) -> xr.DataArray:
        """The share of all subpopulations in each cell, by (time, first strategy, first axis)."""
        if "density" not in self.grids:
            raise ResultError(
                f"{self.scenario.source}: the {self.equation} equation gives no density; see result.grids, "
                "or solve fokker-planck"
            )
        return self.grids["density"]

    @property
    def equation(self) -> str | None:
        """The equation that was solved, or None for a simulation."""
        return self.info.get("equation")

    @property
    def warnings(self) -> list[str]:
        return list(self.info["warnings"])

    @property
    def _shares(self) -> xr.Dataset:
        """The grids, provided that they are those of a density."""
        return self.grids.assign(density=self.density)

    def marginal(self, name: str) -> xr.DataArray:
        """The share of all subpopulations in each bin of one strategy or axis, by (time, name)."""
        return analysis.marginal(self.scenario, self._shares, name)

    def composition(self, axis: str | None = None) -> xr.DataArray:
        """The mean frequencies in each bin of an axis, by (time, strategy, axis). NaN where it is empty.

        With one axis they come from the density, to within attrs["binning_error"]: half a bin of x.
        """
        return analysis.composition(self.scenario, self._shares, axis or self.scenario.axis_names[0])

    def first_passage(self, condition: str) -> pd.DataFrame:
        """The first recorded time at which each tracked subpopulation meets a formula or a named observable.

        One that never does is `censored`: its `time` is NaN, and it was `watched_for` the whole run.
        """
        return analysis.first_passage(self.scenario, self.trajectories, self.mutations, condition)

    def replay(self, agent_id: int) -> Paths:
        """The trajectory and jumps of any one subpopulation of the run, tracked or not."""
        if self.equation:
            raise ResultError(
                f"{self.scenario.source}: an equation has no subpopulations to replay; simulate"
            )
        if self.info.get("set_by_hand"):
            raise ResultError(
                f"{self.scenario.source}: x or y was set during the run, so it cannot be replayed"
            )
        if self.scenario.mixes:
            raise ResultError(
                f"{self.scenario.source}: mixing: each path depends on all the others, so it cannot "
                "be replayed alone; run again with a higher record.tracked"
            )
        return replay(
            self.scenario, operator.index(agent_id), self._paths.sample.trajectories, len(self.summary)
        )

    def frame(self, time: float | None = None) -> Frame:
        """The grids and tracked subpopulations at the recorded time nearest to `time`, or at the last."""
        times = self.summary["time"].to_numpy()
        if time is not None and not 0 <= time <= times[-1] * (1 + 1e-9):
            raise ValueError(f"time is {time:g}; give one from 0 to {times[-1]:g}")
        index = len(times) - 1 if time is None else int(abs(times - time).argmin())
        paths = self._paths.sample.trajectories
        tracked = paths.loc[paths["Step"] == index, list(self.scenario.state_names)]
        grids = {str(name): grid.to_numpy()[index] for name, grid in self._shares.data_vars.items()}
        windows = tuple((axis.low, axis.high) for axis in self.scenario.axes)
        return Frame(times[index], float(grids.pop("outside")), windows, grids, tracked.to_numpy().T)

    def save(self, folder: str | os.PathLike[str], *, figures: bool = True) -> Path:
        """Write a result folder, whole or not at all. It replaces an earlier result, and nothing else."""
        with replacing(Path(folder)) as draft:
            self.summary.to_csv(draft / "summary.csv", index=False, lineterminator="\n")
            if not self.equation:
                self._paths.write(draft)
            packed = {name: {"zlib": True, "complevel": 1, "shuffle": False} for name in self.grids.data_vars}
            try:
                self.grids.to_netcdf(draft / "density.nc", engine="netcdf4", encoding=packed)
            except RuntimeError as error:  # How the NetCDF library reports a full disk.
                raise OSError(f"density.nc: {error}") from error
            complete_folder(
                draft, scenario_files(self.scenario) | self._report_and_figures(figures), self.info
            )
        return Path(folder)

    def _report_and_figures(self, with_figures: bool) -> dict[str, bytes]:
        figures = {}
        if with_figures:
            # matplotlib is slow to import, and the plots are built on this module.
            from metapop.plots.figures import figure_files

            figures = figure_files(self)
        page = html.report(self.scenario, self.summary, self.info, figures)
        return {"report.html": page.encode(), **{f"figures/{name}.png": png for name, png in figures.items()}}

    def _repr_html_(self) -> str:
        return html.card(self.scenario, self.summary, self.info)

    def __repr__(self) -> str:
        return (
            f"<Result of {self.scenario.name}: {how_computed(self.scenario, self.info)}; "
            f"{len(self.summary)} times to t = {self.summary['time'].iloc[-1]:g}; "
            f"warnings: {len(self.warnings)}>"
        )


def load_result(folder: str | os.PathLike[str]) -> Result:
    folder = Path(folder).expanduser()
    info = read_record(folder)
    if "study" in info:
        raise ResultError(
            f"{folder}: was written by `metapop {info['study']}`; read its CSV files with pandas"
        )

    def read(name: str, reader: Callable[[Path], T]) -> T:
        try:
            return reader(folder / name)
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

    grids = read("density.nc", lambda path: xr.load_dataset(path, engine="netcdf4"))
    scenario = replace(read("scenario.toml", load_scenario), name=info["name"])
    if "equation" not in info:
        for name in FILES:
            read(name, read_metadata)
    paths = Paths.none(scenario) if "equation" in info else read(FILES[0], lambda _: read_paths(folder))
    result = Result(scenario, read("summary.csv", read_summary), grids, info, paths)
    for name, fingerprint in fingerprints(folder, only=info["files"]).items():
        if fingerprint != info["files"][name] and not name.startswith(("figures/", "report.html")):
            warnings.warn(
                f"{folder / name}: has changed since the run wrote it", MetapopWarning, stacklevel=2
            )
    return result
