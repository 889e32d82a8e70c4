"""The figures of a result folder."""

import warnings
from collections.abc import Iterator, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from metapop.errors import MetapopWarning
from metapop.plots.base.figure_layout import add_shared_bar, panels, rendered, titled_figure
from metapop.plots.base.style import add_legend, axis_label, colour, ink
from metapop.plots.captions import (
    free_strategies,
    frequency_label,
    is_lone,
    is_spread_out,
    means_caption,
    mirror_caption,
    quantity_label,
    source_of,
)
from metapop.plots.distribution import draw_distribution
from metapop.plots.gradient import gradient_of_a_run
from metapop.plots.landscape import field_figure
from metapop.plots.maps import SHARE_LABEL
from metapop.plots.patches.figures import network_figures
from metapop.plots.plane.figure import plane_figure
from metapop.plots.plane.plane import has_plane, replaces_portrait
from metapop.plots.portrait.figure import places_for, portrait_figure
from metapop.plots.sample_paths import marks_caption, readable_count, samples_of
from metapop.plots.single import plot_fixed, plot_means, plot_trajectories
from metapop.plots.snapshots import snapshots
from metapop.plots.solved import beside_jumps, expectations
from metapop.plots.variables import has_one_path, needs_log_scale, values_of
from metapop.results.mutant import fates, mutant_of
from metapop.results.recording import Recording
from metapop.results.snapshots import Snapshots
from metapop.results.summary import fixed_strategies, is_one_path, outside_remark, own_names
from metapop.scenario import Scenario
from metapop.scenario.describe import counted, of_size
from metapop.scenario.grids import grids_of
from metapop.scenario.workload import is_deterministic_network

# Steps among a few values cross the whole plot, so fewer paths fit.
_TRAJECTORIES, _WITH_STEPS = 8, 3
# More panels over time than this are not stacked in one column.
_MOST_STACKED = 5


def figure_files(result: Recording, suffix: str = "png") -> dict[str, bytes]:
    """Return the contents of each figure's file, by the figure's name."""
    grids, means = files_of_grids(result, None, suffix), files_of_means(result, suffix)
    observed, paths = files_of_observables(result, suffix), files_of_paths(result, suffix)
    return in_order(result, grids, means, observed, paths, files_of_plane(result, suffix))


def in_order(result: Recording, *parts: dict[str, bytes]) -> dict[str, bytes]:
    """Join the files of grids, means, observables, paths and the plane, which can be drawn side by side."""
    files = {name: file for part in parts for name, file in part.items()}
    first = () if result.scenario.axes or result.scenario.network else ("portrait", "plane")
    return {name: files[name] for name in first if name in files} | files


def files_of_grids(result: Recording, shots: Snapshots | None, suffix: str = "png") -> dict[str, bytes]:
    return rendered(_of_grids(result, shots), suffix)


def files_of_means(result: Recording, suffix: str = "png") -> dict[str, bytes]:
    return rendered(_of_means(result), suffix)


def files_of_observables(result: Recording, suffix: str = "png") -> dict[str, bytes]:
    return rendered(_of_observables(result), suffix)


def files_of_paths(result: Recording, suffix: str = "png") -> dict[str, bytes]:
    return rendered(_of_paths(result), suffix) | _of_the_flow("portrait", _portrait(result), suffix)


def files_of_plane(result: Recording, suffix: str = "png") -> dict[str, bytes]:
    return _of_the_flow("plane", _plane(result), suffix)


def _of_the_flow(name: str, figures: Iterator[tuple[str, Figure]], suffix: str) -> dict[str, bytes]:
    """These take the game to states that the run never met. What happens there must not cost the run."""
    try:
        return rendered(figures, suffix)
    except Exception as error:
        warnings.warn(f"figures/{name}: is left out ({error})", MetapopWarning, stacklevel=3)
        return {}


def warm_up() -> None:
    """Load the fonts, and all else that the first figure would wait for."""
    figure = titled_figure("metapop", 3, 2, "")
    figure.add_subplot()
    rendered([("", figure)])


def _portrait(result: Recording) -> Iterator[tuple[str, Figure]]:
    if not replaces_portrait(result.scenario) and (places := places_for(result)):
        gradient, why_not = gradient_of_a_run(result.scenario, places)
        yield "portrait", portrait_figure(result, places, why_not)
        if gradient:
            yield "gradient", gradient


def _plane(result: Recording) -> Iterator[tuple[str, Figure]]:
    if has_plane(result.scenario):
        yield "plane", plane_figure(result)


def _of_grids(result: Recording, shots: Snapshots | None = None) -> Iterator[tuple[str, Figure]]:
    scenario = result.scenario
    if scenario.network:
        yield from network_figures(shots or Snapshots(result))
    elif "density" in result.grids and is_spread_out(result) and not is_lone(scenario):
        shots = shots or Snapshots(result)
        yield "density", snapshots(shots, "density") if scenario.axes else distributions(result)
        for kind in dict.fromkeys(grid.kind for grid in grids_of(scenario) if grid.kind != "density"):
            yield kind, snapshots(shots, kind)
        if "occupancy" in result.grids:
            yield "mean_frequency", snapshots(shots, "mean_frequency")


def _of_means(result: Recording) -> Iterator[tuple[str, Figure]]:
    scenario = result.scenario
    if scenario.fields:
        yield "fields", field_figure(scenario)
    if "density" not in result.grids and len(result.grids.dims) > 1:
        yield "expectations", expectations(result)
    if f"{scenario.strategies[0]}_jumps_mean" in result.summary:
        yield "beside_jumps", beside_jumps(result)
    yield "frequencies", frequencies(result)
    if "mutant" in result.info:
        yield "mutant", mutant(result)
    if fixed_strategies(scenario, result.summary):
        yield "fixed", fixed(result)


def _of_observables(result: Recording) -> Iterator[tuple[str, Figure]]:
    if result.scenario.space.own_variables:
        yield "variables", variables(result)
    if _observed(result):
        yield "observables", observables(result)


def _of_paths(result: Recording) -> Iterator[tuple[str, Figure]]:
    scenario = result.scenario
    is_exact = is_deterministic_network(scenario)
    if scenario.record.tracked and not result.equation and is_spread_out(result) and not is_exact:
        yield "trajectories", trajectories(result)


def distributions(result: Recording) -> Figure:
    scenario = result.scenario
    caption = f"From {source_of(result)}.{mirror_caption(scenario)} Red: the mean."
    caption += f" {outside_remark(scenario, result.summary.iloc[-1])}"
    names = free_strategies(scenario)
    figure, places = panels(scenario, names, caption, width=8 if len(names) == 1 else 4)
    for name, axes in places.items():
        mesh = draw_distribution(axes, result, name)
    add_shared_bar(figure, mesh, label=SHARE_LABEL, aspect=30)
    return figure


def frequencies(result: Recording) -> Figure:
    scenario = result.scenario
    spread = max(map(len, scenario.space.simplices)) <= 4 and _has_spread(result, scenario.strategies[0])
    figure, places = _over_time(scenario, scenario.space.roles, _bands_caption(result, spread))
    for own, axes in zip(scenario.space.simplices, places.values(), strict=True):
        plot_means(result, own, spread=spread, ax=axes).set_ylim(-0.01, 1.01)
    _share_time(figure)
    return figure


def variables(result: Recording) -> Figure:
    scenario = result.scenario
    names = [variable.name for variable in scenario.space.own_variables]
    # Nothing lies between the values of a switch, and on a log scale a spread would reach down to 0.
    spreads = {
        name: _has_spread(result, name)
        and not (values_of(scenario, name) or needs_log_scale(scenario, name, result.summary[f"{name}_mean"]))
        for name in names
    }
    figure, places = _over_time(scenario, names, _bands_caption(result, any(spreads.values())))
    for name, axes in places.items():
        plot_means(result, name, spread=spreads[name], ax=axes)
        if values := values_of(scenario, name):
            # Else the chance in a level mean would fill the panel.
            axes.update_datalim([(0, value) for value in values])
            axes.autoscale(axis="y")
        axes.set_ylabel(axis_label("mean of " * (not has_one_path(scenario, name)) + name))
    _share_time(figure)
    return figure


def _has_spread(result: Recording, name: str) -> bool:
    is_one = is_one_path(result.scenario, result.info) or is_lone(result.scenario)
    return not is_one and f"{name}_sd" in result.summary and "density" in result.grids


def _bands_caption(result: Recording, spread: bool) -> str:
    pale = f" Pale band: ± one sd{' over all patches' * bool(result.scenario.network)}."
    return means_caption(result, "Dark band" if spread else "Band") + pale * spread


def _over_time(scenario: Scenario, names: Sequence[str], caption: str) -> tuple[Figure, dict[str, Axes]]:
    """Return a figure with axes for each name: in one column, if they are few."""
    if len(names) > _MOST_STACKED:
        return panels(scenario, names, caption, width=4.2)
    figure = titled_figure(scenario, 8, max(4.5, 2.3 * len(names) + 1), caption)
    return figure, dict(zip(names, figure.subplots(len(names), sharex=True, squeeze=False).flat, strict=True))


def _share_time(figure: Figure) -> None:
    for axes in figure.axes if len(figure.axes) <= _MOST_STACKED else ():
        axes.label_outer()


def fixed(result: Recording) -> Figure:
    each = " of a role" * (len(result.scenario.space.roles) > 1)
    caption = f"Subpopulations in which all{each} play one strategy. {means_caption(result)}"
    figure = titled_figure(result.scenario, 8, 4.5, caption)
    plot_fixed(result, ax=figure.add_subplot())
    return figure


def mutant(result: Recording) -> Figure:
    name = str(mutant_of(result.scenario))
    figure = titled_figure(result.scenario, 8, 4.5, f"The fate of one {name}, from {source_of(result)}.")
    axes, shares = figure.add_subplot(), fates(result.replicates, name)
    strategies = result.scenario.strategies
    axes.set_prop_cycle(color=[colour(strategies.index(name), len(strategies)), ink(), ink(0.4)])
    lines = axes.plot(shares.index, shares[["fixed", "lost", "undecided"]])
    add_legend(axes, lines, ["has taken over", "is lost", "undecided"])
    axes.set(xlabel="time", ylabel="share of replicates", ylim=(-0.01, 1.01), xmargin=0)
    return figure


def _observed(result: Recording) -> list[str]:
    scenario = result.scenario
    strategies = free_strategies(scenario) if scenario.axes and not scenario.network else ()
    # A population that is even around a ring has no circular mean.
    names = own_names(scenario, result.summary.dropna(axis=1, how="all"))
    elsewhere = {*scenario.strategies, *(variable.name for variable in scenario.space.variables)}
    return [name for name in names if name in strategies or name not in elsewhere]


def observables(result: Recording) -> Figure:
    """Draw each quantity on its own scale, where a narrow error band can be seen."""
    scenario = result.scenario
    caption = means_caption(result) + mirror_caption(scenario) * bool(scenario.axes and not scenario.network)
    figure, places = panels(scenario, _observed(result), caption)
    for name, axes in places.items():
        plot_means(result, name, ax=axes).set_ylabel(quantity_label(scenario, name))
    return figure


def trajectories(result: Recording) -> Figure:
    scenario = result.scenario
    names = [*free_strategies(scenario), *(() if scenario.network else scenario.axis_names)]
    names += [variable.name for variable in scenario.space.own_variables]
    paths, has_steps = samples_of(result), any(values_of(scenario, name) for name in names)
    most = min(_WITH_STEPS if has_steps else _TRAJECTORIES, paths.trajectories["AgentID"].nunique())
    count = readable_count(paths, most)
    caption = f"{counted(count, 'sample subpopulation')}{of_size(scenario)}."
    caption += " Steps are set a little apart." * (has_steps and count > 1)
    if is_one_path(scenario, result.info):
        count, caption = 1, f"From {source_of(result)}."
    caption += mirror_caption(scenario)
    if scenario.terms.jumps.happens and paths is result._paths.sample:
        caption += " Marks are mutations: ▲ to this strategy, ▼ from it, ● any other."
    caption += marks_caption(paths, count)
    figure, places = _over_time(scenario, names, caption)
    for name, axes in places.items():
        plot_trajectories(result, name, count=count, ax=axes)
        if name in scenario.strategies:
            axes.set_ylabel(frequency_label(scenario, name))
    _share_time(figure)
    return figure
