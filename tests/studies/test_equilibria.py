import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import game_of, scenario

import metapop
from metapop.cli.entry import run_command
from metapop.plots import plot_density


def classes(found, place=0.0):
    points = found.points
    nearest = points[found.axis].iloc[(points[found.axis] - place).abs().argmin()]
    return sorted(points.loc[points[found.axis] == nearest, ["present", "stability"]].agg(" ".join, axis=1))


def hawks_at_rest(y):
    return np.minimum(1, 1 / (1.5 * (1 + 2 / np.pi * np.arctan(y))))


def test_hawks_and_doves():
    found = metapop.equilibria("drift")
    stable = found.points.query("stability == 'stable'")
    np.testing.assert_allclose(stable["hawk"], hawks_at_rest(stable["y"]), atol=1e-9)
    assert list(found.changes["y"]) == pytest.approx([-np.sqrt(3) / 3], abs=1e-7)
    assert classes(found, 2) == ["dove unstable", "hawk + dove stable", "hawk unstable"]


def test_the_centre_of_rock_paper_scissors_is_neutral():
    found = metapop.equilibria(game_of([[0, -1, 1], [1, 0, -1], [-1, 1, 0]]))
    assert classes(found) == ["a + b + c neutral", "a saddle", "b saddle", "c saddle"]
    assert found.changes.empty


def test_its_centre_turns_stable_where_wins_outweigh_losses():
    win = "1 + y/10"
    found = metapop.equilibria(game_of([[0, -1, win], [win, 0, -1], [-1, win, 0]]))
    ((place, below, above),) = found.changes.to_numpy()
    assert (below, above) == ("a + b + c unstable", "a + b + c stable")
    assert place == pytest.approx(0, abs=1e-6)


def test_coordination_has_every_face():
    found = metapop.equilibria(game_of(np.eye(3)))
    assert [kind.split()[-1] for kind in classes(found)] == [
        "unstable",
        "saddle",
        "saddle",
        "stable",
        "saddle",
        "stable",
        "stable",
    ]


@pytest.mark.long
def test_a_fold_in_a_nonlinear_game():
    """a(1 - a) = y has two roots below y = 1/4."""
    found = metapop.equilibria(scenario(game__fitness=["a*b", "y"], space__range=[0.1, 1]))
    assert list(found.changes["y"]) == pytest.approx([0.25], abs=1e-6)
    mixed = found.points.query("present == 'a + b'")
    sign = np.where(mixed["stability"] == "stable", 1, -1)
    np.testing.assert_allclose(mixed["a"], 0.5 + sign * np.sqrt(np.maximum(0, 0.25 - mixed["y"])), atol=1e-4)


def test_a_neutral_game_is_a_continuum():
    found = metapop.equilibria(scenario(game__payoff=[["y", 1], ["y", 1]]))
    assert set(classes(found)) == {"a + b neutral", "a neutral", "b neutral"}
    assert "continuum" in repr(found)


def test_time_and_other_axes_are_held():
    spec = scenario(game__fitness=["u + v + t", 0], space__axes=["u", "v"])
    assert list(metapop.equilibria(spec, "v", at={"u": 1, "t": 2}).changes["v"]) == pytest.approx(
        [-3], abs=1e-6
    )
    with pytest.raises(metapop.ScenarioError, match='"v" cannot be held'):
        metapop.equilibria(spec, "v", at={"v": 1})


def test_density_plots_draw_the_stable_curve(small_result):
    axes = plot_density(small_result, strategy="dove", ax=Figure().add_subplot())
    y, doves = axes.lines[1].get_data()
    assert np.isfinite(y).sum() > 100
    np.testing.assert_allclose(doves, 1 - hawks_at_rest(y), atol=1e-9)


def test_hawks_and_doves_over_a_parameter_that_another_follows():
    game = game_of([["(G - C)/2", "G"], [0, "G/2"]], parameters={"G": 1, "C": "2*k", "k": 2})
    for name, share, change in (("G", lambda g: g / 4, 4), ("k", lambda k: 0.5 / k, 0.5)):
        found = metapop.equilibria(game, name, range=(0.25, 6))
        stable = found.points.query("stability == 'stable'")
        np.testing.assert_allclose(stable["a"], np.minimum(1, share(stable[name])), atol=1e-8)
        assert stable["ess"].all() and stable[name].nunique() == found.points[name].nunique()
        assert list(found.changes[name]) == pytest.approx([change], abs=1e-8)


def test_a_change_at_a_corner_that_is_zero_over_zero():
    game = game_of(["r - (1 - (1 - a)^5)/(5*a)", "r*(1 - (1 - a)^4)"], parameters={"r": 2})
    assert list(metapop.equilibria(game, "r", range=(0.1, 3)).changes["r"]) == pytest.approx([1], abs=1e-7)


@pytest.mark.parametrize(
    ("habitat", "half_width"),
    [
        ("2*exp(-((y - 1.2345)/1e-4)^2)", 1e-4 * np.sqrt(np.log(2))),
        ("where(abs(y - 1.2345) < 1e-6, 2, 0)", 1e-6),
        ("2 - ((y - 1.2345)/1e-3)^2", 1e-3),
        ("2*max(0, 1 - abs(y - 1.2345)/1e-3)", 5e-4),
    ],
)
def test_a_narrow_habitat_is_met(habitat, half_width):
    changes = metapop.equilibria(game_of([habitat, 1])).changes["y"]
    np.testing.assert_allclose(changes - 1.2345, [-half_width, half_width], rtol=1e-3)


def test_the_table_shows_how_far_a_branch_dips():
    found = metapop.equilibria(game_of([["1 + 3*exp(-(y/2)^2)", 0], [1, 1]], space__range=[-6, 6]))
    assert "1.000 to 0.250 to 1.000" in repr(found)


def test_becoming_an_ess_starts_a_branch_but_is_no_change():
    found = metapop.equilibria(game_of(["1 - 3*a + y*(1 - 3*b)", "1 - 3*b", "1 - 3*c"], space__range=[0, 3]))
    inner = found.points.query("present == 'a + b + c'")
    # In steps (u, v, -u - v), the form is 2u² + (2 + y)uv + 2v², which is definite below y = 2.
    assert inner.loc[inner["ess"], "y"].max() == pytest.approx(2, abs=1e-6)
    assert inner["branch"].nunique() == 2
    assert not (abs(found.changes["y"] - 2) < 0.01).any()


def test_time_is_an_axis_too():
    found = metapop.equilibria(game_of(["sin(t)", 0], run__duration=7), "t")
    np.testing.assert_allclose(found.changes["t"], [np.pi, 2 * np.pi], atol=1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axis": "g"}, 'axis: .*did you mean "G"'),
        ({"axis": "C"}, "range: missing"),
        ({"axis": "G", "range": (2, 1)}, "range: is 2 to 1"),
        ({"axis": "G", "range": "1,2"}, "give two numbers"),
        ({"axis": "G", "at": {"G": 1}}, '"G" cannot be held'),
    ],
)
def test_refusals(options, message):
    with pytest.raises(metapop.ScenarioError, match=message):
        metapop.equilibria("drift", **options)


@pytest.mark.long
@pytest.mark.may_warn("the game does not depend on it", "varies too finely")
def test_warnings():
    assert metapop.equilibria("drift", "sigma").warnings[0].startswith("parameters.sigma: the game does not")
    assert metapop.equilibria(game_of(["sin(2000*y)", 0])).warnings[0].startswith("range: the game varies")
    assert not metapop.equilibria("drift", "G").warnings


@pytest.mark.parametrize("command", ["equilibria", "fixation"])
def test_a_name_that_is_held_twice_is_refused(command, tmp_path, capsys):
    assert run_command(
        [command, "fixation_cline", "--at", "N=9", "--at", "N=3", "--out", str(tmp_path / "e")]
    )
    assert "N is given more than once; give one value for each run" in capsys.readouterr().err
    assert not (tmp_path / "e").exists()


def test_the_command_over_a_parameter(tmp_path):
    arguments = ["--axis", "G", "--range", "0.5,6", "--at", "y=1", "--out", str(tmp_path / "e"), "-q"]
    assert run_command(["equilibria", "drift", *arguments]) == 0
    table = pd.read_csv(tmp_path / "e/equilibria.csv").query("ess")
    assert (table["G"].min(), table["G"].max()) == (0.5, 6)
    np.testing.assert_allclose(table["hawk"], hawks_at_rest(1))
    assert (tmp_path / "e/figures/equilibria.png").is_file()


@pytest.mark.parametrize(("name", "span"), [("n", (2, 6)), ("c", (0.1, 0.9))])
def test_a_group_game_is_followed_over_its_size_and_over_its_cost(name, span):
    # Helping costs c, and one helper in a group of n is enough.
    volunteers = game_of(
        ["1 - c", "group_mean(gain, k = a, among = n - 1)"], parameters={"n": 5, "c": 0.2, "gain": "k > 0"}
    )
    points = metapop.equilibria(volunteers, name, range=span).points.query("stability == 'stable'")
    n, c = points.get("n", 5), points.get("c", 0.2)
    assert points["b"].to_numpy() == pytest.approx(c ** (1 / (n - 1)))
    assert list(points[name]) == [2, 3, 4, 5, 6] if name == "n" else len(points) > 100


def test_a_quorum_is_followed_over_whole_numbers():
    fitness = [
        f"group_mean({own} >= M, k = a, among = 4) - {cost}" for own, cost in (("k + 1", 0.1), ("k", 0))
    ]
    points = metapop.equilibria(game_of(fitness, parameters={"M": 3}), "M", range=(1, 5)).points
    assert set(points["M"]) == {1, 2, 3, 4, 5}
    # A lone helper gains only if one is enough.
    assert list(points.query("present == 'b'")["stability"]) == ["unstable", *["stable"] * 4]


def test_an_end_of_the_range_that_lies_on_a_jump_keeps_its_own_rest_points():
    found = metapop.equilibria(game_of(["where(h > 0, 1, -1)", 0], parameters={"h": 1}), "h", range=(0, 1))
    assert classes(found, 0) == ["a unstable", "b stable"]
    assert classes(found, 0.5) == ["a stable", "b unstable"]


@pytest.mark.parametrize("helpers", ["a + c", "a + c + c^2"])
def test_the_end_of_a_line_of_rest_points_is_no_ess(helpers):
    # On the line all are equally fit, so its other points are not driven out.
    points = metapop.equilibria(game_of([f"0.6 - ({helpers})^2", 0, f"0.6 - ({helpers})^2"])).points
    assert points["nash"].sum() > 2
    assert not points["ess"].any()


def test_the_points_of_a_cut_surface_reach_its_corners():
    # b invades the face without it where 5a + 1.4c + 3d > 3, that is, where a > 0.8c.
    game = [[3, 0, 3, 3], [5, 1, 1.4, 3], [3, 0.9, 3, 3], [3, 0.5, 3, 3]]
    most = metapop.equilibria(game_of(game)).points.query("dimension == 2").groupby("stability").max()
    assert [most.loc["neutral", "a"], most.loc["unstable", "c"]] == pytest.approx([4 / 9, 5 / 9], abs=3e-5)


def test_a_nonlinear_cycle_turns_stable_where_its_matrix_does():
    cycle = game_of(["exp(s*c - b)", "exp(s*a - c)", "exp(s*b - a)"], parameters={"s": 2})
    assert list(metapop.equilibria(cycle, "s", range=(0.5, 1.6)).changes["s"]) == pytest.approx([1], abs=2e-7)


def test_a_parameter_is_set_by_its_name():
    points = metapop.equilibria(game_of(["G - a", 0], parameters={"G": 0.5}), G=0.25).points
    assert list(points.query("ess")["a"]) == pytest.approx([0.25])


def test_a_parameter_that_is_varied_may_have_the_name_of_a_counter():
    game = game_of(["mutations - a", 0], parameters={"mutations": 0.5})
    stable = metapop.equilibria(game, "mutations", range=(0.2, 0.8)).points.query("ess")
    np.testing.assert_allclose(stable["a"], stable["mutations"])
