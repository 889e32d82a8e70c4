"""The circular mean of a periodic axis."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import circmean
from support import scenario, simulate

import metapop
from metapop import plots
from metapop.app.view import curve_choices
from metapop.results.circular import of_places, shorter_way
from metapop.results.sweep_table import by_point, quantities, read_sweep
from metapop.scenario.axes import Axis

RING = {"space": {"range": [2, 12], "boundary": "periodic"}}
# A wrapped normal about 11 + t, which is on the seam at t = 1.
CROSSING = RING | {
    "initial__y": 11,
    "motion": {"drift": 1, "diffusion": 0.5},
    "run__duration": 2,
    "run__agents": 5000,
    "record__frames": 8,
}
EVEN = {"distribution": "uniform", "low": 2, "high": 12}


def off_course(summary):
    return np.abs(shorter_way(summary["y_circular_mean"] - 11 - summary["time"], 10))


def test_it_is_that_of_the_positions_and_follows_a_cluster_across_the_seam():
    result = simulate(**CROSSING, record__tracked="all")
    summary = result.summary
    assert list(summary)[7:12] == ["y_mean", "y_sd", "y_se", "y_circular_mean", "y_circular_se"]
    direct = result.trajectories.groupby("time")["y"].apply(circmean, 12, 2)
    np.testing.assert_allclose(summary["y_circular_mean"], direct, atol=1e-11)
    assert (off_course(summary) <= 4 * summary["y_circular_se"] + 1e-12).all()
    # For a wrapped normal, the variance of the sine over the squared radius is sinh of the angle's variance.
    per_unit = math.tau / 10
    expected = np.sqrt(np.sinh(0.25 * summary["time"] * per_unit**2) / 5000) / per_unit
    np.testing.assert_allclose(summary["y_circular_se"], expected, rtol=0.05, atol=1e-12)


def test_the_standard_error_is_the_scatter_of_a_lopsided_law():
    rng, axis = np.random.default_rng(1), Axis("y", 0, 10, "periodic")
    means, errors = np.transpose([of_places(axis, 1 + rng.exponential(2, 500)) for _ in range(800)])
    assert errors.mean() == pytest.approx(means.std(), rel=4 / math.sqrt(2 * 800))


def test_the_model_and_shards_give_the_same(monkeypatch):
    model = metapop.MetapopModel(spec := scenario(**CROSSING))
    model.run_model()
    monkeypatch.setattr("metapop.engine.size._MOST_BLOCKS", 1)
    column = metapop.simulate(spec).summary["y_circular_mean"].tolist()
    assert model.datacollector.model_vars["y_circular_mean"] == column
    assert model.summary["y_circular_mean"] == column[-1]


def test_an_even_population_has_no_direction(tmp_path):
    even = CROSSING | {"initial__y": EVEN}
    results = [simulate(**even), metapop.solve(scenario(**even))]
    for result in results:
        assert result.summary["y_circular_mean"].isna().all()
        assert not result.warnings
    assert "too even" in (results[0].save(tmp_path) / "report.html").read_text()
    comparison = metapop.compare(tmp_path, results[1])
    assert comparison.agree and not comparison.warnings
    assert "no clear direction" in repr(comparison)


def test_a_lone_subpopulation_is_its_own_mean():
    summary = simulate(**RING, initial__y=2, motion__drift=-1).summary
    np.testing.assert_allclose(summary["y_circular_mean"], summary["y_mean"], atol=1e-12)


@pytest.mark.parametrize("equation", ["fokker-planck", "feynman-kac", "replicator-mutator"])
def test_the_solvers_give_it_within_their_error(equation):
    result = metapop.solve(scenario(**CROSSING), equation)
    assert (off_course(result.summary) <= result.summary["y_circular_error"] + 1e-9).all()
    assert result.summary["y_circular_error"].max() < 0.02
    assert not [name for name in (*result.summary, *result.grids) if "/" in name]
    if equation == "feynman-kac":
        last = result.grids.isel(time=-1)
        assert np.abs(shorter_way(last["y_circular_mean"] - last["y"] - 2, 10)).max(skipna=False) < 0.02
    if equation == "fokker-planck":
        assert metapop.compare(result, simulate(**CROSSING)).agree
        other = metapop.compare(result, simulate(**CROSSING, motion__drift=1.1)).means
        assert not other.query("quantity == 'y_circular'")["agree"].all()


def test_an_axis_that_needs_no_mesh_has_it_too():
    start = {"distribution": "normal", "mean": 11.8, "sd": 1}
    spec = scenario(**RING, initial__y=start, game__fitness=[1, 1], mutation={"rate": 1, "fraction": 0.1})
    np.testing.assert_allclose(metapop.solve(spec, resolution=32).summary["y_circular_mean"], 11.8, atol=1e-3)


def test_an_observable_keeps_its_name():
    last = simulate(**RING, initial__y=3, observables={"y_circular": "2*y"}).summary.iloc[-1]
    assert last[["y_circular_mean", "y_circular_sd", "y_circular__mean"]].tolist() == pytest.approx([6, 0, 3])


def test_replicates_are_pooled_around_the_ring(tmp_path):
    spec = scenario(**CROSSING | {"run__duration": 1, "run__agents": 500})
    metapop.sweep(spec, {"motion.diffusion": [0.5, 20]}, replicates=16, out=tmp_path)
    table = read_sweep(tmp_path / "sweep.csv")
    assert np.ptp(table["y_circular_mean"].dropna()) > 9
    assert quantities(table)[2:4] == ("y_circular", "y")
    on_the_seam, even = by_point(table, "y_circular").itertuples()
    assert abs(shorter_way(on_the_seam.mean - 12, 10)) < 4 * on_the_seam.se < 0.04
    assert math.isnan(even.mean)
    assert "failed" not in (tmp_path / "report.html").read_text()
    without_errors = by_point(table.assign(y_circular_se=np.nan), "y_circular")
    assert 0.3 < without_errors["se"][0] / on_the_seam.se < 2


def test_no_curve_crosses_the_plot_at_the_seam():
    result = simulate(**CROSSING)
    steps = np.abs(np.diff(plots.plot_means(result, "y_circular").lines[0].get_ydata()))
    assert np.isnan(steps).sum() == 2 and np.nanmax(steps) < 1
    assert curve_choices(result.scenario)["y"] == ["y_circular", "y"]


def test_a_folder_without_the_columns_opens_plots_and_compares(tmp_path):
    result = simulate(**CROSSING)
    replace(result, summary=result.summary.drop(columns=["y_circular_mean", "y_circular_se"])).save(tmp_path)
    assert "run again for the circular mean" in (tmp_path / "report.html").read_text()
    assert metapop.compare(tmp_path, result).agree
