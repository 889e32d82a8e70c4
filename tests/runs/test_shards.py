import tracemalloc

import numpy as np
import pandas as pd
import pytest
from support import assert_same, scenario, simulate

import metapop
from metapop.engine import size
from metapop.engine.sums.per_run import Totals
from metapop.model.shard_model import run_shard
from metapop.results.paths import Paths
from metapop.storage.assembly import assemble_result
from metapop.vector.memory import BLOCK

WANDER = {"motion__diffusion": 1, "run__steps": 8}
BUSY = {
    "game": {"strategies": ["a", "b", "c"], "payoff": [[1, 0, "2 + sin(u)"], [2, 1, 0], [0, 2, 1]]},
    "space": {"axes": ["u", "v"], "range": [-1, 1]},
    "motion__diffusion": 0.7,
    "mutation": {"rate": 1, "fraction": 0.2},
    "initial__x": {"distribution": "dirichlet", "alpha": 2},
    "run__steps": 32,
    "record": {"frames": 4, "tracked": 5000, "x_bins": 8, "y_bins": 8},
}


@pytest.fixture
def small_shards(monkeypatch):
    monkeypatch.setattr(size, "_MOST_BLOCKS", 2)


def whole(spec):
    model = metapop.MetapopModel(spec)
    model.run_model()
    return model.result()


@pytest.mark.long
def test_shards_add_up_to_the_bits_of_one_model(small_shards):
    spec = scenario(run__agents=9 * BLOCK + 5, **BUSY)
    assert_same(metapop.simulate(spec), whole(spec))


@pytest.mark.parametrize("agents", [7000, 25_000])
def test_a_table_is_sampled_alike_in_shards(small_shards, tmp_path, agents):
    pd.DataFrame({"a": 0.5, "b": 0.5, "y": np.linspace(-3, 3, 10_000)}).to_csv(tmp_path / "start.csv")
    spec = scenario(run__agents=agents, initial={"file": str(tmp_path / "start.csv")}, **WANDER)
    assert_same(metapop.simulate(spec), whole(spec))


def test_memory_does_not_grow_with_the_size(small_shards):
    peaks = []
    for agents in (8 * BLOCK, 8 * BLOCK, 80 * BLOCK):
        tracemalloc.start()
        simulate(run__agents=agents, **WANDER)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.1 * peaks[1]


@pytest.mark.long
def test_nothing_overflows_at_ten_billion():
    """The last shard of such a run is real. The whole is made of scaled copies of it."""
    agents = 10**10
    spec = scenario(
        space__axes=["u", "v"],
        motion__diffusion=1e-3,
        initial__x=[0.9, 0.1],
        initial__y=0.1,
        run__agents=agents,
        run__steps=2,
    )
    last, wrapped = (run_shard(spec, range(end - BLOCK, end)) for end in (agents, agents % 2**32))
    assert (last.blocks[-1, 0, 2] != wrapped.blocks[-1, 0, 2]).all()

    totals, copies = Totals.of(last), 2**17
    while totals.size < agents:
        totals = totals.plus(
            last._replace(
                size=copies * BLOCK,
                histograms=copies * last.histograms,
                blocks=np.broadcast_to(last.blocks[-1:], (1, copies, *last.blocks.shape[2:])),
            )
        )
    result = assemble_result(spec, totals, Paths.none(spec))
    assert float(result.grids["occupancy"][-1].max()) == 1
    assert float(result.grids["mean_a"][-1].max()) == pytest.approx(0.9, abs=1e-9)
    assert result.summary["u_se"].iloc[-1] == pytest.approx(1e-8, rel=0.1)


def test_a_tolerance_adds_subpopulations_until_it_is_met():
    result = simulate(run__agents=10**9, run__tolerance=0.005, **WANDER)
    assert result.summary["y_se"].iloc[-1] < 0.005
    # sd² / tolerance² are needed, and a shard adds at most a quarter.
    assert 0.95 * 40_000 < result.scenario.run.agents < 1.35 * 40_000
    assert not result.warnings
    assert_same(metapop.simulate(result.scenario), result)


@pytest.mark.may_warn("run.tolerance: not reached")
def test_the_cap_on_a_tolerance_is_reported():
    result = simulate(run__agents=10_000, run__tolerance=0.001, **WANDER)
    assert result.scenario.run.agents == 10_000
    assert "run.tolerance: not reached" in result.warnings[0]
    assert "1.1e+06" in result.warnings[0]


def test_a_tolerance_waits_long_enough_to_see_a_rare_event():
    start = [{"weight": 1, "x": [1, 0]}, {"weight": 1e-9, "x": [0, 1]}]
    assert (
        simulate(initial=start, run={"duration": 1, "agents": 10**9, "tolerance": 1e-5, "steps": 1}).info[
            "agents"
        ]
        >= 10**5
    )


@pytest.mark.parametrize("with_folder", [False, True])
def test_many_trajectories_go_through_the_disk(monkeypatch, tmp_path, with_folder):
    spec = scenario(run__agents=3 * BLOCK + 1, **BUSY, record__tracked="all")
    expected = whole(spec)
    monkeypatch.setattr(size, "_MOST_TRACKED_IN_MEMORY", 1000)
    monkeypatch.setattr(size, "_MOST_TRACKED_PER_SHARD", 1000)
    result = metapop.simulate(spec, out=tmp_path / "all" if with_folder else None, figures=False)
    assert result.frame().tracked.shape == (5, 200)
    assert_same(result, expected)
    assert_same(metapop.load_result(result.save(tmp_path / "copy", figures=False)), expected)
    assert len(pd.read_parquet(tmp_path / "copy/trajectories.parquet")) == 5 * spec.run.agents


@pytest.mark.may_warn("Moved the earlier result")
def test_trajectories_that_are_read_late_are_never_another_runs(monkeypatch, tmp_path):
    monkeypatch.setattr(size, "_MOST_TRACKED_IN_MEMORY", 10)
    first = metapop.simulate(scenario(run__agents=50, **WANDER), out=tmp_path / "out", figures=False)
    metapop.simulate(scenario(run__agents=60, **WANDER), out=tmp_path / "out", figures=False)
    with pytest.raises(metapop.ResultError, match="has changed"):
        first.trajectories.head()


def test_trajectories_that_cannot_fit_on_the_disk_are_refused(tmp_path):
    with pytest.raises(metapop.ScenarioError, match=r"record\.tracked.*GB of disk"):
        metapop.simulate(scenario(run__agents=10**12, record__tracked="all"), out=tmp_path / "all")
    assert not list(tmp_path.iterdir())
