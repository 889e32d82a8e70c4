"""Frequencies at present: by strategy, or as a histogram over the subpopulations."""

import numpy as np
from matplotlib.artist import Artist

from metapop.app.drawings.drawing import Drawing, Moment, shortened
from metapop.app.drawings.view import View
from metapop.plots.base.style import colour, ink, plain, tick_frequencies
from metapop.plots.captions import frequency_label
from metapop.results.cells import frequency_edges
from metapop.results.labels import strategy_labels
from metapop.scenario import Scenario
from metapop.scenario.grids import density_of, row_sums

_LONGEST_TICK = 24


class _Heights(Drawing):
    """Shares, on an axis that is drawn again only when they outgrow it or shrink far below it."""

    def _fit(self, highest: float) -> None:
        if not self.axes.get_ylim()[1] / 5 < highest <= self.axes.get_ylim()[1]:
            self.axes.set_ylim(0, min(1.02, 2 * highest) or 1.02)
            self._book.redraw_backdrop()


class Bars(_Heights):
    def _set_up(self, name: str, scenario: Scenario, view: View) -> list[Artist]:
        names, count = strategy_labels(scenario), len(scenario.strategies)
        self._bars = self.axes.bar(range(count), 0, color=[colour(k, count) for k in range(count)])
        self.axes.set(xlim=(-0.6, count - 0.4), xticks=[], ylabel="mean " * scenario.has_spread + "frequency")
        for own in scenario.space.spans[1:]:
            self.axes.axvline(own.start - 0.5, color=ink(0.4), linewidth=0.8)
        letters_each = 0.85 * self._slot.width / self._slot.letter / count
        if self._slot.is_main or (self._slot.has_labels and letters_each > 1):
            longest = _LONGEST_TICK if self._slot.is_main else _LONGEST_TICK // 2
            labels = [plain(shortened(n, longest)) for n in names]
            is_upright = 0.65 * max(map(len, labels)) > letters_each
            self.axes.set_xticks(
                range(count), labels, rotation=90 * is_upright, size=10 * min(1, letters_each)
            )
        return list(self._bars)

    def _show(self, moment: Moment) -> None:
        heights = [moment.summary[f"{name}_mean"][-1] for name in moment.scenario.strategies]
        for bar, height in zip(self._bars, heights, strict=True):
            bar.set_height(height)
        self._fit(max(heights))


class Histogram(_Heights):
    @staticmethod
    def needs(scenario: Scenario, view: View) -> tuple[object, ...]:
        return scenario.record.x_bins, scenario.record.x_ranges

    def _set_up(self, name: str, scenario: Scenario, view: View) -> list[Artist]:
        strategy = view.strategy_in(scenario)
        index = scenario.strategies.index(strategy)
        self._grid, self._mirrored = density_of(scenario, strategy)
        shade, edges = colour(index, len(scenario.strategies)), frequency_edges(scenario, index)
        self._stairs = self.axes.stairs(np.zeros(len(edges) - 1), edges, fill=True, color=shade)
        tick_frequencies(self.axes.xaxis, edges)
        # The frame would hide the narrow bars of those that have fixed.
        margin = 0.02 * bool(scenario.population)
        self.axes.set(xlim=(edges[0] - margin, edges[-1] + margin), ylim=(0, 1.02))
        self.axes.set(xlabel=frequency_label(scenario, strategy), ylabel="share")
        return [self._stairs]

    def _show(self, moment: Moment) -> None:
        shares = row_sums(moment.frame.grids[self._grid])
        self._stairs.set_data(shares[::-1] if self._mirrored else shares)
        self._fit(shares.max())
