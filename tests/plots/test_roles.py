"""Figures of roles, and portraits under other rules."""

import numpy as np
import pytest
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from support import game_of, roles_of

import metapop
from metapop import plots
from metapop.plots.base.style import colour
from metapop.plots.figures import figure_files, frequencies, trajectories
from metapop.plots.portrait import PortraitPanel
from metapop.plots.portrait.figure import places_for, portrait_figure

# Inside, a rests at 3/4 and c at 1/3.
SEXES = [[2, 0], [0, 1]], [[1, 0], [0, 3]]
CHASE = [[2, 0], [0, 1]], [[0, 1], [3, 0]]


def new():
    return Figure().add_subplot()


def orbits_in(axes):
    (lines,) = (c for c in axes.collections if isinstance(c, LineCollection))
    assert len(lines.get_segments()) > 2
    return lines.get_segments()


def arrows_in(axes):
    heads = [c for c in axes.collections if isinstance(c, PathCollection)]
    tips = np.array([path.vertices[0] for c in heads for path in c.get_paths()])
    return np.vstack([c.get_offsets() for c in heads]), tips / np.linalg.norm(tips, axis=1, keepdims=True)


@pytest.mark.long
def test_the_square_has_each_role_on_its_own_axis():
    axes = plots.plot_portrait(roles_of(*SEXES), ax=new(), path=False)
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("one: frequency of a", "two: frequency of c")
    fills = {
        tuple(line.get_xydata()[0].round(3)): (to_rgb(line.get_markerfacecolor())[0], line.get_fillstyle())
        for line in axes.lines
        if line.get_marker() == "o" and len(line.get_xdata())
    }
    stable, unstable, saddle = (0, "full"), (1, "full"), (0, "left")
    assert fills == {
        (0, 0): stable,
        (1, 1): stable,
        (0, 1): unstable,
        (1, 0): unstable,
        (0.75, 0.333): saddle,
    }


def test_orbits_in_the_square_keep_their_constant_of_motion():
    axes = plots.plot_portrait(roles_of(*CHASE), ax=new())
    for a, c in map(np.transpose, orbits_in(axes)):
        assert np.ptp(np.log(a * (1 - a) ** 3 * c * (1 - c) ** 2)) < 0.02


@pytest.mark.long
@pytest.mark.parametrize("rule", ["replicator", "logit"])
def test_every_arrow_follows_the_rule(rule):
    figure = portrait_figure(roles_of(*CHASE, game__dynamics=rule), [{}])
    assert ("logit dynamics" in figure.get_suptitle()) == (rule == "logit")
    x, ways = arrows_in(figure.axes[0])
    gains = np.column_stack([3 * x[:, 1] - 1, 1 - 4 * x[:, 0]])
    flow = x * (1 - x) * gains if rule == "replicator" else 1 / (1 + np.exp(-gains)) - x
    assert len(x) > 6 and ((ways * flow).sum(axis=1) > 0.98 * np.linalg.norm(flow, axis=1)).all()


@pytest.mark.long
def test_a_cube_names_each_roles_rule_and_crosses_a_face_at_its_rest_point():
    games = ["c - 0.25", 0], ["0.5 - a", 0], [0, 1]
    figure = portrait_figure(roles_of(*games, **{"game[three].dynamics": "smith"}), [{}])
    assert "replicator dynamics (one, two) and Smith dynamics (three)" in figure.get_suptitle().replace(
        "\n", " "
    )
    guides = [line.get_xydata() for line in figure.axes[0].lines if line.get_linestyle() == ":"]
    np.testing.assert_allclose(guides, [[(0, 0.25), (1, 0.25)], [(0.5, 0), (0.5, 1)]], atol=1e-9)


def test_discrete_orbits_are_generations():
    axes = plots.plot_portrait(roles_of([2, 1], [2, 3], game__dynamics="discrete"), ax=new())
    for orbit in orbits_in(axes):
        odds = orbit[:4] / (1 - orbit[:4])
        np.testing.assert_allclose(odds[1:], odds[:-1] * [2, 2 / 3])
    assert axes.get_title() == "discrete replicator dynamics"


@pytest.mark.long
def test_a_click_in_the_square_gives_both_roles_and_one_in_the_cube_nothing():
    square = PortraitPanel(new(), roles_of(*SEXES), compact=True)
    assert square.frequencies_at(0.2, 0.9) == pytest.approx([0.2, 0.8, 0.9, 0.1])
    assert square.frequencies_at(1.01, 0.4) == pytest.approx([1, 0, 0.4, 0.6])
    assert square.frequencies_at(0.5, 1.1) is None
    cube = PortraitPanel(new(), roles_of([1, 0], [1, 0], [0, 1]), compact=True)
    assert cube.frequencies_at(0.7, 0.7) is None
    assert {"stable", "saddle", "unstable"} < set(cube.entries)


@pytest.mark.long
def test_four_strategies_have_no_faces_if_the_flow_leaves_them():
    panel = PortraitPanel(new(), game_of(np.eye(4).tolist(), game__mutator=0.01), view="faces")
    assert not panel.has_colours and all(np.isfinite(orbit).all() for orbit in orbits_in(panel.axes))


def test_other_shapes_have_no_portrait():
    spec = roles_of([0, 1], [0, 1, 2])
    assert places_for(spec) == []
    with pytest.raises(
        metapop.ScenarioError, match=r"game: its roles have 2 and 3 strat.*metapop equilibria"
    ):
        plots.plot_portrait(spec, ax=new())


@pytest.mark.long
def test_a_rule_must_take_the_sign_of_fitness_everywhere_but_on_the_rim():
    with pytest.raises(
        metapop.ScenarioError, match=r'game\[two\].baseline: .* too low for "discrete"; .*baseline'
    ):
        plots.plot_portrait(roles_of([1, 2], [[1, -1], [0, 3]], game__dynamics="discrete"), ax=new())
    # The mean fitness is 0 at two corners.
    assert orbits_in(plots.plot_portrait(roles_of(*SEXES, game__dynamics="adjusted"), ax=new()))


@pytest.mark.long
def test_the_figures_of_a_run_show_every_role():
    start = [[0.25, 0.75], [1, 0]]
    result = metapop.simulate(roles_of(*SEXES, population__size=[4, 7], run__agents=50, initial__x=start))
    assert list(figure_files(result))[:3] == ["portrait", "density", "joint"]
    legends = [
        [text.get_text() for text in axes.get_legend().get_texts()] for axes in frequencies(result).axes
    ]
    assert legends == [["a", "b"], ["c", "d"]]
    paths = trajectories(result)
    assert [axes.get_ylabel() for axes in paths.axes] == ["one: frequency of a", "two: frequency of c"]
    assert "What is not" not in paths.get_suptitle()
    (mesh,) = plots.plot_joint(result, 0, ax=new()).collections
    # By (up, across).
    assert np.argwhere(mesh.get_array() == 1).tolist() == [[7, 1]]


@pytest.mark.long
def test_patches_are_coloured_by_one_role_at_a_time():
    network = {"network": {"shape": "ring", "size": 3}, "run": {"duration": 1}}
    result = metapop.simulate(roles_of([0, 0], [0, 0, 0], initial__x=[[1, 0], [0, 1, 0]], **network))
    for role, strategy in (("one", 0), ("two", 3)):
        axes = plots.plot_space_time(result, role=role, ax=new())
        assert axes.get_title() == role
        assert np.allclose(axes.images[0].get_array()[..., :3], to_rgb(colour(strategy, 5)))
    with pytest.raises(ValueError, match='"tow" is not a role'):
        plots.plot_patches(result, role="tow", ax=new())
