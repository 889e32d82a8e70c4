"""The phase plane, and the figures of variables."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure
from support import game_of, roles_of

import metapop
from metapop import plots
from metapop.cli.entry import run_command
from metapop.errors import ScenarioError
from metapop.plots import figures
from metapop.plots.plane import has_plane, plane_figure
from metapop.plots.portrait.figure import places_for
from metapop.plots.portrait.marks import path_colour
from metapop.plots.sweep import sweep_figures

RESOURCE = {"start": 0.2, "change": "n*(1 - n)*(3*a - 1)", "range": [0, 1]}
WEATHER = {"values": [-1, 0.5, 3], "switching": 1, "start": 0.5}


def commons(**changes):
    return game_of(["4*(1 - 2*n)", 0], **{"variables": {"n": RESOURCE}, "run__duration": 10} | changes)


def conserved(a, n):
    """Constant along the orbits of `commons`."""
    return np.log(a) + 2 * np.log(1 - a) + 4 * np.log(n * (1 - n))


def new_axes():
    return Figure().add_subplot()


def nullclines(axes):
    return [level.get_paths()[0].vertices.T for level in axes.collections if isinstance(level, ContourSet)]


def path_in(axes):
    """Return the cloud and the paths, each by (coordinate, point)."""
    cloud, path, *_ = (line.get_xydata() for line in axes.lines if line.get_color() == path_colour())
    return cloud[np.isfinite(cloud).all(axis=1)].T, path[np.isfinite(path).all(axis=1)].T


def segments(axes, width):
    fitting = (c for c in axes.collections if hasattr(c, "get_segments") and c.get_segments())
    return [
        line for c in fitting if c.get_linewidth()[0] == pytest.approx(width) for line in c.get_segments()
    ]


def test_which_scenarios_have_a_plane():
    tally, season = {"start": 0, "change": "a"}, {"start": 0, "change": "cos(t)"}
    assert has_plane(commons(variables={"n": RESOURCE, "sum": tally, "w": WEATHER}))
    assert has_plane(metapop.load_scenario("drift"))
    assert not has_plane(metapop.load_scenario("random_motion"))
    assert not has_plane(game_of([1, 0], variables={"sum": tally}))
    assert not has_plane(game_of(["u", 0], variables={"u": season}))
    assert not has_plane(commons(variables={"n": RESOURCE | {"change": "sum - n"}, "sum": tally}))


def test_the_plane_has_the_nullclines_the_centre_and_closed_streamlines():
    axes = plots.plot_plane(commons(), ax=new_axes(), path=False)
    of_a, of_n = nullclines(axes)
    np.testing.assert_allclose(of_a[1], 1 / 2, atol=1e-4)
    np.testing.assert_allclose(of_n[0], 1 / 3, atol=1e-4)
    marks = np.vstack([line.get_xydata() for line in axes.lines if line.get_zorder() == 8])
    assert sorted(map(tuple, marks.round(3))) == [(0, 0), (0, 1), (0.333, 0.5), (1, 0), (1, 1)]
    lines = segments(axes, width=0.72)
    assert len(lines) > 4 and all(np.ptp(conserved(*line.T)) < 0.02 for line in lines)


@pytest.mark.long
def test_the_orbit_is_a_curve_however_few_times_were_recorded():
    result = metapop.simulate(commons(record__frames=2))
    _, path = path_in(plane_figure(result).axes[0])
    assert np.ptp(conserved(*path)) < 1e-4 and np.abs(np.diff(path)).max() < 0.011
    np.testing.assert_allclose(path[:, -1], result.summary[["a_mean", "n_mean"]].iloc[-1], atol=1e-5)
    assert list(figures.figure_files(result)) == ["plane", "frequencies", "variables"]


def test_the_separatrices_of_an_axis_with_drift():
    """In z = logit(a), dz/dt = y and dy/dt = z, so they are y = ±z."""
    saddle = game_of(["y", 0], space__range=[-2, 2], motion={"drift": "log(a/b)", "diffusion": 0.1})
    axes = plots.plot_plane(saddle, ax=new_axes())
    ways = []
    for a, y in (line.T for line in segments(axes, width=1.8)):
        np.testing.assert_allclose(np.abs(y), np.abs(np.log(a / (1 - a))), atol=0.06)
        ways.append((np.sign(y.mean() * (a.mean() - 0.5)), np.abs(y[-1]) > np.abs(y[0])))
    assert sorted(ways) == [(-1, False)] * 2 + [(1, True)] * 2


def test_a_pole_is_no_nullcline():
    stock = {"start": 5, "change": "1 - n*a", "range": [-25, 50]}
    saturating = game_of(["n/(10 + n) - 0.5", 0], variables={"n": stock})
    _, n = nullclines(plots.plot_plane(saturating, ax=new_axes(), path=False))[0]
    np.testing.assert_allclose(n, 10, atol=0.01)


def test_the_plane_follows_the_rule_of_change():
    a, n = nullclines(plots.plot_plane(commons(game__dynamics="logit"), ax=new_axes(), path=False))[0]
    np.testing.assert_allclose(a, 1 / (1 + np.exp(-4 * (1 - 2 * n))), atol=1e-3)


@pytest.mark.long
def test_each_value_of_a_switch_has_a_plane_with_the_paths_that_are_at_it():
    variables = {"n": {"start": 0, "change": "w - n"}, "w": WEATHER | {"values": [-1, 0.5]}}
    result = metapop.simulate(commons(variables=variables, run__agents=40))
    last = result.trajectories.query("time == 10")
    for axes, w in zip(plane_figure(result).axes, (-1, 0.5), strict=True):
        assert axes.get_title() == f"w = {w}"
        np.testing.assert_allclose(nullclines(axes)[1][1], w, atol=1e-6)
        np.testing.assert_array_equal(path_in(axes)[0], last.loc[last["w"] == w, ["a", "n"]].T)


@pytest.mark.long
def test_an_abundance_gets_log_scales_and_a_window_that_holds_its_rest_points():
    size = {"start": 1, "change": "N*(2 - N/K)", "range": [0, "inf"]}
    growing = game_of(["1 - N/K", 0], variables={"N": size}, parameters={"K": 1e6}, run__duration=5)
    result = metapop.simulate(growing)
    plane, over_time = plane_figure(result).axes[0], figures.variables(result).axes[0]
    assert plane.get_yscale() == over_time.get_yscale() == "log"
    assert plane.get_ylim()[0] < 1 and 2e6 < plane.get_ylim()[1] < 1e8
    assert np.exp(9.9) < over_time.get_ylim()[1] < 1e5
    ((_, figure),) = sweep_figures(growing, metapop.sweep(growing, {"K": [1, 10, 1e6]}))
    assert [axes.get_yscale() for axes in figure.axes] == ["linear", "log"]


def test_a_plane_is_refused_with_a_remedy():
    two = commons(variables={"n": RESOURCE | {"change": "u - n"}, "u": {"start": 0, "change": "a - u"}})
    for scenario, words in ((game_of([1, 0]), "use plot_portrait"), (two, "choose from n, u")):
        with pytest.raises(ScenarioError, match=words):
            plots.plot_plane(scenario, ax=new_axes())
    axes = plots.plot_plane(two, {"u": 0.25}, new_axes(), path=False)
    np.testing.assert_allclose(nullclines(axes)[1][1], 0.25, atol=1e-6)


def test_a_switch_has_a_portrait_for_each_of_its_values():
    assert places_for(roles_of(["w - c", 0], ["a", 0], variables={"w": WEATHER})) == [
        {"w": w} for w in WEATHER["values"]
    ]


@pytest.mark.long
@pytest.mark.may_warn("one replicate has no standard errors")
def test_one_subpopulation_under_shared_weather_has_steps_and_its_replicates_are_the_sample_paths():
    shared = game_of(["w", 0], variables={"w": WEATHER | {"shared": True}}, run__duration=2)
    one = metapop.simulate(shared)
    assert list(figures.figure_files(one)) == ["portrait", "frequencies", "variables", "trajectories"]
    assert figures.variables(one).axes[0].lines[0].get_drawstyle() == "steps-mid"
    three = metapop.simulate(shared, replicates=3)
    assert figures.variables(three).axes[0].lines[0].get_drawstyle() == "default"
    drawn = [line.get_ydata() for line in figures.trajectories(three).axes[0].lines]
    np.testing.assert_array_equal(np.ravel(drawn), three.replicates["a_mean"])


@pytest.mark.long
def test_each_patch_has_a_curve_of_its_variable():
    stock = {"start": "degree", "change": "-u"}
    star = game_of(["u", 0], variables={"u": stock}, network={"shape": "star", "size": 3}, run__agents=None)
    result = metapop.simulate(star)
    ends = [line.get_ydata()[-1] for line in plots.plot_patch_means(result, "u", ax=new_axes()).lines]
    np.testing.assert_allclose(ends, np.array([2, 1, 1]) / np.e, rtol=1e-4)
    assert {"variables", "patch_means", "plane"} <= set(figures.figure_files(result))


@pytest.mark.long
def test_the_portrait_command_draws_the_plane_unless_its_variable_is_held(tmp_path):
    for at, name in (((), "plane"), (("--at", "resource=0.3"), "portrait")):
        assert run_command(["portrait", "commons", *at, "--out", str(tmp_path / name)]) == 0
        assert {path.stem for path in (tmp_path / name / "figures").iterdir()} == {name}
    points = pd.read_csv(tmp_path / "plane/equilibria.csv").query("stability == 'neutral'")
    np.testing.assert_allclose(points[["cooperate", "resource"]], [[1 / 3, 1 / 2]], atol=1e-7)
