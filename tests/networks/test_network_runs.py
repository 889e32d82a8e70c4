"""Networks with threads, batches, snapshots, sweeps and folders, and what they refuse."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import assert_same, scenario

import metapop
from metapop.engine.interaction import links
from metapop.model.shard_model import ShardModel, run_shard
from metapop.results.sweep_table import by_point, reported_quantities

GAME = {"strategies": ["a", "b", "c"], "payoff": [[1, 0, 2], [2, 1, 0], [0, 2, 1]]}
START = {"x": {"distribution": "dirichlet", "alpha": 1}}
TURNOVER = {"colonisation": "a", "extinction": 0.2, "founders": 3}
KINDS = {
    "infinite": {"mixing": {"rate": "0.5 + sin(t)^2"}},
    "matrix": {"mixing": {"rate": 1e4}},
    "one by one": {"mixing": {"rate": 0.2}, "population": {"size": 8}, "turnover": TURNOVER},
    "in draws": {"mixing": {"rate": 1}, "population": {"size": 9000, "process": "wright-fisher"}},
    "jumps": {"mixing": {"rate": 0.2}, "mutation": {"rate": 0.2, "fraction": 0.1}, "turnover": TURNOVER},
}
pytestmark = pytest.mark.may_warn("no standard errors", "run.steps")


def on_a_ring(kind, size=5, **changes):
    usual = {"game": GAME, "initial": START, "run": {"duration": 2, "seed": 7, "steps": 16}}
    return scenario(
        **usual, network={"shape": "ring", "size": size}, record__frames=4, **KINDS[kind] | changes
    )


@pytest.mark.parametrize("kind", KINDS)
def test_the_bits_do_not_depend_on_threads(kind, monkeypatch):
    monkeypatch.setattr(links, "_LEAST_WORK", 1)
    monkeypatch.setattr("metapop.engine.ensemble._LEAST_WORK_PER_THREAD", 1)
    monkeypatch.setattr("metapop.accuracy.plan.check_steps", _no_trial)
    spec = on_a_ring(kind, 30, run__replicates=900) if kind == "matrix" else on_a_ring(kind, 9001)
    one, *others = (metapop.simulate(spec, threads=threads) for threads in (1, 2, 3))
    for other in others:
        assert_same(one, other)
        xr.testing.assert_identical(one.by_patch, other.by_patch)


def _no_trial(*_):
    raise metapop.engine.checks.error_messages.Fault("skipped")


@pytest.mark.parametrize("kind", KINDS)
def test_replicates_in_a_batch_are_those_runs_alone(kind):
    spec = on_a_ring(kind, initial__mutant="a", run__replicates=12)
    result = metapop.simulate(spec)
    alone = [
        metapop.simulate(spec, seed=seed, replicates=1)
        for seed in result.replicates["seed"].unique().tolist()
    ]
    assert result.replicates["a_mean"].tolist() == [x for one in alone for x in one.summary["a_mean"]]
    each = np.array([one.by_patch["b_mean"] for one in alone])
    assert np.allclose(result.by_patch["b_mean"], each.mean(axis=0))
    varies = each.std(axis=0) > 0
    assert np.allclose(
        result.by_patch["b_se"].to_numpy()[varies], each.std(axis=0, ddof=1)[varies] / np.sqrt(12)
    )


@pytest.mark.parametrize("kind", KINDS)
def test_a_snapshot_and_a_pickle_go_on_to_the_same_bits(kind, monkeypatch):
    spec, saved = on_a_ring(kind), []
    monkeypatch.setattr("metapop.engine.ensemble._WORK_PER_CALL", 1)

    def keep(share, snapshot):
        saved.extend([{name: np.array(rows) for name, rows in snapshot().items()}] if share else [])

    whole = run_shard(spec, range(5), 1, keep)
    for snapshot in (saved[1], saved[3]):
        assert np.array_equal(
            ShardModel(spec, range(5), 1).finish(None, snapshot).patches.means, whole.patches.means
        )
    model = metapop.MetapopModel(spec)
    model.step()
    model = pickle.loads(pickle.dumps(model))
    model.run_model()
    assert np.array_equal(model.x.T, whole.patches.means[-1])


@pytest.mark.may_warn("was set during")
def test_a_patch_that_is_set_by_hand_goes_on_from_there():
    spec = scenario(network={"edges": [["P", "Q"]]}, mixing={"rate": 1}, run__agents=None, record__frames=2)
    model = metapop.MetapopModel(spec)
    model.step()
    next(iter(model.agents)).x = [1, 0]
    model.step()
    assert model.x[:, 0] == pytest.approx(0.75 + np.array([0.25, -0.25]) * np.exp(-1), abs=1e-5)


def test_a_sweep_has_each_runs_last_row():
    spec = scenario(
        game={"strategies": ["a", "b"], "fitness": ["s*y", 0]},
        parameters={"s": 1, "m": 1},
        network={"shape": "lattice", "size": 6},
        mixing={"rate": "m"},
        run={"duration": 2, "steps": 256},
    )
    table = metapop.sweep(spec, {"s": np.linspace(0.1, 1, 8).tolist(), "m": [0.1, 2], "network.size": [6, 9]})
    assert len(table) == 32
    assert by_point(table, "F_ST")["mean"].tolist() == table["F_ST"].tolist()
    assert reported_quantities(spec, table) == ["a", "b", "F_ST"]
    for row in table.iloc[::5].to_numpy():
        keys, at = dict(zip(table.columns[:3], row, strict=False)), list(table.columns).index("F_ST")
        assert row[at] == metapop.simulate(spec, overrides=keys).summary["F_ST"].iloc[-1]


def test_a_folder_has_the_patches(tmp_path):
    patches = pd.DataFrame({"patch": ["=Å", "x y"], "y": [100.0, 250], "food": [1, 2]})
    spec = scenario(
        game={"strategies": ["a", "b"], "fitness": ["food", 1]},
        network={"edges": [["=Å", "x y"]], "patches": patches},
        population={"size": 10},
        mixing={"rate": 0.1},
        run={"duration": 1, "replicates": 8},
    )
    result = metapop.simulate(spec, out=tmp_path / "out", figures=False)
    again = metapop.load_result(tmp_path / "out")
    pd.testing.assert_frame_equal(again.patches, result.patches)
    assert list(result.patches.columns) == ["time", "patch", "y", "food", "a_mean", "a_se", "b_mean", "b_se"]
    assert result.patches["patch"][:2].tolist() == ["=Å", "x y"]
    assert not result.summary["outside"].any()
    assert_same(metapop.simulate(again.scenario), result)


def test_a_payoff_file_can_read_a_column(tmp_path):
    (tmp_path / "payoff.csv").write_text(",a,b\na,food,food\nb,0,0\n")
    network = {"patches": pd.DataFrame({"patch": ["P", "Q"], "food": [0, np.log(3)]})}
    spec = scenario(game__payoff={"file": tmp_path / "payoff.csv"}, network=network, run__agents=None)
    assert np.allclose(metapop.simulate(spec).by_patch["a_mean"][-1], [0.5, 0.75])


def test_rest_points_are_listed_along_the_column_that_the_game_reads():
    patches = pd.DataFrame({"patch": ["P", "Q"], "y": [0, 1], "food": [-1, 2]})
    spec = scenario(
        game={"strategies": ["a", "b"], "fitness": ["food", 0.5]},
        network={"patches": patches},
        run__agents=None,
    )
    assert metapop.equilibria(spec).changes["food"].tolist() == pytest.approx([0.5], abs=1e-6)


RING = {"shape": "ring", "size": 4}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"network": {"shape": "ring"}}, r"network\.size: missing"),
        ({"network": RING | {"shape": "torus"}}, r"^[^\n]*A torus is a lattice[^\n]*$"),
        (
            {"network": RING | {"size": 0}, "mixing": {"rate": "1/degree"}},
            r"^[^\n]*network\.size: is 0[^\n]*$",
        ),
        ({"network": {"size": 3}}, r"network\.size: is for a network\.shape"),
        ({"network": RING | {"edges": [[1, 2]]}}, r"network\.edges: and network\.shape"),
        ({"network": {"shape": "lattice", "size": [3, 3]}}, r"network\.size: has 2 sizes"),
        ({"network": {"shape": "complete", "size": 10**5}}, r"network\.size: .*remove \[network\]"),
        ({"network": RING, "observables": {"far": "y > 1"}}, "network: the patches have no position along y"),
        ({"network": RING, "run__agents": 9}, r"run\.agents: is 9, but \[network\] has 4"),
        ({"network": RING, "mixing": {"rate": 1, "cell": 1}}, r"mixing\.cell: cannot stand beside"),
        ({"network": RING, "turnover": {"extinction": 1, "cell": 1}}, r"turnover\.cell: cannot stand beside"),
        ({"network": RING, "mixing": {"rate": "a"}}, r'mixing\.rate: "a" depends on a'),
        ({"mixing": {"rate": "y^2"}}, r'mixing\.rate: "y\^2" depends on y'),
        ({"network": RING, "mixing": {"rate": "1 - degree"}}, r"mixing\.rate: .* is -1 in patch 1"),
        ({"network": RING, "mixing": {"rate": "0.5 - t"}}, r"mixing\.rate: .* at t = 0\.5"),
        ({"network": RING | {"size": 10**5}, "mixing": {"rate": 1e9}}, r"mixing\.rate: .*too long"),
        ({"network": RING | {"shape": "lattice"}, "motion": {"drift": 1}}, "motion: cannot move the patches"),
        ({"network": RING | {"shape": "lattice"}, "initial__y": 1}, r"initial\.y: cannot place"),
        ({"initial__mutant": "aa"}, r'initial\.mutant: "aa" is not one of'),
    ],
)
def test_what_a_network_rules_out_is_refused(changes, message):
    with pytest.raises(metapop.ScenarioError, match=message):
        metapop.simulate(scenario(**{"run__agents": None} | changes))


@pytest.mark.parametrize("equation", ["fokker-planck", "feynman-kac", "replicator-mutator"])
def test_the_solvers_refuse_a_network(equation):
    with pytest.raises(
        metapop.ScenarioError, match=r"network: .* no term for patches on a network.*metapop run"
    ):
        metapop.solve(scenario(network=RING, run__agents=None), equation=equation)
