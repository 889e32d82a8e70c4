"""Frequencies, fitness and other quantities over time."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist

from metapop.app.drawings.drawing import Drawing, Moment, shortened
from metapop.app.drawings.view import View, curve_choices
from metapop.formulas.arithmetic import CONDITIONS, Evaluator
from metapop.plots.base.style import plain
from metapop.plots.curves import FIXED_LABEL, CurvePanel
from metapop.plots.variables import has_one_path, values_of
from metapop.results.labels import strategy_labels
from metapop.results.summary import fixed_names
from metapop.scenario import Scenario
from metapop.scenario.base.rules import Rule
from metapop.scenario.internal_observables import ring_named

_MOST_IN_A_LEGEND = 16
# More strategies than this seldom fill the axis up to 1.
_MOST_ON_A_WHOLE_AXIS = 8


class Lines(NamedTuple):
    names: list[str]
    # That of their axis, and its ends if those are known.
    label: str
    limits: tuple[float, float] | None
    # What a legend calls them, if not by their names.
    titles: Sequence[str] = ()


class Curves(Drawing):
    @staticmethod
    def needs(scenario: Scenario, view: View) -> tuple[object, ...]:
        drawn = scenario.space.coordinates, tuple(curve_choices(scenario)), *scenario.averaged.values()
        return scenario.run.duration, scenario.run.agents == 1, *drawn

    def _set_up(self, name: str, scenario: Scenario, view: View) -> list[Artist]:
        names, label, self._known_limits, titles = self._lines(name, scenario, view)
        self._are_shares = name in ("frequencies", "f-st")
        self._limits: tuple[float, float] | None = None
        self._panel = CurvePanel(self.axes, names, scenario, with_spread=False, beside=False)
        self.axes.set(ylabel=plain(label))
        for line in self.axes.lines:
            line.set(
                linewidth=2 if self._slot.is_main and len(names) <= _MOST_IN_A_LEGEND else 1.4, clip_on=False
            )
        if legend := self.axes.get_legend():
            legend.remove()
        # The status has the colours of a few strategies, and the bars those of many.
        most = _MOST_IN_A_LEGEND if self._slot.is_main else 3 if name == "observables" else 0
        if 1 < len(names) <= most:
            self._add_legend(titles or names)
        return self._panel.moving

    def _lines(self, name: str, scenario: Scenario, view: View) -> Lines:
        return _curves(name, scenario, view)

    def _add_legend(self, names: Sequence[str]) -> None:
        letters = int(1.5 * self._slot.width / self._slot.letter)
        labels = [plain(shortened(name, max(8, min(30, letters - 10)))) for name in names]
        self.axes.legend(
            self.axes.lines,
            labels,
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=max(1, letters // (max(map(len, labels)) + 5)),
            frameon=False,
            borderpad=0,
            handlelength=1.2,
            columnspacing=1.2,
            labelspacing=0.2,
        )

    def _columns(self, moment: Moment) -> Mapping[str, Any]:
        return moment.summary

    def _show(self, moment: Moment) -> None:
        """Leave room to spare until the end, since new limits mean drawing the axes again."""
        low, high = self._panel.show(columns := self._columns(moment))
        ends = self._panel.log_ends(columns)
        if bool(ends) != (self.axes.get_yscale() == "log"):
            self.axes.set_yscale("log" if ends else "linear")
            self._limits = None
        low, high = np.log10(ends) if ends else (low, high)
        is_under_way = 0 < moment.frame.time < moment.scenario.run.duration
        bottom, top = self._limits if self._limits and is_under_way else (low, high)
        spare = high - low
        limits = low - spare if low < bottom else bottom, high + spare if high > top else top
        if self._are_shares:
            limits = 0.0, min(1.0, limits[1])
        limits = self._known_limits or limits
        if limits != self._limits:
            self._limits = bottom, top = limits
            margin = 0.02 * (top - bottom) if top - bottom > 1e-9 * abs(top) else 0.05 * abs(top) or 0.05
            shown = np.array([bottom - margin, top + margin])
            self.axes.set_ylim(*(10 ** shown.clip(-300, 300) if ends else shown))
            self._book.redraw_backdrop()


class Fitness(Curves):
    """Where nothing is random, so that the summary's means are the one path."""

    def _columns(self, moment: Moment) -> Mapping[str, Any]:
        time = np.asarray(moment.summary["time"])
        columns = {"time": time}
        for name, values in zip(moment.scenario.strategies, fitness_along(moment), strict=True):
            # A formula may have no value where its strategy is absent.
            columns[f"{name}_mean"] = np.where(np.isfinite(values), values, np.nan)
            columns[f"{name}_se"] = 0 * time
        return columns


def fitness_along(moment: Moment) -> np.ndarray:
    """Return fitness by (strategy, time), with the baseline."""
    game, x, summary = moment.scenario.game, moment.path, moment.summary
    y = np.array([summary[f"{name}_mean"] for name in moment.scenario.space.coordinate_names])
    evaluate = Evaluator(x=x, y=y, t=np.asarray(summary["time"]))

    with np.errstate(all="ignore"):
        nodes = (node for role in game.roles for node in Rule(role).full_fitness())
        return np.array([value + 0 * x[0] for value in evaluate.each(nodes)])


def _curves(name: str, scenario: Scenario, view: View) -> Lines:
    mean, titles = "mean " * scenario.has_spread, strategy_labels(scenario)
    if name == "frequencies":
        are_few = min(map(len, scenario.space.simplices)) <= _MOST_ON_A_WHOLE_AXIS
        return Lines(list(scenario.strategies), f"{mean}frequency", (0.0, 1.0) if are_few else None, titles)
    if name == "fixed":
        return Lines(fixed_names(scenario), FIXED_LABEL, (0.0, 1.0), titles)
    if name == "fitness":
        return Lines(list(scenario.strategies), name, None, titles)
    if name == "variables":
        values = values_of(scenario, variable := view.variable_in(scenario))
        label = "mean " * (not has_one_path(scenario, variable)) + variable
        return Lines([variable], label, (min(values), max(values)) if values else None)
    names = curve_choices(scenario)[view.curves_in(scenario)]
    formulas = [scenario.averaged.get(name) for name in names]
    if all(formula and formula.node.op in CONDITIONS for formula in formulas):
        return Lines(names, f"probability{f' of {names[0]}' * (len(names) == 1)}", (0.0, 1.0))
    ring = ring_named(scenario, names[0])
    label = mean + (names[0] if len(names) == 1 else "value")
    return Lines(names, label, (ring.low, ring.high) if ring else None)
