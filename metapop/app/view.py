"""What a tab looks at, apart from what it simulates."""

from dataclasses import dataclass

import numpy as np

from metapop.engine.grids import grids_of
from metapop.model import MetapopModel
from metapop.results.frame import Frame
from metapop.results.summary import reported_names
from metapop.scenario import Scenario

Windows = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class View:
    """An empty name, or one that the scenario lacks, stands for the first choice."""

    strategy: str = ""
    curves: str = ""
    # How many times wider than space.range the open axes are shown.
    widening: int = 1

    def strategy_in(self, scenario: Scenario) -> str:
        return self.strategy if self.strategy in scenario.strategies else scenario.strategies[0]

    def curves_in(self, scenario: Scenario) -> str:
        choices = curve_choices(scenario)
        return self.curves if self.curves in choices else next(iter(choices))

    def windows(self, scenario: Scenario) -> Windows:
        margins = [(self.widening - 1) * (a.high - a.low) / 2 * (a.boundary == "open") for a in scenario.axes]
        return tuple(
            (a.low - margin, a.high + margin) for a, margin in zip(scenario.axes, margins, strict=True)
        )

    def frame(self, model: MetapopModel) -> Frame:
        tally, windows = model._tally, self.windows(model.spec)
        if self.widening == 1:
            return Frame(model.t, tally.outside, windows, tally.grids, tally.tracked)
        outside, grids = _binned_again(model, windows)
        return Frame(model.t, outside, windows, grids, tally.tracked)


def curve_choices(scenario: Scenario) -> dict[str, list[str]]:
    names = reported_names(scenario)
    singles = [*scenario.observables, *(name for name in names if name not in scenario.observables)]
    singles.sort(key=lambda name: name in scenario.strategies)
    together = {"all observables": list(scenario.observables)} if len(scenario.observables) > 1 else {}
    return together | {name: [name] for name in singles}


def _binned_again(model: MetapopModel, windows: Windows) -> tuple[float, dict[str, np.ndarray]]:
    """The grids over other windows. The run and its record stay as they are."""
    state, d = model._columns()[:-1], len(model.spec.strategies)
    low, high = np.array([(0.0, 1.0)] * d + list(windows)).T[..., None]
    inside = ((low <= state) & (state <= high)).all(axis=0)
    state, grids = state[:, inside], {}
    scaled = (state - low) / (high - low)
    for grid in grids_of(model.spec):
        bins = [
            np.minimum(scaled[row] * n, n - 1).astype(int)
            for row, n in zip(grid.rows, grid.shape, strict=True)
        ]
        cells = bins[0] * grid.shape[1] + bins[1]
        counts = np.bincount(cells, minlength=grid.cells).reshape(grid.shape)
        grids[grid.name] = counts / len(inside)
        for name, x in zip(grid.means, state, strict=False):
            grids[name] = np.bincount(cells, x, grid.cells).reshape(grid.shape) / np.where(
                counts, counts, np.nan
            )
    return 1 - float(inside.mean()), grids
