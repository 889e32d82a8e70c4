"""What a run or a solver recorded, and the questions that can be asked of it."""

import operator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from metapop.errors import ResultError
from metapop.results import analysis, passage
from metapop.results.frame import Frame
from metapop.results.patches import patch_table
from metapop.results.paths import AnyPaths
from metapop.results.replay import Replay, replay
from metapop.results.replicate_table import of_only_replicate
from metapop.scenario import Scenario


@dataclass(frozen=True, eq=False, repr=False)
class Recording:
    """All of a `Result` that its figures are drawn from."""

    scenario: Scenario
    """As run: with its overrides, seed and steps."""
    summary: pd.DataFrame
    grids: xr.Dataset
    info: dict[str, Any]
    """The contents of run.json: versions, timings and warnings."""
    _paths: AnyPaths
    # None unless several were computed.
    _replicates: pd.DataFrame | None = None
    _patches: xr.Dataset | None = None

    def _error(self, message: str) -> ResultError:
        return ResultError(f"{self.scenario.source}: {message}")

    @property
    def replicates(self) -> pd.DataFrame:
        """Return a row per replicate and recorded time, with its seed and its own means and spreads."""
        if self.equation:
            raise self._error("an equation has no replicates; see result.summary")
        if self._replicates is None:
            return of_only_replicate(self.scenario, self.summary)
        return self._replicates

    @property
    def by_patch(self) -> xr.Dataset:
        """Return NAME_mean and NAME_se of each strategy and observable, by (time, patch), over replicates."""
        if self._patches is None:
            raise self._error("this scenario has no [network], and so no patches; see result.trajectories")
        return self._patches

    @property
    def patches(self) -> pd.DataFrame:
        """Return `by_patch` with a row per recorded time and patch."""
        return patch_table(self.by_patch)

    @property
    def trajectories(self) -> pd.DataFrame:
        """Return a row per tracked subpopulation and recorded time."""
        return self._paths.table("trajectories")

    @property
    def mutations(self) -> pd.DataFrame:
        """Return a row per jump of a tracked subpopulation."""
        return self._paths.table("mutations")

    @property
    def replacements(self) -> pd.DataFrame:
        """Return a row per replacement of a tracked subpopulation, with its `source` ID and its `cause`."""
        return self._paths.table("replacements")

    @property
    def density(self) -> xr.DataArray:
        """Return each cell's share of all subpopulations, by time, the first strategy and any first axis."""
        if "density" not in self.grids:
            raise self._error(
                f"the {self.equation} equation gives no density; see result.grids, or solve fokker-planck"
            )
        return self.grids["density"]

    @property
    def equation(self) -> str | None:
        """Return the equation that was solved, or None for a simulation."""
        return self.info.get("equation")

    @property
    def warnings(self) -> list[str]:
        return list(self.info["warnings"])

    @property
    def remarks(self) -> list[str]:
        """Return what was noticed, and is too small to matter to the means."""
        return list(self.info.get("remarks", ()))

    @property
    def _shares(self) -> xr.Dataset:
        """Return the grids, provided that they are those of a density."""
        return self.grids.assign(density=self.density)

    def marginal(self, name: str) -> xr.DataArray:
        """Return the share of all subpopulations in each bin of one strategy or axis, by (time, name).

        A strategy's coordinate has the bins' ends in attrs["edges"].
        """
        return analysis.marginal(self.scenario, self._shares, name)

    def composition(self, axis: str | None = None) -> xr.DataArray:
        """Return the mean frequencies in each bin of an axis, by (time, strategy, axis); NaN if it is empty.

        With one axis they come from the density, to within attrs["binning_error"]: half a bin of x at most.
        """
        if not self.scenario.axes:
            raise self._error("this game has no space; its means are in result.summary")
        return analysis.composition(self.scenario, self._shares, axis or self.scenario.axis_names[0])

    def first_passage(self, condition: str, *, agents: int | None = None) -> pd.DataFrame:
        """Return the first time at which each subpopulation meets a formula or a named observable.

        One that never does is `censored`: its `time` is NaN, and it was `watched_for` the whole run.
        `agents` of them are run again: by default all, or 100,000 of a larger run. If x or y was set by hand,
        that cannot be done, and the table has only the bounds `time_at_most` and `seen` of the tracked ones.
        """
        if self.equation:
            raise self._error("an equation has no subpopulations to watch; simulate")
        formula = passage.condition_of(self.scenario, condition)
        if self.info.get("set_by_hand"):
            return passage.passage_bounds(self.scenario, self._paths, formula)
        return passage.first_passage(self.scenario, formula, len(self.summary), agents)

    def replay(self, agent_id: int) -> Replay:
        """Return the trajectory and jumps of any one subpopulation of the run, tracked or not."""
        if self.equation:
            raise self._error("an equation has no subpopulations to replay; simulate")
        if self.info.get("set_by_hand"):
            raise self._error("x or y was set during the run, so it cannot be replayed")
        if (section := self.scenario.interaction) and not self.scenario.only_shares:
            raise self._error(
                f"{section}: each path depends on all the others, so it cannot "
                "be replayed alone; run again with a higher record.tracked"
            )
        recorded = self._paths.sample.trajectories
        return replay(self.scenario, operator.index(agent_id), recorded, len(self.summary))

    def frame(self, time: float | None = None) -> Frame:
        """Return the grids and tracked subpopulations at the recorded time nearest to `time`, or the last."""
        times = self.summary["time"].to_numpy()
        if time is not None and not 0 <= time <= times[-1] * (1 + 1e-9):
            raise ValueError(f"time is {time:g}; give one from 0 to {times[-1]:g}")
        index = len(times) - 1 if time is None else int(abs(times - time).argmin())
        paths = self._paths.sample.trajectories
        tracked = paths.loc[paths["Step"] == index, list(self.scenario.state_names)]
        grids = {str(name): grid.to_numpy()[index] for name, grid in self._shares.data_vars.items()}
        outside = float(grids.pop("outside"))
        means = (f"{name}_mean" for name in self.scenario.strategies)
        patches = None if self._patches is None else np.array([self._patches[name][index] for name in means])
        return Frame(times[index], outside, self.scenario.windows, grids, tracked.to_numpy().T, patches)
