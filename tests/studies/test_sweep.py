import json

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import everywhere, scenario

import metapop
from metapop.accuracy import plan
from metapop.cli.entry import run_command
from metapop.plots import plot_sweep
from metapop.results.sweep_table import by_point
from metapop.vector import linking


def wander(**changes):
    settings = {
        "parameters": {"v": 0, "s": 1},
        "motion": {"drift": "v", "diffusion": "s"},
        "run__agents": 2000,
    }
    return scenario(**(settings | changes))


def test_a_row_is_that_runs_last_summary_row():
    table = metapop.sweep(wander(), {"parameters.v": [0, 1], "parameters.s": np.array([0.5, 2])})
    last = metapop.simulate(wander(), overrides={"parameters.v": 1, "parameters.s": 0.5}).summary.iloc[-1]
    assert list(table)[: 2 + len(last)] == ["parameters.v", "parameters.s", *last.index]
    assert table.loc[2, last.index].tolist() == last.tolist()


def test_common_random_numbers_leave_only_the_effect_and_compile_nothing():
    metapop.simulate(wander())
    compiled = len(linking._kernels)
    table = metapop.sweep(wander(run__seed=None), {"parameters.v": [0, 0.001, 0.002]})
    np.testing.assert_allclose(np.diff(table["y_mean"]), 0.001, atol=1e-12)
    assert len(linking._kernels) == compiled


def test_points_that_would_choose_other_steps_still_share_their_noise():
    spec = wander(game__payoff=everywhere(1), mutation={"rate": 1, "fraction": 0.1})
    table = metapop.sweep(spec, {"mutation.rate": [1, 12]})
    assert table["steps"][0] == table["steps"][1] > 256
    assert table["y_mean"][0] == pytest.approx(table["y_mean"][1], abs=1e-12)


def test_points_that_need_the_same_steps_are_checked_once():
    before = plan._plan.cache_info().misses
    metapop.sweep(wander(), {"parameters.v": [0.31, 0.32, 0.33]}, replicates=2)
    assert plan._plan.cache_info().misses == before + 3


@pytest.mark.parametrize(("independent", "seeds"), [(False, 20), (True, 40)])
def test_replicates_are_independent_and_can_be_run_again(independent, seeds):
    table = metapop.sweep(wander(), {"parameters.v": [0, 1]}, replicates=20, independent=independent)
    assert table["seed"].nunique() == seeds
    scores = ((table["y_mean"] - table["parameters.v"]) / table["y_se"])[:20]
    assert abs(scores.std() - 1) < 4 / np.sqrt(38)
    again = metapop.simulate(wander(), overrides={"parameters.v": 1, "run.seed": table["seed"][25]})
    assert again.summary["y_mean"].iloc[-1] == table["y_mean"][25]
    np.testing.assert_allclose(by_point(table, "y")["se"], 1 / np.sqrt(40_000), rtol=0.02)


@pytest.mark.long
def test_failed_points_are_reported_and_the_rest_go_on(tmp_path, capsys):
    command = ["sweep", "drift", "--agents", "100", "--out", str(tmp_path / "out")]
    assert run_command([*command, "--vary", "motion.drift=1,nonsense,sqrt(y - 1),-max(y, 2)"]) == 1
    table = pd.read_csv(tmp_path / "out/sweep.csv")
    assert table["hawk_mean"].notna().tolist() == [True, False, False, True]
    assert ("unknown name" in table["error"][1], "not a number" in table["error"][2]) == (True, True)
    assert table["motion.drift"][3] == "'-max(y, 2)"
    assert "2 of 4 runs failed" in capsys.readouterr().err
    assert json.loads((tmp_path / "out/run.json").read_text())["failures"] == 2


@pytest.mark.long
def test_ranges_and_a_heat_map(tmp_path):
    vary = ["--vary", "parameters.G=0.5,1", "--vary", "parameters.gamma=0.05:0.5:4"]
    assert (
        run_command(["sweep", "drift_mutation", *vary, "--agents", "100", "--out", str(tmp_path / "out")])
        == 0
    )
    table = pd.read_csv(tmp_path / "out/sweep.csv")
    assert table["parameters.gamma"].tolist() == [0.05, 0.2, 0.35, 0.5] * 2
    assert (tmp_path / "out/figures/sweep.png").is_file()
    mesh = plot_sweep(table, "dove", ax=Figure().add_subplot()).collections[0]
    np.testing.assert_array_equal(mesh.get_array(), table["dove_mean"].to_numpy().reshape(2, 4).T)

    curve = plot_sweep(part := table[table["parameters.G"] == 1], ax=Figure().add_subplot())
    heights = [np.ptp(bar[:, 1]) for bar in curve.collections[0].get_segments()]
    np.testing.assert_allclose(heights, 2 * 1.96 * part["hawk_se"], rtol=1e-3)


@pytest.mark.parametrize(
    ("vary", "said"),
    [
        ("parameters.g=1,2", 'did you mean "G"'),
        ("parameters.G=1:2", "START:STOP:COUNT"),
        ("parameters.G=1:2:0.1", "START:STOP:COUNT"),
        ("parameters.G=", "no values"),
        ("parameters.G=1,1", "twice"),
        ("run.duration=-1,0", "above 0"),
    ],
)
def test_bad_input_is_refused_before_any_run(vary, said, tmp_path, capsys):
    assert run_command(["sweep", "drift", "--vary", vary, "--out", str(tmp_path / "out")]) == 2
    assert said in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.long
@pytest.mark.may_warn("failed at")
def test_a_point_that_is_refused_fails_alone():
    spec = scenario(
        game__fitness=["where(a < 0.7, 3, 0)", 1], parameters={"at": 0}, observables={"low": "a < at"}
    )
    table = metapop.sweep(spec, {"at": [0.6, 0.7]})
    assert table["low_mean"][0] == 0 and "observables.low: " in table["error"][1]
