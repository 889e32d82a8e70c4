"""One plot each. `time` is a recorded time, and the last one if left out."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from metapop.plots.base.figure_layout import new_axes
from metapop.plots.base.fonts import lend_fonts
from metapop.plots.base.style import add_legend, colour, plain, short_name
from metapop.plots.captions import is_lone
from metapop.plots.curves import FIXED_LABEL, CurvePanel
from metapop.plots.distribution import draw_distribution
from metapop.plots.maps import SHARE_LABEL, MapPanel, share_scale, time_and_outside
from metapop.plots.sample_paths import draw_paths, samples_of, some_of
from metapop.plots.variables import needs_log_scale, tick_values, values_of
from metapop.results.analysis import require_one_of
from metapop.results.intervals import BAND
from metapop.results.labels import role_index, role_named, strategy_labels, with_role
from metapop.results.overview import overview_of
from metapop.results.paths import Paths, no_replacements
from metapop.results.recording import Recording
from metapop.results.replay import Replay
from metapop.results.summary import fixed_names, is_one_path
from metapop.scenario.grids import bin_ranges, density_of, grids_of
from metapop.scenario.workload import distinct_agents, distinct_replicates

_NEEDS = {"simplex": "exactly three strategies", "joint": "two roles of two strategies"}


def _strategy(result: Recording, name: str | None) -> str:
    name = name or result.scenario.strategies[0]
    require_one_of(name, result.scenario.strategies, "a strategy")
    return name


def _plot_grid(
    result: Recording,
    name: str,
    time: float | None,
    tracked: bool,
    ax: Axes | None,
    mirrored: bool = False,
    curve: bool = False,
    whole: bool = False,
) -> Axes:
    frame, scenario, note = result.frame(time), result.scenario, ""
    if name not in result.grids:
        needs = _NEEDS.get(name.partition("_")[0], "two or more axes")
        raise ValueError(f"this plot needs {needs}; use plot_density")
    if whole:
        if not (overview := overview_of(result, np.flatnonzero(result.summary["time"] == frame.time))):
            raise ValueError("this result has no subpopulations to draw beyond space.range; widen that")
        frame, scenario = replace(overview.frame(0), tracked=frame.tracked), overview.scenario
        if overview.size < distinct_agents(scenario) * distinct_replicates(scenario):
            note = f", from a sample of {overview.size:,}"
    is_share = not name.startswith("mean_")
    scale = share_scale(scenario.run.pooled_agents, frame.grids[name].max()) if is_share else None
    panel = MapPanel(new_axes(ax), scenario, name, frame.windows, scale, mirrored, tracked, curve, whole)
    panel.show(frame)
    panel.axes.set_title(panel.axes.get_title() + note)
    panel.add_colour_bar()
    return panel.axes


def plot_density(
    result: Recording,
    time: float | None = None,
    *,
    strategy: str | None = None,
    tracked: bool = False,
    stable: bool = True,
    whole: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Plot a strategy's frequency against the first axis, or with no space its histogram.

    `tracked` adds a dot per tracked subpopulation, and `stable` a red curve of stable rest points.
    `whole` widens the picture beyond space.range, to hold the whole population.
    """
    if not result.scenario.axes:
        return plot_marginal(result, _strategy(result, strategy), time, ax=ax)
    name, mirrored = density_of(result.scenario, _strategy(result, strategy))
    return _plot_grid(result, name, time, tracked, ax, mirrored, stable, whole)


def plot_distribution(result: Recording, strategy: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot how a strategy's frequency is spread inside space.range, through time. The mean is red."""
    name, axes = _strategy(result, strategy), new_axes(ax)
    axes.figure.colorbar(draw_distribution(axes, result, name), ax=axes, label=SHARE_LABEL, aspect=30)
    lend_fonts(axes)
    return axes


def plot_simplex(
    result: Recording,
    time: float | None = None,
    *,
    role: str | None = None,
    tracked: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Plot three strategies on a triangle: those of the `role`, or of the first role that has three."""
    scenario = result.scenario
    name = next((grid.name for grid in grids_of(scenario) if grid.kind == "simplex"), "simplex")
    if role is not None:
        role_index(scenario, role)
        name = f"simplex_{role}"
    return _plot_grid(result, name, time, tracked, ax)


def plot_joint(
    result: Recording, time: float | None = None, *, tracked: bool = False, ax: Axes | None = None
) -> Axes:
    """Plot two roles of two strategies on the unit square."""
    return _plot_grid(result, "joint", time, tracked, ax)


def plot_occupancy(
    result: Recording, time: float | None = None, *, tracked: bool = False, ax: Axes | None = None
) -> Axes:
    return _plot_grid(result, "occupancy", time, tracked, ax)


def plot_mean_frequency(
    result: Recording, time: float | None = None, *, strategy: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot a strategy's mean frequency over the first two axes. Empty cells are blank."""
    return _plot_grid(result, f"mean_{_strategy(result, strategy)}", time, False, ax)


def plot_means(
    result: Recording,
    names: str | Sequence[str] | None = None,
    *,
    spread: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """Plot means over time with 95% bands, by default the strategies'. `spread` adds a band of ± one sd."""
    scenario = result.scenario
    chosen = [names] if isinstance(names, str) else list(names or scenario.strategies)
    known = [n for n in scenario.quantity_names if f"{n}_mean" in result.summary]
    for name in chosen:
        require_one_of(name, tuple(known), "in the summary")
    panel = CurvePanel(new_axes(ax), chosen, scenario, spread)
    panel.fit(result.summary)
    is_one = is_one_path(scenario, result.info) or is_lone(scenario)
    labels = ("value", "frequency") if is_one else ("mean", "mean frequency")
    label = labels[set(chosen) <= set(scenario.strategies)]
    role, *others = {role_named(scenario, name) for name in chosen}
    label = f"{short_name(role)}: " * bool(role and not others) + (chosen[0] if len(chosen) == 1 else label)
    panel.axes.set_ylabel(plain(label))
    lend_fonts(panel.axes)
    return panel.axes


def plot_fixed(result: Recording, *, ax: Axes | None = None) -> Axes:
    """Plot the share of finite subpopulations in which each strategy has fixed, with 95% bands."""
    scenario = result.scenario
    if not scenario.population:
        raise ValueError("this plot needs finite subpopulations; give the scenario a population.size")
    axes = plot_means(result, fixed_names(scenario), ax=ax)
    add_legend(axes, axes.lines[-len(scenario.strategies) :], strategy_labels(scenario))
    axes.set(ylabel=FIXED_LABEL, ylim=(-0.01 * axes.get_ylim()[1], None))
    return axes


def plot_trajectories(
    source: Recording | Replay, name: str | None = None, *, count: int = 8, ax: Axes | None = None
) -> Axes:
    """Plot a strategy, axis or variable of `count` subpopulations. Jumps to it are ▲, from it ▼, others ●.

    A replacement is ○ by colonisation, and × after extinction. Many of them are ticks above the plot.
    """
    if isinstance(source, Recording):
        paths, strategies = samples_of(source), source.scenario.strategies
    else:
        paths, strategies = Paths(*source, no_replacements()), ()
    names, axes = tuple(paths.trajectories.columns[3:]), new_axes(ax)
    name = name or names[0]
    require_one_of(name, names, "a strategy, an axis or a variable")
    shown, label, switches = some_of(paths, count), name, tuple[float, ...]()
    if isinstance(source, Recording):
        label, switches = with_role(source.scenario, name), values_of(source.scenario, name)
        if switches:
            tick_values(axes, source.scenario, name)
        elif needs_log_scale(source.scenario, name, shown.trajectories[name]):
            axes.set_yscale("log")
    draw_paths(axes, shown, name, name in strategies, switches)
    axes.set(xlabel="time", ylabel=plain(label))
    axes.margins(x=0)
    lend_fonts(axes)
    return axes


def plot_marginal(result: Recording, name: str, time: float | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the probability density of a strategy or axis. Its area is the share inside the window."""
    frame, axes = result.frame(time), new_axes(ax)
    shares = result.marginal(name).sel(time=frame.time)
    ends = bin_ranges(result.scenario)[result.scenario.state_names.index(name)]
    edges = shares[name].attrs.get("edges", np.linspace(*ends, len(shares) + 1))
    axes.stairs(shares.to_numpy() / np.diff(edges), edges, label=time_and_outside(result.scenario, frame))
    axes.set(xlabel=plain(with_role(result.scenario, name)), ylabel="probability density")
    axes.margins(y=0.3)
    axes.legend(frameon=False)
    lend_fonts(axes)
    return axes


def plot_composition(
    result: Recording, time: float | None = None, *, axis: str | None = None, ax: Axes | None = None
) -> Axes:
    """Plot each strategy's mean frequency along an axis, where there are subpopulations."""
    at, axes, names = result.frame(time).time, new_axes(ax), strategy_labels(result.scenario)
    means = result.composition(axis).sel(time=at)
    places = means[means.dims[1]]
    lines = [
        axes.plot(places, row, ".-", color=colour(k, len(names)), markersize=3)[0]
        for k, row in enumerate(means)
    ]
    add_legend(axes, lines, names)
    axes.set(
        xlabel=plain(str(places.name)), ylabel="mean frequency", ylim=(-0.01, 1.01), title=f"t = {at:.4g}"
    )
    lend_fonts(axes)
    return axes


def plot_first_passage(result: Recording, condition: str, *, ax: Axes | None = None) -> Axes:
    """Plot the share of subpopulations that have met the condition by each time.

    Its 95% band assumes independence, so a run with mixing or turnover has none.
    """
    passages, axes, end = result.first_passage(condition), new_axes(ax), result.summary["time"].iloc[-1]
    is_bound, count = "time" not in passages, len(passages)
    arrivals = np.sort(passages["time_at_most" if is_bound else "time"].dropna())
    times = np.union1d([0, end], arrivals[::-1][:: 1 + len(arrivals) // 1000])
    share = np.searchsorted(arrivals, times, side="right") / count
    never = f"{count - len(arrivals):,} of {count:,} never"
    label = f"{condition} (a lower bound; {never} seen)" if is_bound else f"{condition} ({never})"
    (line,) = axes.step(times, share, where="post", label=plain(label).lstrip("_"))
    # Wilson's interval, which stays honest at shares of 0 and 1.
    pull = BAND**2 / count
    centre = (share + pull / 2) / (1 + pull)
    half = np.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    half *= not (result.scenario.interaction or is_bound)
    axes.fill_between(
        times, centre - half, centre + half, step="post", color=line.get_color(), alpha=0.2, linewidth=0
    )
    axes.set(xlabel="time", ylabel="share that has arrived", xlim=(0, times[-1]), ylim=(0, 1.01))
    axes.legend(frameon=False)
    lend_fonts(axes)
    return axes
