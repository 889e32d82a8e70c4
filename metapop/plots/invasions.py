"""The invasion diagram: strategies with their long-run shares, and who takes over from whom."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

from metapop.analysis.fixation.pure_states import PureStates
from metapop.plots.base.figure_layout import titled_figure
from metapop.plots.base.style import colour, ink, plain, short_name
from metapop.results.fixation_tables import NEUTRAL, log_ratios, power_text
from metapop.scenario import Scenario
from metapop.wording import percent

# In pairs of states that an invasion joins: eight strategies have 28.
_MOST_PAIRS = 30
# Up to so many, invasions that selection opposes are drawn too.
_MOST_WITH_ALL_ARROWS = 4
# Beyond so many states an arrow takes its invader's colour, so that it can be followed through the others.
_MOST_IN_BLACK = 5
_MOST_NAMES = 64
_KINDS: dict[str, dict[str, Any]] = {
    "favoured: above 1/N": {"strength": 0.9, "linestyle": "-"},
    "neutral: 1/N": {"strength": 0.55, "linestyle": (0, (1, 2))},
    "opposed: below 1/N": {"strength": 0.5, "linestyle": (0, (4, 3))},
}
_FAVOURED, _NEUTRAL, _OPPOSED = _KINDS


def invasion_figure(scenario: Scenario, setting: str, pairs: pd.DataFrame, long_run: pd.DataFrame) -> Figure:
    assert scenario.population
    states, shares = PureStates(scenario.space), long_run["share"].to_numpy()
    d, names = len(states), [plain(name) for name in short_names(states)]
    # log10 of Nρ, by (state after, state before).
    ratios = np.full((d, d), np.nan)
    ratios[states.afters, states.befores] = log_ratios(states, scenario.population.sizes, pairs)
    if len(states.contests) > _MOST_PAIRS:
        side = min(14, 5 + 0.14 * d)
        figure = titled_figure(scenario, side + 2.5, side, f"{setting}. One invader's chance, against 1/N.")
        _draw_matrix(figure, names, ratios, shares)
        return figure
    within = " in one role" * (len(states.roles) > 1)
    caption = (
        f"{setting}. An arrow leads from the resident to the invader{within}, with its chance in units of "
        "1/N. Discs give the long-run shares."
    )
    # Clockwise, with a level base.
    angles = np.pi / 2 + np.pi / d * (1 - d % 2) - 2 * np.pi * _places_on_the_ring(states) / d
    centres = np.exp(1j * angles)
    radii = (0.13 + 0.12 * np.sqrt(np.nan_to_num(shares))) * min(1, 0.95 * abs(centres[1] - centres[0]))
    # In inches: the radius of the ring, and the room for a name beside it.
    unit, beside = 2.1 + 0.25 * max(0, d - 4), 0.11 * max(map(len, names)) * (1 if d > 4 else 0.3)
    wide = max(3.2 / unit, centres.real.max() + 0.32 + beside / unit)
    low, high = centres.imag.min() - 0.42, centres.imag.max() + 0.42
    figure = titled_figure(scenario, 2 * wide * unit + 0.1, (high - low) * unit + 1.4, caption)
    axes = figure.add_subplot(aspect="equal", xlim=(-wide, wide), ylim=(low, high))
    axes.set_axis_off()
    _draw_nodes(axes, names, centres, radii, shares)
    has_all = len(states.contests) <= _MOST_WITH_ALL_ARROWS
    kinds = _draw_arrows(axes, centres, radii, ratios, has_all)
    handles = [Line2D([], [], **_style(k)) for k in kinds]
    hidden = None if has_all else "Invasions below 1/N are not drawn"
    if handles or hidden:
        figure.legend(handles, kinds, loc="outside lower center", ncols=3, frameon=False, title=hidden)
    return figure


def short_names(states: PureStates) -> list[str]:
    return [" + ".join(short_name(states.space.strategies[k]) for k in rows) for rows in states.rows]


def _places_on_the_ring(states: PureStates) -> np.ndarray:
    """Order the states as a reflected Gray code, so that neighbours differ in one role."""
    places = np.zeros(len(states), int)
    for span, own in zip(states.space.spans, np.transpose(states.rows), strict=True):
        places = len(span) * places + np.where(places % 2, span[-1] - own, own - span[0])
    return places


def _style(kind: str) -> dict[str, Any]:
    return {"color": ink(_KINDS[kind]["strength"]), "linestyle": _KINDS[kind]["linestyle"]}


def _draw_nodes(
    axes: Axes, names: list[str], centres: np.ndarray, radii: np.ndarray, shares: np.ndarray
) -> None:
    for k, (name, centre, radius, share) in enumerate(zip(names, centres, radii, shares, strict=True)):
        edge, at = colour(k, len(names)), (centre.real, centre.imag)
        face = 0.3 * np.array(to_rgb(edge)) + 0.7 * np.array(ink(0))
        axes.add_patch(Circle(at, radius, facecolor=face, edgecolor=edge, linewidth=2))
        axes.text(*at, _share_text(share), ha="center", va="center", size=9 if radius < 0.16 else 11)
        # Above or below, where a long name has room; beside, where it would meet an arrow there.
        is_beside = len(names) > 4 and abs(centre.imag) < 0.5
        side = np.sign(centre.real) if is_beside else 1j if centre.imag > -0.1 else -1j
        end = centre + (radius + 0.04) * side
        across = ("center", "left", "right")[int(side.real)]
        up = ("center", "bottom", "top")[int(side.imag)]
        axes.text(end.real, end.imag, name, ha=across, va=up, size=12, in_layout=False)


def _share_text(share: float) -> str:
    if math.isnan(share):
        return "?"
    return "<0.1%" if 0 < share < 0.001 else ">99.9%" if 0.999 < share < 1 else percent(round(share, 3))


def _draw_arrows(
    axes: Axes, centres: np.ndarray, radii: np.ndarray, ratios: np.ndarray, has_all: bool
) -> list[str]:
    """Draw the invasions, and return the kinds that were drawn."""
    d, kinds, curves = len(centres), set(), []
    is_shown = ratios > (-np.inf if has_all else -NEUTRAL)
    is_neutral, most = np.abs(ratios) < NEUTRAL, max(ratios[is_shown].max(initial=0), 0.3)
    for invader, resident in np.argwhere(is_shown):
        ratio = ratios[invader, resident]
        is_mutual = is_neutral[invader, resident] and is_neutral[resident, invader]
        if is_mutual and invader < resident:
            continue
        kinds.add(kind := _NEUTRAL if is_neutral[invader, resident] else _FAVOURED if ratio > 0 else _OPPOSED)
        start, end = centres[resident], centres[invader]
        bend = 0.22j * (end - start) / abs(end - start) * (is_shown[resident, invader] and not is_mutual)
        along = np.linspace(0, 1, 201)
        curve = start + along * (end - start) + 2 * along * (1 - along) * bend * (1.6 if d == 2 else 1)
        curve = curve[
            (abs(curve - start) > radii[resident] + 0.03) & (abs(curve - end) > radii[invader] + 0.03)
        ]
        style = _style(kind) | {"linewidth": 1.2 + 2 * max(0, ratio) / most}
        if d > _MOST_IN_BLACK and kind == _FAVOURED:
            style["color"] = colour(invader, d)
        _draw_arrow(axes, curve, style, has_head=not is_mutual)
        curves.append((curve, "" if kind == _NEUTRAL else power_text(ratio, _digits(ratio)), kind))
    _label(axes, curves)
    return [kind for kind in _KINDS if kind in kinds]


def _digits(ratio: float) -> int:
    """Return enough digits to tell the ratio from 1."""
    return max(3, 1 - math.floor(math.log10(max(abs(ratio), NEUTRAL))))


def _draw_arrow(axes: Axes, curve: np.ndarray, style: dict[str, Any], has_head: bool) -> None:
    shaft = curve[abs(curve - curve[-1]) >= 0.06 * has_head]
    axes.plot(shaft.real, shaft.imag, **style)
    if has_head:
        way = (curve[-1] - shaft[-1]) / abs(curve[-1] - shaft[-1])
        head = curve[-1] - way * (0.06 + 0.008 * style["linewidth"]) * np.array([0, 1 + 0.36j, 1 - 0.36j])
        axes.fill(head.real, head.imag, color=style["color"], linewidth=0, zorder=2)


def _label(axes: Axes, curves: list[tuple[np.ndarray, str, str]]) -> None:
    """Put each label on its own arrow, where it is furthest from the other arrows and labels."""
    taken: list[complex] = []
    for k, (curve, text, kind) in enumerate(curves):
        if not text:
            continue
        shares = np.linspace(0.2, 0.75, 23)
        spots = curve[(shares * len(curve)).astype(int)]
        others = np.concatenate([[9], *(other for j, (other, *_) in enumerate(curves) if j != k)])
        room = np.minimum(
            abs(spots[:, None] - others).min(axis=1), abs(spots[:, None] - [9, *taken]).min(axis=1) / 2
        )
        taken.append(spot := spots[(np.minimum(room, 0.14) - 0.02 * abs(shares - 0.5)).argmax()])
        box = {"boxstyle": "round,pad=0.15", "facecolor": ink(0), "linewidth": 0}
        shade = ink(1 if kind == _FAVOURED else 0.65)
        axes.text(spot.real, spot.imag, text, ha="center", va="center", size=9.5, color=shade, bbox=box)


def _draw_matrix(figure: Figure, names: list[str], ratios: np.ndarray, shares: np.ndarray) -> None:
    """Draw the chances as a matrix, for so many states that arrows would be a tangle."""
    cells, bars = figure.subplots(1, 2, sharey=True, width_ratios=[5, 1])
    reach = max(np.nanmax(ratios), 0.3)
    cells.set(facecolor=ink(0.3))
    image = cells.imshow(ratios.clip(-2 * reach), cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    named = range(0, len(names), math.ceil(len(names) / _MOST_NAMES))
    size, labels = min(10, 480 / len(named)), names[:: named.step]
    cells.set_xticks(named, labels, rotation=90, size=size)
    cells.set_yticks(named, labels, size=size)
    cells.set(xlabel="resident", ylabel="invader")
    bars.barh(range(len(names)), np.nan_to_num(shares), color=ink(0.6))
    bars.set(xlabel="long-run share")
    figure.colorbar(image, ax=bars, label="log₁₀ of the chance in units of 1/N", extend="min", shrink=0.6)
