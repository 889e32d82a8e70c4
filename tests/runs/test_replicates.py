"""Several metapopulations, pooled."""

import json
import signal
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats
from support import assert_same, scenario

import metapop
from metapop import plots
from metapop.cli.entry import run_command
from metapop.engine import size
from metapop.engine.sums.per_replicate import Replicates
from metapop.model.shard_model import ShardModel
from metapop.results.sweep_table import by_point
from metapop.runs.checkpoints import Checkpoints
from metapop.runs.cost import estimate_cost
from metapop.scenario.seeds import independent_seeds, replicate_seed
from metapop.vector.memory import BLOCK

UNIFORM = {"distribution": "dirichlet", "alpha": 1}
MIXING = {"mixing": {"rate": 3}}
TURNOVER = {"turnover": {"extinction": 1}}
# Each moves around a ring at the speed of its frequency.
RING = {"space": {"range": [0, 4], "boundary": "periodic"}, "motion": {"drift": "a", "diffusion": 0.1}}


def pooled(**changes):
    run = {"agents": 50, "replicates": 4, "duration": 1, "steps": 4, "seed": 7}
    return scenario(**({"initial__x": UNIFORM, "run": run, "record": {"frames": 2}} | RING | changes))


def alone(result):
    """Each replicate as a run of its own."""
    seeds = result.replicates["seed"].unique().tolist()
    return [metapop.simulate(result.scenario, replicates=1, seed=seed) for seed in seeds]


@pytest.mark.long
@pytest.mark.may_warn("no standard errors", "steps are too coarse")
@pytest.mark.parametrize("interaction", [{}, MIXING, TURNOVER])
def test_a_run_pools_what_its_replicates_give_alone(interaction, monkeypatch):
    monkeypatch.setattr(size, "_MOST_BLOCKS", 1)
    result = metapop.simulate(pooled(run__agents=BLOCK + 9, record__tracked="all", **interaction))
    runs = alone(result)
    assert runs[0].scenario.run.seed == 7
    pd.testing.assert_frame_equal(result.trajectories, runs[0].trajectories, check_exact=True)
    each = pd.concat([run.replicates for run in runs], ignore_index=True)
    assert list(result.replicates["replicate"]) == list(np.repeat([1, 2, 3, 4], 3))
    pd.testing.assert_frame_equal(result.replicates.iloc[:, 1:], each.iloc[:, 1:], rtol=1e-13)

    everyone = pd.concat([run.trajectories for run in runs]).groupby("time")["a"]
    errors = each.groupby("time")["a_mean"].sem() if interaction else everyone.sem()
    expected = np.column_stack([everyone.mean(), everyone.std(), errors])
    np.testing.assert_allclose(result.summary[["a_mean", "a_sd", "a_se"]], expected, rtol=1e-10)
    np.testing.assert_allclose(result.density, np.mean([run.density for run in runs], axis=0), atol=1e-15)
    assert not [text for text in result.warnings if "standard errors" in text]


def covering(spec, truths, runs):
    """By name, the share of runs whose band in a figure holds the truth at the end."""
    axes, inside = Figure().add_subplot(), []
    for seed in range(runs):
        plots.plot_means(metapop.simulate(spec.with_run(seed=seed), threads=1), list(truths), ax=axes)
        ends = [band.xy[band.xy[:, 0] == spec.run.duration, 1] for band in axes.patches]
        inside.append(
            [end.min() < truth < end.max() for end, truth in zip(ends, truths.values(), strict=True)]
        )
        for artist in (*axes.patches, *axes.lines):
            artist.remove()
    return np.mean(inside, axis=0)


@pytest.mark.long
def test_95_percent_intervals_cover_the_truth_that_often():
    """Mixing keeps the mean of 50 uniform starts, and shrinks each one's distance from it by exp(-m t).

    With 1.96 standard errors, three replicates would cover it 81% of the time.
    """
    spec = pooled(run__replicates=3, observables={"square": "(a - 1/2)^2"}, initial__y=3.6, **MIXING)
    spec = metapop.load_scenario(spec, {"mixing.rate": 1})
    truths = {"a": 0.5, "square": (1 / 50 + 49 / 50 * np.exp(-2)) / 12, "y": 0.1}
    assert covering(spec, truths, 500) == pytest.approx(0.95, abs=3.5 * np.sqrt(0.95 * 0.05 / 500))


@pytest.mark.long
def test_95_percent_intervals_cover_the_truth_with_turnover():
    """Neutral copying keeps the mean."""
    truths = {"a": 0.5, "y": 0.5, "replacements": 1}
    found = covering(pooled(run__replicates=3, run__steps=32, **TURNOVER), truths, 300)
    assert found == pytest.approx(0.95, abs=3.5 * np.sqrt(0.95 * 0.05 / 300))


@pytest.mark.long
def test_a_sweep_varies_turnover():
    """Each subpopulation is replaced at the rate of extinction."""
    vary = {"turnover.extinction": [0.5, 2], "turnover.founders": [1, 5]}
    table = metapop.sweep(pooled(run__replicates=12, run__steps=128, **TURNOVER), vary)
    assert list(table["freedom"]) == [11] * 4
    assert (
        abs(table["replacements_mean"] - table["turnover.extinction"]) < 5 * table["replacements_se"]
    ).all()


@pytest.mark.long
def test_an_even_ring_has_no_direction_with_few_replicates():
    even = {"distribution": "uniform", "low": 0, "high": 4}
    spec = pooled(run__replicates=2, initial__y=even, run__agents=500, **MIXING)
    # Three standard errors from two replicates would pass one time in ten.
    found = [metapop.simulate(spec.with_run(seed=seed)).summary["y_mean"][0] for seed in range(40)]
    assert np.isnan(found).all()


@pytest.mark.may_warn("steps are too coarse")
def test_any_threads_and_the_saved_scenario_give_the_same_bits(tmp_path):
    spec = pooled(run__replicates=7, **MIXING)
    result = metapop.simulate(spec, threads=1, out=tmp_path / "out", figures=False)
    assert_same(metapop.simulate(spec, threads=3), result)
    assert_same(metapop.load_result(tmp_path / "out"), result)
    assert_same(metapop.simulate(tmp_path / "out/scenario.toml"), result)
    assert json.loads((tmp_path / "out/run.json").read_text())["replicates"] == 7
    report = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "7 replicates of 50 subpopulations" in report
    assert f"± {stats.t.ppf(0.975, 6):.3g} of them" in report


@pytest.mark.may_warn("steps are too coarse")
def test_small_replicates_run_side_by_side_and_large_ones_do_not(monkeypatch):
    finish, both = ShardModel.finish, threading.Barrier(2, timeout=60)
    monkeypatch.setattr(ShardModel, "finish", lambda *call: (both.wait(), finish(*call))[1])
    metapop.simulate(pooled(**MIXING), threads=2)
    assert size.shards_at_once(pooled(run__agents=10**6, **MIXING), 2) == 1
    monkeypatch.setattr(size, "physical_memory", lambda: 5 * size.memory_of_a_replicate(pooled()))
    assert size.shards_at_once(pooled(), 2) == 1


@pytest.mark.long
@pytest.mark.may_warn("steps are too coarse")
def test_memory_does_not_grow_with_the_replicates():
    peaks = []
    # The first run of each size also checks its steps, in a trial that takes more than the run.
    for count in (4, 60, 4, 60):
        tracemalloc.start()
        metapop.simulate(pooled(run__agents=4 * BLOCK, run__replicates=count, **MIXING), threads=2)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # Up to three are held at once, as the threads happen to go.
    assert peaks[3] < 4 * peaks[2]


@pytest.mark.may_warn("steps are too coarse")
def test_batches_tell_the_noise_of_a_density():
    """Uniform starts put a binomial count in each of the 50 cells of a."""
    result = metapop.simulate(pooled(run__replicates=400, **MIXING))
    share = 1 / 50
    expected = 50 * np.sqrt(2 / np.pi * share * (1 - share) / (400 * 50))
    assert result.grids["density"].attrs["l1_noise"][0] == pytest.approx(expected, rel=0.08)


def test_seeds_are_those_of_no_other_replicate_and_of_no_sweep():
    of_sweep = independent_seeds(7, 30)
    seeds = [replicate_seed(seed, index) for seed in (7, 8, *of_sweep) for index in range(30)]
    assert len(set(seeds)) == len(seeds)
    assert max(seeds) < 10**15


@pytest.mark.may_warn("steps are too coarse")
def test_each_replicate_starts_from_the_whole_table():
    table = pd.DataFrame({"a": np.arange(50) / 50, "b": 1 - np.arange(50) / 50, "y": 1.0})
    starts = metapop.simulate(pooled(initial=table, **MIXING)).replicates.query("time == 0")
    np.testing.assert_allclose(starts[["a_mean", "a_sd"]], [[0.49, table["a"].std()]] * 4)


def test_where_nothing_is_random_one_path_stands_for_all():
    result = metapop.simulate(scenario(game__fitness=[1, 0], run__replicates=10**6, **MIXING))
    assert result.summary.iloc[-1][["a_mean", "a_se"]].tolist() == pytest.approx(
        [1 / (1 + np.exp(-1)), 0], abs=1e-5
    )
    assert len(result.replicates) == len(result.summary)
    assert not result.warnings


@pytest.mark.may_warn("steps are too coarse")
@pytest.mark.parametrize("interaction", [{}, MIXING, TURNOVER])
def test_an_interrupted_run_goes_on_within_a_replicate(interaction, tmp_path, monkeypatch):
    monkeypatch.setattr(size, "_MOST_BLOCKS", 1)
    spec, add, added = pooled(run__agents=BLOCK + 9, run__replicates=6, **interaction), Replicates.add, []

    def add_until_the_fourth(replicates, shard):
        add(replicates, shard)
        added.append(shard.size)
        if len(added) == 4:
            signal.raise_signal(signal.SIGINT)

    expected = metapop.simulate(spec)
    monkeypatch.setattr(Replicates, "add", add_until_the_fourth)
    monkeypatch.setattr(Checkpoints, "is_due", lambda *_: True)
    with pytest.raises(KeyboardInterrupt):
        metapop.simulate(spec, out=tmp_path / "out", figures=False)
    assert_same(metapop.simulate(spec, out=tmp_path / "out", figures=False, resume=True), expected)
    assert sum(added) == 6 * (BLOCK + 9) + added[3]


@pytest.mark.long
@pytest.mark.may_warn("run.tolerance: not reached")
def test_a_tolerance_adds_replicates_whatever_the_threads():
    """A replicate's mean frequency has the variance 1/12/50. No other mean has more."""
    spec = pooled(run__replicates=1000, run__tolerance=0.005, motion={"drift": 0}, **MIXING)
    result = metapop.simulate(spec, threads=1)
    needed = 1 / 12 / 50 / 0.005**2
    assert 0.6 * needed < result.scenario.run.replicates < 2 * needed
    assert result.summary["a_se"].iloc[-1] < 0.005
    assert_same(metapop.simulate(spec, threads=3), result)
    assert_same(metapop.simulate(result.scenario), result)
    capped = metapop.simulate(spec, replicates=5)
    assert "not reached with all 5 replicates" in capped.warnings[-1]
    assert "raise run.replicates" in capped.warnings[-1]


@pytest.mark.long
def test_a_tolerance_is_seldom_met_by_luck():
    """16 replicates are needed. The first scatter to seem small enough would come too early for most."""
    tolerance = np.sqrt(1 / 12 / 50 / 16)
    spec = pooled(run__replicates=100, run__tolerance=tolerance, motion={"drift": 0}, **MIXING)
    counts = [metapop.simulate(spec.with_run(seed=seed), threads=1).info["replicates"] for seed in range(60)]
    assert np.mean(np.less(counts, 16)) < 0.25
    assert np.mean(counts) < 2 * 16


def test_a_tolerance_adds_whole_replicates_of_independent_subpopulations():
    result = metapop.simulate(pooled(run__replicates=1000, run__tolerance=0.01, motion={"drift": 0}))
    assert result.scenario.run.agents == 50
    assert result.scenario.run.replicates == pytest.approx(1 / 12 / 50 / 0.01**2, rel=0.2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"run__replicates": 1, "run__tolerance": 0.1}, "run.tolerance: .*set run.replicates"),
        ({"run__replicates": 0}, "run.replicates: "),
        ({"run__replicates": 2.5}, "run.replicates: "),
        ({"run__agents": 10**12}, "run.replicates: gives 4e\\+12"),
        ({"run__replicates": 10**6, "record__frames": 10_000}, "run.replicates: the run needs"),
    ],
)
def test_what_cannot_work_is_refused(changes, message):
    with pytest.raises(metapop.ScenarioError, match=message):
        metapop.simulate(pooled(**changes, **MIXING))


@pytest.mark.parametrize("threads", [1, 2])
def test_a_fault_names_the_first_replicate_that_has_one(threads):
    spec = pooled(run__agents=1, run__replicates=200, observables={"root": "sqrt(0.95 - a)"}, run__seed=1)
    starts = [spec.initial.starts(replicate_seed(1, index), np.array([1]))[0, 0] for index in range(200)]
    first = int(np.argmax(np.greater(starts, 0.95)))
    with pytest.raises(
        metapop.RunError, match=f"replicate {first + 1}, whose seed is {replicate_seed(1, first)}"
    ):
        metapop.simulate(spec, threads=threads)


@pytest.mark.may_warn("no standard errors", "steps are too coarse")
def test_a_model_says_that_it_holds_the_first_replicate():
    with pytest.warns(metapop.MetapopWarning, match="holds only the first"):
        model = metapop.MetapopModel(pooled(**MIXING))
    model.run_model()
    result = model.result()
    assert "holds only the first" in model.warnings[-1]
    assert (result.scenario.run.replicates, result.info["replicates"]) == (1, 1)
    assert result.summary["a_se"].isna().all()
    pd.testing.assert_frame_equal(result.summary, metapop.simulate(result.scenario).summary)


def test_a_parameter_called_replicates_keeps_its_keyword():
    spec = metapop.load_scenario(scenario(parameters={"replicates": 1}), replicates=3)
    assert (spec.run.replicates, spec.parameters["replicates"].text) == (1, "3")


def test_the_commands_take_replicates(capsys):
    options = ["drift", "--agents", "100", "--replicates", "5", "--set", "run.steps=256"]
    assert run_command(["check", *options]) == 0
    printed = capsys.readouterr().out
    assert "5 replicates of 100 subpopulations" in printed
    assert "128,000 agent-steps" in printed
    assert estimate_cost(pooled(), threads=2).threads == 2


@pytest.mark.may_warn("steps are too coarse")
def test_a_sweep_pools_the_errors_of_its_runs(tmp_path):
    table = metapop.sweep(
        pooled(**MIXING), {"mixing.rate": [0, 3]}, replicates=2, out=tmp_path / "out", figures=False
    )
    assert list(table["replicates"]) == [4] * 4
    assert not table["warnings"].str.contains("standard errors").any()
    points, errors = by_point(table, "a"), table["a_se"].to_numpy().reshape(2, 2)
    assert list(points["freedom"]) == [np.inf, 6]
    np.testing.assert_allclose(points["se"], np.hypot(*errors.T) / 2)
    last = table.iloc[-1]
    again = metapop.simulate(pooled(**MIXING), seed=last["seed"], steps=last["steps"])
    assert again.summary["a_se"].iloc[-1] == last["a_se"]
    saved = metapop.sweep(
        pooled(**MIXING), {"mixing.rate": [0, 3]}, replicates=2, out=tmp_path / "out", resume=True
    )
    pd.testing.assert_frame_equal(saved[["replicates", "freedom"]], table[["replicates", "freedom"]])
