"""The forward and the backward equation, against theory, each other and simulation."""

import numpy as np
import pytest
from paper_reference import REFERENCE
from scipy.special import ndtr
from support import everywhere, scenario

import metapop

BOTH = pytest.mark.parametrize("equation", ["fokker-planck", "feynman-kac"])
NORMAL = {"distribution": "normal", "mean": 0.3, "sd": 0.5}
ROCK_PAPER_SCISSORS = {"strategies": ["a", "b", "c"], "payoff": [[1, 0, "2 + tanh(y)"], [2, 1, 0], [0, 2, 1]]}


def solved(equation="fokker-planck", resolution=32, **changes):
    return metapop.solve(scenario(**({"record__frames": 4} | changes)), equation, resolution=resolution)


def assert_close(result, name, expected, within):
    """And the solver's own estimate covers its error."""
    last = result.summary.iloc[-1]
    assert abs(last[f"{name}_mean"] - expected) <= min(within, 2 * last[f"{name}_error"] + 1e-6)


@pytest.mark.may_warn("the mesh is too coarse")
@BOTH
def test_logistic_growth_from_a_rare_start(equation):
    result = solved(
        equation, 256, game__payoff=[[1, 1], [0, 0]], initial__x=[1e-6, "1 - 1e-6"], run__duration=14
    )
    assert_close(result, "a", 1 / (1 + (1e6 - 1) * np.exp(-14)), 0.01)


@BOTH
def test_an_absent_strategy_stays_absent(equation):
    assert (
        solved(equation, game__payoff=[[9, 9], [0, 0]], initial__x=[0, 1], run__duration=5)
        .summary["a_mean"]
        .max()
        == 0
    )


@pytest.mark.may_warn("the mesh is too coarse")
@BOTH
def test_the_mesh_follows_the_mass_out_of_the_window(equation):
    result = solved(
        equation, 128, motion={"drift": 20, "diffusion": 2}, run__duration=4, observables={"far": "y > 84"}
    )
    assert_close(result, "y", 80, 1e-3)
    assert_close(result, "far", ndtr(-1), 0.01)
    assert result.info["at_edge"] < 1e-6


@BOTH
def test_diffusion_is_itos(equation):
    result = solved(equation, 48, motion__diffusion="0.4*y", initial__y=1, observables={"log": "log(y)"})
    assert_close(result, "y", 1, 1e-6)
    assert_close(result, "log", -0.08, 1e-3)


@BOTH
def test_correlated_noise(equation):
    space = {"axes": ["u", "v"]}
    result = solved(
        equation,
        space=space,
        motion__diffusion=[[1, 0], [-0.6, 0.8]],
        observables={"both": "u > 0 and v > 0"},
    )
    assert_close(result, "both", 0.25 + np.arcsin(-0.6) / (2 * np.pi), 2e-3)


@BOTH
@pytest.mark.parametrize(("boundary", "wave"), [("reflect", np.pi), ("periodic", 2 * np.pi)])
def test_a_wave_decays_between_boundaries(equation, boundary, wave):
    space, observables = {"range": [0, 1], "boundary": boundary}, {"wave": f"cos({wave}*y)"}
    result = solved(equation, space=space, motion__diffusion=0.3, initial__y=0.1, observables=observables)
    assert_close(result, "wave", np.cos(0.1 * wave) * np.exp(-0.045 * wave**2), 1e-3)


@BOTH
@pytest.mark.parametrize("fraction", [0.3, 1])
def test_jumps_one_way(equation, fraction):
    mutation = {"rate": [[0, 2], [0, 0]], "fraction": fraction}
    result = solved(
        equation, 64, game__payoff=everywhere(1), mutation=mutation, observables={"square": "a^2"}
    )
    assert_close(result, "a", 0.5 * np.exp(-2 * fraction), 1e-4)
    assert_close(result, "square", 0.25 * np.exp(2 * ((1 - fraction) ** 2 - 1)), 1e-4)
    assert_close(result, "mutations", 2, 1e-9)


@BOTH
def test_time_runs_the_right_way(equation):
    """dy = (t - y) dt, which gives another mean if the coefficients are taken in reverse."""
    result = solved(
        equation, motion={"drift": "t - y", "diffusion": 0.3}, run__duration=2, observables={"late": "t*y"}
    )
    times = result.summary["time"]
    np.testing.assert_allclose(result.summary["y_mean"], times - 1 + np.exp(-times), atol=1e-3)
    np.testing.assert_allclose(result.summary["late_mean"], times * result.summary["y_mean"], atol=1e-9)


@pytest.mark.long
def test_fast_seasons_are_resolved():
    result = solved(motion={"drift": "sin(pi*64*t)^2", "diffusion": 0.1})
    assert_close(result, "y", 0.5, 1e-3)


def test_the_density_is_second_order():
    """An Ornstein-Uhlenbeck process stays normal."""
    errors = []
    for resolution in (24, 48, 96):
        result = solved(
            resolution=resolution,
            motion={"drift": "1 - y", "diffusion": 0.4},
            initial__y=NORMAL,
            space__range=[-1, 3],
        )
        mean, sd = 1 - 0.7 / np.e, np.sqrt(0.08 + (0.25 - 0.08) / np.e**2)
        errors.append(
            np.abs(result.marginal("y")[-1] - np.diff(ndtr((np.linspace(-1, 3, 51) - mean) / sd))).sum()
        )
    assert np.log2(errors[0] / errors[2]) / 2 > 1.8


def test_selection_without_noise_is_second_order():
    """From a uniform start, the logit of x moves at a constant speed."""
    errors, edges = [], np.linspace(0, 1, 11)
    for resolution in (24, 48, 96):
        start = {"distribution": "dirichlet", "alpha": [1, 1]}
        result = solved(
            resolution=resolution, game__payoff=[[1, 1], [0, 0]], initial__x=start, record__x_bins=10
        )
        errors.append(np.abs(result.marginal("a")[-1] - np.diff(edges / (edges + np.e * (1 - edges)))).sum())
    assert np.log2(errors[0] / errors[2]) / 2 > 1.8


STARTS = {
    "point": {"x": [0.3, 0.7], "y": 0.2},
    "cline": {"x": ["(1 + tanh(y))/2", "(1 - tanh(y))/2"], "y": NORMAL},
    "laws": {
        "x": {"distribution": "dirichlet", "alpha": [0.5, 2]},
        "y": {"distribution": "uniform", "low": -1, "high": 2},
    },
    "density": {"density": "a*exp(-y^2) + 50*exp(-((y - 2)/0.01)^2)"},
    "mixture": [{"weight": 1, "x": [1, 0], "y": -1}, {"weight": 2, "x": [0.2, 0.8], "y": NORMAL}],
    "table": {"file": "start.csv"},
}


def assert_all_three_agree(resolution, **changes):
    spec = scenario(run__agents=200_000, record={"frames": 4, "x_bins": 10, "y_bins": 10}, **changes)
    simulated = metapop.simulate(spec)
    forward, backward = (
        metapop.solve(spec, name, resolution=resolution) for name in ("fokker-planck", "feynman-kac")
    )
    for first, second in ((simulated, forward), (simulated, backward), (forward, backward)):
        comparison = metapop.compare(first, second)
        assert comparison.agree, comparison
        assert comparison.means.query("quantity == 'a'")["allowed"].max() < 0.01
    assert forward.info["mass_error"] < 1e-10
    assert forward.info["least_mass"] >= 0
    for name, grid in forward.grids.data_vars.items():
        if name.startswith(("density", "simplex", "occupancy")):
            assert float(np.abs(grid - simulated.grids[name]).isel(time=-1).sum()) < 0.12, name
    return simulated, forward


@pytest.mark.long
@pytest.mark.parametrize("start", STARTS)
def test_a_stag_hunt_from_each_kind_of_start(start, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "start.csv").write_text("a,b,y\n0.1,0.9,-1\n0.6,0.4,0.5\n1,0,0.7\n0.25,0.75,0.1\n")
    motion, mutation = {"drift": "a - 0.5 - 0.2*y", "diffusion": 0.5}, {"rate": 0.4, "fraction": 0.25}
    game = {"strategies": ["a", "b"], "payoff": [["3 + sin(y)", 0], [2, 2]]}
    assert_all_three_agree(
        32, game=game, motion=motion, mutation=mutation, initial=STARTS[start], run__duration=1.5
    )


@pytest.mark.long
def test_three_strategies_between_walls():
    assert_all_three_agree(
        16,
        run__duration=0.5,
        game=ROCK_PAPER_SCISSORS,
        space={"range": [-1, 1], "boundary": "reflect"},
        motion={"drift": "a - b", "diffusion": 0.4},
        mutation={"rate": [[0, 0.5, 0], [0, 0, 0], [0.5, 0, 0]], "fraction": 0.3},
        initial={"x": {"distribution": "dirichlet", "alpha": [4, 3, 2]}, "y": 0.2},
    )


@pytest.mark.long
def test_a_nonlinear_game_on_a_cylinder():
    simulated, forward = assert_all_three_agree(
        20,
        game={"strategies": ["a", "b"], "fitness": ["2*a^2 + cos(pi*u)", "1 + v/4"]},
        space={"axes": ["u", "v"], "range": [[-1, 1], [-2, 2]], "boundary": ["periodic", "open"]},
        motion={"drift": ["a", "-v"], "diffusion": [[0.3, 0], [0.2, 0.4]]},
        initial={"x": {"distribution": "dirichlet", "alpha": [3, 3]}, "y": NORMAL},
    )
    crowded = simulated.grids["occupancy"][-1] > 0.005
    assert float(np.abs(simulated.grids["mean_a"] - forward.grids["mean_a"])[-1].where(crowded).max()) < 0.04


def test_the_backward_map_covers_every_start():
    """Without motion, each start follows its own logistic curve."""
    maps = solved("feynman-kac", 48, game__fitness=["y/5", 0]).grids.isel(time=-1)
    growth = maps["a"] * np.exp(maps["y"] / 5)
    assert float(np.abs(maps["a_mean"] - growth / (growth + 1 - maps["a"])).max()) < 1e-3
    assert 0 < float(maps["a_error"].max()) < 3e-3


@pytest.mark.may_warn("the mesh is too coarse")
@pytest.mark.long
def test_axes_on_which_nothing_happens_take_no_dimension():
    space, motion = {"axes": ["y", "u", "v"]}, {"diffusion": [0.3, 0, 0]}
    start = {"x": [0.2, 0.3, 0.5], "y": {"distribution": "normal", "mean": [0, 1, 2], "sd": [0, 0, 1]}}
    result = solved(
        resolution=16, game=ROCK_PAPER_SCISSORS, space=space, motion=motion, initial=start, run__duration=0.1
    )
    assert list(result.info["mesh"]) == ["a", "b", "y"]
    np.testing.assert_allclose(
        result.summary[["u_mean", "u_sd", "v_mean", "v_sd"]].iloc[-1], [1, 0, 2, 1], atol=1e-6
    )
    np.testing.assert_allclose(result.marginal("v")[-1], np.diff(ndtr(np.linspace(-7, 3, 51))), atol=1e-4)


@BOTH
def test_four_dimensions_are_refused(equation):
    with pytest.raises(metapop.ScenarioError, match=r"4 dimensions.*simulate"):
        solved(
            equation,
            game=ROCK_PAPER_SCISSORS,
            space__axes=["y", "z"],
            motion__diffusion=1,
            initial__x=[0.2, 0.3, 0.5],
        )


@pytest.mark.may_warn("the mesh is too coarse")
@BOTH
def test_an_undefined_formula_counts_only_where_the_mass_goes(equation):
    settings = {"game__fitness": ["sqrt(y)", 0], "motion__diffusion": 0.2}
    assert not any("finite" in text for text in solved(equation, initial__y=4, **settings).warnings)
    with pytest.raises(metapop.RunError, match=r"game\.fitness\[a\].*not finite"):
        solved(equation, initial__y=0.1, **settings)


@pytest.mark.may_warn("fitness was negative")
@BOTH
def test_negative_fitness_is_reported_or_refused(equation):
    settings = {"game__payoff": everywhere(-1), "mutation": {"rate": 1, "fraction": 0.1}}
    assert "100% of the mass" in solved(equation, **settings, mutation__negative_fitness="clip").warnings[0]
    with pytest.raises(metapop.RunError, match="negative_fitness"):
        solved(equation, **settings, mutation__negative_fitness="error")


@pytest.mark.long
@pytest.mark.may_warn("the mesh is too coarse", "is left out")
def test_a_coarse_mesh_is_warned_of():
    assert any("too coarse" in text for text in metapop.solve("mutation", resolution=16).warnings)


@pytest.mark.long
def test_the_papers_fourth_experiment():
    last = metapop.solve("drift_mutation").summary.iloc[-1]
    for name in ("hawk_mean", "moved_right_mean", "outside"):
        assert last[name] == pytest.approx(getattr(REFERENCE["drift_mutation"], name), abs=1e-3)
    assert last["hawk_error"] < 0.002


@pytest.mark.long
@pytest.mark.may_warn("is left out")
@pytest.mark.parametrize("equation", ["fokker-planck", "feynman-kac", "replicator-mutator"])
def test_a_solution_is_saved_and_read_back(equation, tmp_path):
    result = solved(equation, 16, game__fitness=["y", 0], motion__diffusion=0.5)
    again = metapop.load_result(result.save(tmp_path / "solved"))
    assert again.summary.equals(result.summary)
    assert again.grids.equals(result.grids)
    assert again.equation == equation
    assert equation in (tmp_path / "solved/report.html").read_text(encoding="utf-8")
    with pytest.raises(metapop.ResultError, match="simulate"):
        again.replay(1)
