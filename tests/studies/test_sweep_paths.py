"""Sweeps whose points are one path each, and tables of points."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from support import scenario

import metapop
from metapop.cli.entry import run_command
from metapop.plots import plot_sweep
from metapop.results.sweep_table import read_sweep
from metapop.scenario.saving import scenario_files
from metapop.studies import sweep_paths

PLANE = {"S": np.linspace(-1, 1, 60), "T": np.linspace(0, 2, 70)}


def dilemma(**changes):
    keys = {"parameters": {"S": 0.5, "T": 1.5}, "game__payoff": [[1, "S"], ["T", 0]], "run__duration": 400}
    return scenario(**(keys | changes))


def logistic(**changes):
    return scenario(parameters={"s": 1, "p": 0.5}, game__fitness=["s", 0], initial__x={"a": "p"}, **changes)


def test_the_plane_has_the_four_games_and_reads_no_scenario_for_them(monkeypatch):
    monkeypatch.delattr("metapop.studies.sweep.run_points")
    table = metapop.sweep(dilemma(), PLANE)
    s, t = table["parameters.S"], table["parameters.T"]
    expected = np.where((s > 0) & (t > 1), s / (s + t - 1 + 1e-300), s + 1 > t)
    is_clear = (s.abs() > 0.1) & ((t - 1).abs() > 0.1) & (((s + 1 - t).abs() > 0.01) | (s > 0))
    np.testing.assert_allclose(table["a_mean"][is_clear], expected[is_clear], atol=1e-6)
    assert table["steps"].isna().all()


def test_a_point_depends_on_neither_its_neighbours_nor_the_threads():
    table = metapop.sweep(dilemma(), PLANE, threads=1)
    pd.testing.assert_frame_equal(table, metapop.sweep(dilemma(), PLANE, threads=3), check_exact=True)
    row = table.iloc[3456]
    alone = metapop.simulate(dilemma(), S=row["parameters.S"], T=row["parameters.T"]).summary.iloc[-1]
    assert row[alone.index].tolist() == alone.tolist()


def test_the_table_is_that_of_runs_made_one_by_one(monkeypatch):
    ring = {"space": {"range": [0, 1], "boundary": "periodic"}, "motion__drift": "s"}
    spec = logistic(run__replicates=3, **ring)
    together = metapop.sweep(spec, {"s": [0.25, 1.5], "p": [0.1, 1]}, replicates=2)
    monkeypatch.setattr(sweep_paths.PathSummaries, "can_vary", lambda *_: False)
    pd.testing.assert_frame_equal(
        together, metapop.sweep(spec, {"s": [0.25, 1.5], "p": [0.1, 1]}, replicates=2)
    )


def test_a_point_that_fails_is_reported_in_its_place():
    with pytest.warns(metapop.MetapopWarning, match=r"failed at parameters\.p = 1\.5.*initial\.x"):
        table = metapop.sweep(logistic(), {"p": [0.2, 1.5, 0.7]})
    np.testing.assert_allclose(table["a_mean"], expit(logit([0.2, np.nan, 0.7]) + 1))
    assert (table["error"] != "").tolist() == [False, True, False]


def test_a_stopped_sweep_goes_on_from_its_batches(tmp_path, monkeypatch):
    followed, firsts = sweep_paths._followed, []

    def counted(paths, batch, on_pause):
        firsts.append(batch[0])
        if len(firsts) == 2:
            raise KeyboardInterrupt
        return followed(paths, batch, on_pause)

    expected, keywords = (
        metapop.sweep(dilemma(), PLANE),
        {"out": tmp_path / "out", "figures": False, "threads": 1},
    )
    monkeypatch.setattr(sweep_paths, "_followed", counted)
    monkeypatch.setattr(sweep_paths, "_SECONDS_TO_SAVE", 0)
    with pytest.raises(KeyboardInterrupt):
        metapop.sweep(dilemma(), PLANE, **keywords)
    pd.testing.assert_frame_equal(metapop.sweep(dilemma(), PLANE, resume=True, **keywords), expected)
    assert firsts == [0, 2048, 2048, 4096]


def test_a_table_gives_its_rows_in_order_even_twice_and_is_drawn_as_dots():
    points = pd.DataFrame(np.random.default_rng(1).random((20, 2)), columns=["s", "p"]).iloc[[*range(20), 0]]
    table = metapop.sweep(logistic(), points)
    np.testing.assert_allclose(table["a_mean"], expit(logit(points["p"]) + points["s"]), atol=1e-9)
    np.testing.assert_array_equal(plot_sweep(table).collections[0].get_offsets(), points[:20])


def swept(folder, text, *options):
    (folder / "points.csv").write_bytes(text.encode("utf-8-sig"))
    (folder / "game.toml").write_bytes(scenario_files(logistic())["scenario.toml"])
    arguments = [folder / "game.toml", "--points", folder / "points.csv", "--out", folder / "out", *options]
    return run_command(["sweep", *map(str, arguments)])


@pytest.mark.parametrize(
    "text",
    [
        "s,p\n1,0.25\n-2,0.5\n",
        ",s,p\r\n0,1,0.25\r\n1,-2,0.5\r\n",
        "s;p\n1;0,25\n-2;0,5\n",
        "s,p\n1,1/4\n-2,1/2",
    ],
)
def test_a_file_of_points_as_people_save_it(tmp_path, text):
    assert not swept(tmp_path, text, "--no-figures")
    found = read_sweep(tmp_path / "out" / "sweep.csv")["a_mean"]
    np.testing.assert_allclose(found, expit(logit([0.25, 0.5]) + np.array([1, -2])), atol=1e-9)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("s,p\n1,0.25\n,0.5\n", "line 3"),
        ("s,s\n1,2\n", 'two columns named "s"'),
        ("s,q\n1,2\n", "parameters.q: the scenario has no such parameter"),
        ("s,p\n", "has no points"),
    ],
)
def test_a_bad_file_of_points_is_refused(tmp_path, capsys, text, message):
    assert swept(tmp_path, text) == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()
