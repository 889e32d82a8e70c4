import numpy as np
import pytest
from support import scenario, simulate

import metapop


@pytest.fixture(scope="module")
def spatial():
    return simulate(
        game={"strategies": ["a", "b", "c"], "fitness": ["u", "v", 0]},
        space={"axes": ["u", "v"], "range": [[-1, 1], [-2, 1]]},
        motion__diffusion=1,
        initial__x={"distribution": "dirichlet", "alpha": 1},
        observables={"product": "a*u + t"},
        run__agents=5003,
        record={"frames": 2, "tracked": "all", "x_bins": 6, "y_bins": [5, 4]},
    )


def test_the_summary_is_that_of_the_subpopulations(spatial):
    groups = spatial.trajectories.eval("product = a*u + time").groupby("time")
    for name in ("a", "b", "c", "u", "v", "product"):
        for column, statistic in (("mean", "mean"), ("sd", "std"), ("se", "sem")):
            np.testing.assert_allclose(
                spatial.summary[f"{name}_{column}"], groups[name].agg(statistic), rtol=1e-12
            )


def test_each_grid_is_the_histogram_of_those_inside(spatial):
    inside = spatial.trajectories.query("time == 1 and -1 <= u <= 1 and -2 <= v <= 1")
    edges = {"u": np.linspace(-1, 1, 6), "v": np.linspace(-2, 1, 5)} | dict.fromkeys(
        "abc", np.linspace(0, 1, 7)
    )
    shares = {
        "density": "au",
        "density_b": "bu",
        "density_c": "cu",
        "density_v": "av",
        "simplex": "ab",
        "occupancy": "uv",
    }
    for name, (first, second) in shares.items():
        grid = spatial.grids[name]
        assert grid.dims == ("time", first, second)
        counts = np.histogram2d(inside[first], inside[second], [edges[first], edges[second]])[0]
        np.testing.assert_array_equal(grid[-1], counts / 5003)
        np.testing.assert_allclose(grid[second], (edges[second][1:] + edges[second][:-1]) / 2, atol=1e-15)
        np.testing.assert_allclose(grid.sum([first, second]) + spatial.summary["outside"], 1, rtol=1e-13)
    sums = np.histogram2d(inside["u"], inside["v"], [edges["u"], edges["v"]], weights=inside["c"])[0]
    np.testing.assert_allclose(spatial.grids["mean_c"][-1], sums / counts, atol=1e-9)


@pytest.mark.long
def test_means_in_cells_hold_for_many_strategies_and_frames():
    names = list("abcdefghi")
    result = simulate(
        game={"strategies": names, "fitness": ["u", *[0] * 8]},
        space={"axes": ["u", "v"], "range": [-1, 1]},
        motion__diffusion=1,
        initial__x={"distribution": "dirichlet", "alpha": 1},
        run__agents=4099,
        record={"frames": 70, "tracked": "all", "x_bins": 3, "y_bins": 3},
    )
    paths, edges = result.trajectories, np.linspace(-1, 1, 4)
    places, bins = paths[["Step", "u", "v"]].to_numpy(), [np.arange(72), edges, edges]
    counts = np.histogramdd(places, bins)[0]
    np.testing.assert_array_equal(result.grids["occupancy"], counts / 4099)
    for name in names:
        sums = np.histogramdd(places, bins, weights=paths[name])[0]
        np.testing.assert_allclose(
            result.grids[f"mean_{name}"], sums / np.where(counts, counts, np.nan), atol=1e-9
        )


def test_a_result_leaves_the_records_of_its_model_as_they_are():
    model = metapop.MetapopModel(scenario(motion__diffusion=1, run__agents=50, record__frames=2))
    model.run_model()
    first, second = model.result(), model.result()
    assert first.grids.equals(second.grids)
    np.testing.assert_array_equal(second.density[-1], model.density)


@pytest.mark.parametrize(
    ("x", "y", "cell"), [([1, 0], 5, (49, 49)), ([0, 1], -5, (0, 0)), ([0.5, 0.5], 0, (25, 25))]
)
def test_the_ends_of_a_range_are_inside(x, y, cell):
    model = metapop.MetapopModel(scenario(initial={"x": x, "y": y}))
    assert model.density[cell] == 1
    assert next(iter(model.agents)).cell == cell


def test_a_small_spread_around_a_large_mean_survives():
    start = {"distribution": "normal", "mean": 1e9, "sd": 1e-3}
    result = simulate(initial__y=start, run__agents=5000, record={"frames": 1, "tracked": "all"})
    y = result.trajectories.query("time == 0")["y"]
    assert result.summary["y_sd"][0] == pytest.approx((y - 1e9).std(), rel=1e-5)


def test_equal_subpopulations_have_no_spread_and_a_lone_random_one_has_no_error():
    assert (simulate(game__fitness=[1, 0], run__agents=5000).summary[["a_sd", "a_se"]] == 0).all(axis=None)
    assert (simulate(initial__y=1).summary["y_se"] == 0).all()
    assert simulate(motion__diffusion=1).summary["y_se"].isna().all()
