import numpy as np
import pytest
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from support import game_of

import metapop
from metapop.cli.entry import run_command
from metapop.plots import plot_portrait
from metapop.plots.portrait import PortraitPanel
from metapop.plots.portrait.figure import places_for

CYCLE = np.array([[0, -1, 1], [1, 0, -1], [-1, 1, 0]])
CORNERS = np.array([(0.5, 3**0.5 / 2), (1, 0), (0, 0)])


def drawn(source, **options):
    return plot_portrait(source, ax=Figure().add_subplot(), **options)


def frequencies(points):
    return np.linalg.solve(
        np.vstack([CORNERS.T, np.ones(3)]), np.vstack([np.transpose(points), np.ones(len(points))])
    ).T


def marks(axes):
    """The fill of each rest point, by its place."""
    return {
        tuple(line.get_xydata()[0].round(3)): (to_hex(line.get_markerfacecolor()), line.get_fillstyle())
        for line in axes.lines
        if line.get_marker() == "o" and line.get_markerfacecolor() != "none" and len(line.get_xdata()) == 1
    }


def legend_of(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def test_the_orbits_of_a_cycle_keep_their_product_and_the_arrows_follow_the_flow():
    axes = drawn(game_of(CYCLE.tolist()))
    (lines,) = (c for c in axes.collections if isinstance(c, LineCollection))
    assert len(lines.get_segments()) > 3
    for orbit in lines.get_segments():
        assert np.ptp(np.log(frequencies(orbit).prod(axis=1))) < 0.01
    heads = [c for c in axes.collections if isinstance(c, PathCollection)]
    x = frequencies(np.vstack([c.get_offsets() for c in heads]))
    tips, flow = (
        np.array([p.vertices[0] for c in heads for p in c.get_paths()]),
        (x * (x @ CYCLE.T)) @ CORNERS,
    )
    assert len(x) > 10
    assert (
        (tips * flow).sum(axis=1) > 0.98 * np.linalg.norm(tips, axis=1) * np.linalg.norm(flow, axis=1)
    ).all()
    assert legend_of(axes) == ["saddle", "neutral", "from the start"]


@pytest.mark.parametrize(("at", "hawks"), [(None, 0.667), ({"y": 1}, 0.444)])
def test_a_line_has_its_rest_points_where_the_game_is_held(at, hawks):
    open_, filled = ("#ffffff", "full"), ("#000000", "full")
    assert marks(drawn("drift", at=at)) == {(0, 0): open_, (1, 0): open_, (hawks, 0): filled}


def test_a_line_of_rest_points_is_drawn_piece_by_piece():
    axes = drawn(game_of([[3, 0, 3], [5, 1, 1.4], [3, 0.9, 3]]), path=False)
    assert legend_of(axes)[-2:] == ["unstable line", "neutral line"]
    (grey,) = (line for line in axes.lines if line.get_color() == "#9a9a9a")
    c = frequencies(grey.get_xydata())[:, 2]
    assert (np.nanmin(c), np.nanmax(c)) == pytest.approx((5 / 9, 1), abs=1e-5)


def test_a_result_gives_its_own_path():
    result = metapop.simulate(game_of([1, 0], motion__diffusion=1))
    axes = drawn(result)
    assert legend_of(axes)[-1] == "mean of the run"
    assert any(np.array_equal(line.get_xdata()[:-1], result.summary["a_mean"]) for line in axes.lines)


@pytest.mark.parametrize("x", [[0.3, 0.7], [0.2, 0.3, 0.5], [0.2, 0.3, 0.5, 0], [0.1, 0, 0.3, 0.6]])
def test_a_click_gives_the_mixture_that_is_drawn_there(x):
    panel = PortraitPanel(Figure().add_subplot(), game_of(np.eye(len(x)).tolist()), compact=True)
    panel.show(np.transpose([x]))
    places = panel.moving[-1].get_xydata()
    assert panel.frequencies_at(*places[np.isfinite(places[:, 0])][0]) == pytest.approx(x)
    assert panel.frequencies_at(-1, 0) is None


def test_a_game_in_space_is_shown_in_each_regime():
    places = [at["y"] for at in places_for(metapop.load_scenario("drift"))]
    assert len(places) == 3 and places[0] < -(3**0.5) / 3 < places[-1]
    assert places_for(game_of(CYCLE.tolist())) == [{}]


@pytest.mark.parametrize(
    ("game", "options", "message"),
    [
        (np.eye(5).tolist(), {}, "game.strategies: are 5.*metapop equilibria"),
        (["log(y)", 0], {"at": {"y": -1}}, "game.fitness: is not finite at y = -1"),
        (["y", 0], {"at": {"Y": 1}}, 'did you mean "y"'),
        (["y", 0], {"view": "face"}, 'did you mean "faces"'),
    ],
)
def test_refusals(game, options, message):
    with pytest.raises(metapop.ScenarioError, match=message):
        drawn(game_of(game), **options)


def test_the_command_draws_a_panel_for_each_value(tmp_path, capsys):
    assert (
        run_command(["portrait", "drift", "--at", "y=-2", "--at", "y=1", "--out", str(tmp_path / "p")]) == 0
    )
    first, second = capsys.readouterr().out.split("Rest points at y = 1:")
    assert "0.444" in second and "hawk + dove" not in first
    assert {path.name for path in (tmp_path / "p/figures").iterdir()} == {"portrait.png", "portrait.pdf"}


def test_a_game_without_selection_has_no_arrows():
    axes = drawn(game_of([[3, 0.7, 1.1]] * 3))
    assert not any(len(c.get_offsets()) for c in axes.collections if isinstance(c, PathCollection))


def test_a_run_keeps_its_folder_if_the_portrait_fails(tmp_path, monkeypatch):
    result = metapop.simulate(game_of(CYCLE.tolist()))
    assert (result.save(tmp_path / "whole") / "figures/portrait.png").exists()
    monkeypatch.setattr("metapop.plots.figures.places_for", lambda scenario: 1 / 0)
    with pytest.warns(metapop.MetapopWarning, match="figures/portrait: is left out"):
        folder = result.save(tmp_path / "without")
    assert [file.name for file in (folder / "figures").iterdir()] == ["frequencies.png"]


@pytest.mark.parametrize("axes", [["y"], ["y", "z"]])
def test_the_path_at_a_place_is_that_of_the_subpopulations_there(axes):
    # Nobody moves, and the first strategy has the log odds t or -t.
    even = {"distribution": "uniform", "low": -4, "high": 4}
    spec = game_of(["sign(y)", 0], space__axes=axes, initial__y=even)
    result = metapop.simulate(spec, agents=5000, seed=1, duration=2)
    for y in (-2, 2):
        (end,) = (line for line in drawn(result, at={"y": y}).lines if line.get_markerfacecolor() == "none")
        assert end.get_xdata()[0] == pytest.approx(1 / (1 + np.exp(-y)), abs=0.5 / spec.record.x_bins[0])


@pytest.mark.long
def test_panels_can_share_a_scale_of_speed():
    (bar,) = drawn(game_of(CYCLE.tolist()), top_speed=3).child_axes
    assert bar.get_ylim() == (0, 3)
