"""What a run with roles records, stores and prints."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import roles_of, scenario

import metapop
from metapop.cli.printing import print_outcome
from metapop.results.analysis import mean_near
from metapop.results.ranges import ranges_at
from metapop.scenario.grids import grids_of

SEXES = [[2, 0], [0, 1]], [[1, 0], [0, 3]]
SIZES = {"a": 4, "b": 4, "c": 7, "d": 7}


def names_of_grids(*counts):
    return [grid.name for grid in grids_of(roles_of(*([0] * count for count in counts)))]


def test_each_strategy_that_mirrors_no_other_has_a_density():
    assert names_of_grids(2, 2) == ["density", "density_c", "joint"]
    assert names_of_grids(2, 2, 2) == ["density", "density_c", "density_e"]
    assert names_of_grids(3, 2) == ["density", "density_b", "density_c", "density_d", "simplex_one"]


def test_the_names_of_the_grids_are_reserved_only_with_roles():
    assert scenario(game__strategies=["joint", "b"]).strategies == ("joint", "b")
    with pytest.raises(metapop.ScenarioError, match=r'game\[one\].strategies: "joint" has a meaning'):
        roles_of(*SEXES, **{"game[one].strategies": ["joint", "b"]})


@pytest.fixture(scope="module")
def finite():
    record = {"frames": 2, "tracked": "all"}
    return metapop.simulate(roles_of(*SEXES, population__size=[4, 7], run__agents=300, record=record))


@pytest.mark.long
def test_a_cell_holds_one_count_of_its_own_role(finite):
    last = finite.trajectories.query("time == 1")
    counts = {name: (last[name] * size).round().astype(int) for name, size in SIZES.items()}
    for name, size in SIZES.items():
        shares = finite.marginal(name).sel(time=1)
        np.testing.assert_array_equal(shares[name], np.arange(size + 1) / size)
        np.testing.assert_allclose(shares, np.bincount(counts[name], minlength=size + 1) / 300)
    pairs = np.bincount(8 * counts["a"] + counts["c"], minlength=40).reshape(5, 8)
    np.testing.assert_allclose(finite.grids["joint"].sel(time=1).transpose("a", "c"), pairs / 300)


@pytest.mark.long
def test_a_folder_opens_runs_again_and_replays(finite, tmp_path, capsys):
    folder = finite.save(tmp_path / "run", figures=False)
    opened, again = metapop.load_result(folder), metapop.simulate(folder / "scenario.toml")
    for result in (opened, again):
        pd.testing.assert_frame_equal(result.summary, finite.summary)
        xr.testing.assert_equal(result.grids, finite.grids)
    tracked = finite.trajectories.query("AgentID == 77")
    np.testing.assert_array_equal(opened.replay(77).trajectories, tracked)
    print_outcome(opened)
    assert "  two: c  " in capsys.readouterr().out
    assert "<th>two: c</th>" in (folder / "report.html").read_text()


@pytest.mark.long
def test_means_along_an_axis_sum_to_one_in_each_role():
    # Nobody moves. At t = 1, a has the log odds y, and c has -y.
    result, first = metapop.simulate(roles_of(["y", 0], [0, "y"], initial__y=2.1)), 1 / (1 + np.exp(-2.1))
    expected = pytest.approx([first, 1 - first, 1 - first, first], abs=0.01)
    assert result.composition().sel(time=1).sel(y=2.1, method="nearest").to_numpy() == expected
    assert mean_near(result.scenario, result.grids, {"y": 2.1})[-1] == expected


def test_the_ranges_of_frequencies_are_those_of_each_role():
    spec = roles_of(*SEXES, population__size=[4, 7], initial__x=[[1, 0], [0.5, 0.5]])
    assert {k: r[:2] for k, r in ranges_at(spec, True, False).items() if k < 4} == dict.fromkeys(
        (2, 3), (3 / 7, 4 / 7)
    )
    # The first role has only one strategy, which therefore stays at 1.
    assert [k for k in ranges_at(spec, False, False) if k < 4] == [2, 3]
