"""The circular mean of a periodic axis."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import circmean, circstd
from support import assert_covers, scenario, simulate

import metapop
from metapop import plots
from metapop.app.drawings.view import curve_choices
from metapop.results.circular import of_places
from metapop.results.step_error import step_error
from metapop.results.sweep_table import by_point, quantities, read_sweep
from metapop.scenario.base.axes import Axis
from metapop.scenario.rings import shorter_way
from metapop.studies.step_study import study_steps

RING = {"space": {"range": [2, 12], "boundary": "periodic"}}
AXIS = Axis("y", 2, 12, "periodic")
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
    return np.abs(shorter_way(AXIS, summary["y_mean"] - 11 - summary["time"]))


def test_it_is_that_of_the_positions_and_follows_a_cluster_across_the_seam():
    result = simulate(**CROSSING, record__tracked="all")
    summary = result.summary
    assert list(summary.filter(like="y_")) == ["y_mean", "y_sd", "y_se"]
    spreads = result.trajectories.groupby("time")["y"].apply(circstd, 12, 2)
    np.testing.assert_allclose(summary["y_sd"], spreads, atol=1e-7)
    direct = result.trajectories.groupby("time")["y"].apply(circmean, 12, 2)
    np.testing.assert_allclose(summary["y_mean"], direct, atol=1e-11)
    assert (off_course(summary) <= 4 * summary["y_se"] + 1e-12).all()
    # For a wrapped normal, the variance of the sine over the squared radius is sinh of the angle's variance.
    per_unit = math.tau / 10
    expected = np.sqrt(np.sinh(0.25 * summary["time"] * per_unit**2) / 5000) / per_unit
    np.testing.assert_allclose(summary["y_se"], expected, rtol=0.05, atol=1e-12)


def test_the_standard_error_is_the_scatter_of_a_lopsided_law():
    rng, axis = np.random.default_rng(1), Axis("y", 0, 10, "periodic")
    means, _, errors = np.transpose([of_places(axis, 1 + rng.exponential(2, 500)) for _ in range(800)])
    assert errors.mean() == pytest.approx(means.std(), rel=4 / math.sqrt(2 * 800))


def test_the_model_and_shards_give_the_same(monkeypatch):
    model = metapop.MetapopModel(spec := scenario(**CROSSING))
    model.run_model()
    monkeypatch.setattr("metapop.engine.size._MOST_BLOCKS", 1)
    column = metapop.simulate(spec).summary["y_mean"].tolist()
    assert model.datacollector.model_vars["y_mean"] == column
    assert model.summary["y_mean"] == column[-1]


@pytest.mark.long
def test_an_even_population_has_no_direction(tmp_path):
    even = CROSSING | {"initial__y": EVEN}
    results = [simulate(**even), metapop.solve(scenario(**even))]
    for result in results:
        assert result.summary.filter(like="y_").isna().all(axis=None)
        assert not result.warnings
    report = (results[0].save(tmp_path) / "report.html").read_text()
    assert "too even" in report and "<td>none</td><td></td><td></td>" in report
    comparison = metapop.compare(tmp_path, results[1])
    assert comparison.agree and not comparison.warnings
    assert "no clear direction" in repr(comparison)


def test_a_lone_subpopulation_is_its_own_mean():
    summary = simulate(**RING, initial__y=2, motion__drift=-1).summary
    np.testing.assert_allclose(summary["y_mean"], 2 + -summary["time"] % 10, atol=1e-12)
    assert not summary[["y_sd", "y_se"]].any(axis=None)


@pytest.mark.may_warn("is left out")
@pytest.mark.parametrize("equation", ["fokker-planck", "feynman-kac", "replicator-mutator"])
def test_the_solvers_give_it_within_their_error(equation):
    result = metapop.solve(scenario(**CROSSING), equation)
    assert (off_course(result.summary) <= result.summary["y_error"] + 1e-9).all()
    assert result.summary["y_error"].max() < 0.02
    assert not [name for name in (*result.summary, *result.grids) if "/" in name]
    if equation == "feynman-kac":
        last = result.grids.isel(time=-1)
        assert np.abs(shorter_way(AXIS, last["y_mean"] - last["y"] - 2)).max(skipna=False) < 0.02
    if equation == "fokker-planck":
        assert_covers(result, "y_sd", 0.5 * result.summary["time"] ** 0.5, 0.01)
        assert metapop.compare(result, simulate(**CROSSING)).agree
        other = metapop.compare(result, simulate(**CROSSING, motion__drift=1.1)).means
        assert not other.query("quantity == 'y'")["agree"].all()


def test_an_axis_that_needs_no_mesh_has_it_too():
    start = {"distribution": "normal", "mean": 11.8, "sd": 1}
    spec = scenario(**RING, initial__y=start, game__fitness=[1, 1], mutation={"rate": 1, "fraction": 0.1})
    np.testing.assert_allclose(metapop.solve(spec, resolution=32).summary["y_mean"], 11.8, atol=1e-3)


def test_replicates_are_pooled_around_the_ring(tmp_path):
    spec = scenario(**CROSSING | {"run__duration": 1, "run__agents": 500})
    metapop.sweep(spec, {"motion.diffusion": [0.5, 20]}, replicates=16, out=tmp_path)
    table = read_sweep(tmp_path / "sweep.csv")
    assert np.ptp(table["y_mean"].dropna()) > 9
    assert quantities(table) == ("a", "b", "y", "mutations")
    on_the_seam, even = by_point(table, "y").itertuples()
    assert abs(shorter_way(AXIS, on_the_seam.mean - 12)) < 4 * on_the_seam.se < 0.04
    assert math.isnan(even.mean)
    assert "failed" not in (tmp_path / "report.html").read_text()
    without_errors = by_point(table.assign(y_se=np.nan), "y")
    assert 0.3 < without_errors["se"][0] / on_the_seam.se < 2


def test_no_curve_crosses_the_plot_at_the_seam():
    result = simulate(**CROSSING)
    steps = np.abs(np.diff(plots.plot_means(result, "y").lines[0].get_ydata()))
    assert np.isnan(steps).sum() == 2 and np.nanmax(steps) < 1
    assert curve_choices(result.scenario)["y"] == ["y"]


@pytest.mark.parametrize("start", [2, 9.8])
def test_a_tiny_spread_is_kept_and_a_point_has_none(start):
    settings = RING | {"initial__y": start, "motion__diffusion": 1e-9, "record__frames": 1}
    first, last = simulate(**settings, run__agents=4000).summary.itertuples()
    assert (first.y_mean, first.y_sd, first.y_se) == (start, 0, 0)
    assert (last.y_sd, last.y_se) == pytest.approx((1e-9, 1e-9 / math.sqrt(4000)), rel=0.05)


def test_places_that_agree_by_chance_have_an_error():
    last = simulate(
        **RING,
        initial=[{"weight": 1, "x": [1, 0], "y": 2}, {"weight": 1e-9, "x": [1, 0], "y": 5}],
        run__agents=100,
    ).summary.iloc[-1]
    assert last["y_sd"] == 0 and 1.96 * last["y_se"] > 3 * 3 / 100


def test_a_solver_keeps_a_tiny_spread_across_the_seam():
    result = metapop.solve(scenario(**RING, initial__y=2, motion__diffusion=1e-7, record__frames=2))
    assert_covers(result, "y_sd", 1e-7 * result.summary["time"] ** 0.5, 1e-9)
    assert not result.warnings


def test_each_replicate_has_its_own():
    result = simulate(**CROSSING, run__replicates=2, record__tracked="all")
    direct = result.trajectories.groupby("time")["y"]
    expected = np.column_stack([direct.apply(circmean, 12, 2), direct.apply(circstd, 12, 2)])
    np.testing.assert_allclose(
        result.replicates.query("replicate == 1")[["y_mean", "y_sd"]], expected, atol=1e-7
    )


def turned(seam, **changes):
    """The same model, wherever the ring is cut. Its cloud ends near y = 1.5."""
    return scenario(
        space={"range": [seam, seam + math.tau], "boundary": "periodic"},
        motion={"drift": "1 + 0.5*sin(y)", "diffusion": 0.2},
        initial__y=0.2 if seam <= 0.2 else 0.2 + math.tau,
        run={"duration": 1, "agents": 1000, "seed": 1, "steps": 4, "scheme": "euler"},
        record__frames=1,
        **changes,
    )


@pytest.mark.may_warn("steps are too coarse")
def test_the_error_of_the_steps_does_not_depend_on_the_seam():
    away, across = (metapop.simulate(turned(seam)) for seam in (-2, 1.5))
    for statistic in ("mean", "sd"):
        sizes = [r.info["step_error"]["quantities"]["y"][statistic]["likely"] for r in (away, across)]
        np.testing.assert_allclose(*sizes, rtol=0.1, atol=1e-12)
    assert away.warnings == across.warnings


@pytest.mark.may_warn("steps are too coarse")
def test_the_step_error_of_a_faint_direction_is_that_of_the_mean():
    """Euler's step takes the speed 2t at its start, and so is short by 1/4 in four steps."""
    start = {"distribution": "normal", "mean": 7, "sd": 2}
    run = {"duration": 1, "agents": 20_000, "seed": 1, "steps": 4, "scheme": "euler"}
    result = simulate(**RING, initial__y=start, motion__drift="2*t", run=run, record__frames=1)
    assert step_error(result.info, "y", 1, "likely") == pytest.approx(0.25, rel=0.3)


@pytest.mark.may_warn("steps are too coarse")
def test_converge_does_not_depend_on_the_seam():
    away, across = (study_steps(turned(seam), 1, 1).table for seam in (-2, 1.5))
    columns = ["sd", "change", "change_se"]
    np.testing.assert_allclose(across[columns], away[columns], rtol=1e-6, atol=1e-12)
    last = across.set_index("quantity").query("steps == 4")
    run = metapop.simulate(turned(1.5), agents=200_000).summary.iloc[-1]
    assert last.loc["sd of y", "value"] == pytest.approx(run["y_sd"], rel=0.01)
    assert last.loc["y", "sd"] == pytest.approx(run["y_se"] * 200_000**0.5, rel=0.01)


def test_a_sweep_pools_a_ring_beside_an_open_axis():
    spec = scenario(**CROSSING | {"run__duration": 1, "run__agents": 500})
    points = by_point(metapop.sweep(spec, {"space.boundary": ["open", "periodic"]}, replicates=4), "y")
    assert (abs(shorter_way(AXIS, points["mean"] - 12)) < 4 * points["se"]).all()


@pytest.mark.parametrize("name", ["run", "feynman_kac", "before_circular_means"])
def test_a_folder_of_format_1_keeps_its_numbers_under_their_true_names(name, tmp_path):
    """Each is of a cloud about y = 9.8 on [0, 10], whose plain mean is near 7.3."""
    folder = Path(__file__).parents[1] / "storage/format_1_ring" / name
    result, stored = (
        metapop.load_result(folder),
        pd.read_csv(folder / "summary.csv", engine="pyarrow"),
    )
    assert result.summary["y_plain_mean"].equals(stored["y_mean"])
    assert result.summary["y_mean"].equals(stored.get("y_circular_mean", stored["y_mean"] * np.nan))
    assert not result.summary.filter(regex="circular|^y_sd").notna().any(axis=None)
    assert "y_plain" in result.warnings[-1]
    if name == "run":
        np.testing.assert_allclose(result.replicates["y_mean"], 9.8, atol=0.1)
    if name == "feynman_kac":
        assert abs(shorter_way(AXIS, result.grids["y_mean"] - result.grids["y"])).max() < 0.01
    assert metapop.compare(result, metapop.simulate(result.scenario, agents=200)).agree
    pd.testing.assert_frame_equal(metapop.load_result(result.save(tmp_path)).summary, result.summary)
