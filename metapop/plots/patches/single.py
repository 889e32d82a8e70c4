"""One plot each, of a result on a network."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from metapop.engine.sums.per_patch import patch_quantities
from metapop.errors import suggest
from metapop.plots.base.figure_layout import new_axes
from metapop.plots.base.style import add_legend, axis_label
from metapop.plots.curves import CurvePanel
from metapop.plots.patches.graph import patch_label
from metapop.plots.patches.history import F_ST, SpaceTimePanel, curve_names, f_st_columns, patch_columns
from metapop.plots.patches.layout import FEW_PATCHES, is_in_a_row, network_of
from metapop.plots.patches.panel import patch_panel
from metapop.results.analysis import require_one_of
from metapop.results.labels import role_index, role_named
from metapop.results.recording import Recording


def plot_patches(
    result: Recording, time: float | None = None, *, role: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot each patch's mix: on a line as profiles, on a lattice as a map, and otherwise with the links.

    Of several roles it shows the `role`, or else the first.
    """
    network_of(result.scenario)
    frame, index = result.frame(time), role_index(result.scenario, role)
    panel = patch_panel(new_axes(ax), result.scenario, role=index)
    panel.show(frame)
    panel.add_key()
    return panel.axes


def plot_space_time(result: Recording, *, role: str | None = None, ax: Axes | None = None) -> Axes:
    """Plot the mix along a line or a ring of patches, with time running upwards. `role` is as for patches."""
    if not is_in_a_row(network_of(result.scenario)):
        raise ValueError("this plot needs a ring, or a lattice with one axis; use plot_patches")
    index = role_index(result.scenario, role)
    panel = SpaceTimePanel(new_axes(ax), result.scenario, index)
    panel.show(result.by_patch)
    panel.add_key()
    return panel.axes


def plot_patch_means(
    result: Recording,
    name: str | None = None,
    *,
    patches: Sequence[str | int] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Plot a strategy, variable or observable over time, with 95% bands, in these `patches` or all of few."""
    scenario, network = result.scenario, network_of(result.scenario)
    name = name or scenario.strategies[0]
    require_one_of(name, tuple(patch_quantities(scenario)), "a strategy, a variable or an observable")
    if patches is None and network.size > FEW_PATCHES:
        raise ValueError(f"{network.size:,} patches are too many for a curve each; name some in patches=")
    known = network.names.astype(str).tolist()
    chosen = known if patches is None else [patches] if isinstance(patches, str) else [*map(str, patches)]
    for patch in chosen:
        if patch not in known:
            raise ValueError(f'"{patch}" is not a patch; {suggest(patch, known)}')
    panel = CurvePanel(new_axes(ax), curve_names(len(chosen)), scenario, with_spread=False)
    panel.fit(patch_columns(result.by_patch, name, [*map(known.index, chosen)]))
    role = role_named(scenario, name)
    panel.axes.set_ylabel(
        axis_label(f"{role}: " * bool(role) + "frequency of " * (name in scenario.strategies) + name)
    )
    add_legend(panel.axes, panel.axes.lines[-len(chosen) :], [*map(patch_label, chosen)])
    return panel.axes


def plot_f_st(result: Recording, *, ax: Axes | None = None) -> Axes:
    """Plot F_ST over time, with its 95% band. It has a gap wherever only one strategy is left."""
    network_of(result.scenario)
    panel = CurvePanel(new_axes(ax), [F_ST], result.scenario, with_spread=False)
    panel.fit(f_st_columns(result.summary))
    panel.axes.set(ylabel=F_ST, ylim=(0, None))
    return panel.axes
