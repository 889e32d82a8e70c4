"""The table of replacements, its file, and what shows it."""

import dataclasses
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from support import assert_same, scenario, simulate

import metapop
from metapop import plots
from metapop.engine import size
from metapop.engine.sums.per_run import Tracks
from metapop.plots import figures
from metapop.results.overview import overview_of
from metapop.results.paths import Paths

TURNOVER = {"colonisation": "2 * a", "extinction": 1, "cell": 2}
UNIFORM = {"distribution": "dirichlet", "alpha": [1, 1]}
# ID, time, a strategy or a cause, a strategy or the source, amount.
EVENTS = [[1, 0.1, -1, 7, 0], [2, 0.3, 0, 1, 0.25], [1, 0.6, -2, 2, 0], [1, 0.75, -1, 1, 0]]
A_OF_FIRST = [0.5, 0.9, 0.8, 0.2, 0.1]


def recorded(events, tracked=2):
    """A result whose tracks are made up, at the times 0, 0.25, ..., 1."""
    result = simulate(
        turnover={"extinction": 0}, initial={"x": UNIFORM, "y": 0}, run__agents=tracked, record__frames=4
    )
    a = np.column_stack([A_OF_FIRST, *[[0.5] * 5] * (tracked - 1)])
    tracks = Tracks(1 + np.arange(tracked), np.stack([a, 1 - a, a + 3], axis=1), np.array(events, float))
    return dataclasses.replace(result, _paths=Paths.of(result.scenario, tracks))


def drawn(result, name):
    return plots.plot_trajectories(result, name, ax=Figure().add_subplot())


def marks(axes, marker):
    return [
        point for line in axes.lines if line.get_marker() == marker for point in line.get_xydata().tolist()
    ]


def test_replacements_and_jumps_get_a_table_each():
    result = recorded(EVENTS)
    assert result.replacements.to_dict("list") == {
        "AgentID": [1, 1, 1],
        "time": [0.1, 0.6, 0.75],
        "source": [7, 2, 1],
        "cause": ["colonisation", "extinction", "colonisation"],
    }
    assert result.mutations.to_numpy().tolist() == [[2, 0.3, "a", "b", 0.25]]


@pytest.mark.parametrize("events", [EVENTS, EVENTS[1:2]])
def test_the_table_is_saved_and_missed(events, tmp_path):
    result = recorded(events)
    folder = result.save(tmp_path / "run", figures=False)
    assert_same(metapop.load_result(folder), result)
    assert list(pd.read_parquet(folder / "replacements.parquet")) == ["AgentID", "time", "source", "cause"]
    (folder / "replacements.parquet").unlink()
    with pytest.raises(metapop.ResultError, match=r"replacements\.parquet: is missing"):
        metapop.load_result(folder)


def test_without_turnover_a_file_of_that_name_is_the_users_own(tmp_path):
    folder = simulate().save(tmp_path / "run", figures=False)
    (folder / "replacements.parquet").write_text("mine")
    assert metapop.load_result(folder).replacements.shape == (0, 4)


@pytest.mark.may_warn("was set during the run")
@pytest.mark.parametrize(
    ("condition", "times"),
    [("replacements", [0.25, np.nan]), ("replacements >= 3", [0.75, np.nan]), ("mutations", [np.nan, 0.5])],
)
def test_a_first_passage_tells_the_two_counts_apart(condition, times):
    result = recorded(EVENTS)
    result.info["set_by_hand"] = True
    np.testing.assert_array_equal(result.first_passage(condition)["time_at_most"], times)


def test_a_frequency_leaps_at_a_replacement_and_a_position_does_not():
    result = recorded(EVENTS)
    axes = drawn(result, "a")
    gap = [np.nan, np.nan]
    first, second = [[0, 0.5], [0.1, 0.5]], [[0.1, 0.9], [0.25, 0.9], [0.5, 0.8], [0.75, 0.8]]
    third = [[0.75, 0.2], [0.75, 0.2], [1, 0.1]]
    np.testing.assert_array_equal(axes.lines[0].get_xydata(), [*first, gap, *second, gap, *third])
    assert (marks(axes, "o"), marks(axes, "x")) == ([[0.1, 0.9], [0.75, 0.2]], [[0.6, 0.8]])
    np.testing.assert_allclose(drawn(result, "y").lines[0].get_ydata(), np.add(A_OF_FIRST, 3))


def test_hundreds_become_ticks_above_fewer_paths():
    times = np.linspace(0.001, 1, 300)
    result = recorded([[k, time, -2, 1, 0] for time in times for k in range(1, 9)], tracked=8)
    axes, _ = figures.trajectories(result).axes
    ticks = [line for line in axes.lines if line.get_transform() is axes.get_xaxis_transform()]
    assert [np.unique(line.get_xdata()).tolist() for line in ticks] == [times.tolist()] * 2
    assert not marks(axes, "x")
    assert axes.get_ylim()[1] < 1


def spread_out(**changes):
    """No selection, so that a frequency changes only when it is replaced. All are tracked."""
    settings = {"turnover": TURNOVER, "run__agents": 300, "record__tracked": "all", "record__frames": 16}
    return scenario(initial__x=UNIFORM, motion__diffusion=5, **(settings | changes))


@pytest.fixture(scope="module")
def turned():
    with pytest.warns(metapop.MetapopWarning, match="no standard errors"):
        return metapop.simulate(spread_out())


def test_the_table_alone_gives_every_path_from_the_starts(turned):
    paths = turned.trajectories.pivot(index="time", columns="AgentID", values="a")
    present, rows = paths.iloc[0].copy(), turned.replacements
    for before, time in pairwise(paths.index):
        for row in rows[(before < rows["time"]) & (rows["time"] <= time)].itertuples():
            present[row.AgentID] = present[row.source]
        np.testing.assert_allclose(paths.loc[time], present, rtol=1e-12)
    assert turned.summary["replacements_mean"].iloc[-1] == pytest.approx(len(rows) / 300)
    assert abs((rows["cause"] == "extinction").sum() - 300) < 4 * 300**0.5
    assert turned.mutations.empty


@pytest.mark.may_warn("no standard errors")
def test_the_table_goes_through_the_disk(turned, monkeypatch, tmp_path):
    monkeypatch.setattr(size, "_MOST_TRACKED_IN_MEMORY", 1000)
    result = metapop.simulate(spread_out(), out=tmp_path / "all", figures=False)
    assert result._paths.sample.replacements.equals(
        turned.replacements.query("AgentID <= 200").reset_index(drop=True)
    )
    assert_same(result, turned)
    assert_same(metapop.load_result(result.save(tmp_path / "copy", figures=False)), turned)


def test_a_replay_is_refused_unless_the_rates_are_zero(turned):
    with pytest.raises(metapop.ResultError, match="turnover: each path depends on all the others"):
        turned.replay(1)
    trajectories, mutations = metapop.simulate(spread_out(turnover={"extinction": 0})).replay(1)
    assert (len(trajectories), len(mutations)) == (17, 0)


def test_agents_count_their_replacements_as_the_table_does(turned):
    model = metapop.MetapopModel(spread_out(), agent_reporters={"replacements": "replacements"})
    for _ in range(8):
        model.step()
    so_far = turned.replacements.query("time <= 0.5")
    pd.testing.assert_frame_equal(model.result().replacements, so_far)
    counts = np.bincount(so_far["AgentID"], minlength=301)[1:].tolist()
    assert [agent.replacements for agent in model.agents] == counts
    assert model.datacollector.get_agent_vars_dataframe().loc[8, "replacements"].tolist() == counts


def test_a_strategy_keeps_the_name_of_the_count():
    model = metapop.MetapopModel(scenario(game__strategies=["replacements", "b"], turnover={"extinction": 1}))
    (agent,) = model.agents
    assert (agent.replacements, agent.replacements_) == (0.5, 0)


@pytest.mark.may_warn("no standard errors")
def test_the_whole_population_is_run_again_with_its_replacements(turned):
    everyone = turned.trajectories.query("Step == 16")
    overview = overview_of(metapop.simulate(spread_out(record__tracked=5)), np.array([3, 16]))
    np.testing.assert_array_equal(overview.states[1].T, everyone[["a", "b", "y"]])


def test_a_sweep_draws_an_exact_copy_beyond_the_founders():
    means = {
        "turnover.founders": [1, 2, 4, np.inf],
        "time": 1.0,
        "a_mean": [0.9, 0.7, 0.4, 0.1],
        "a_se": 0.01,
    }
    axes = plots.plot_sweep(pd.DataFrame(means), ax=Figure().add_subplot())
    assert [label.get_text() for label in axes.get_xticklabels()] == ["1", "2", "4", "∞"]
    assert marks(axes, "D") == [[axes.get_xticks()[-1], 0.1]]
