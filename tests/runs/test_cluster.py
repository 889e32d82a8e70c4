"""A real scheduler and two worker processes on 127.0.0.1, which share no folder with the tests."""

import json
import socket
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pandas as pd
import pytest
from support import assert_same, scenario, started, wait_until

import metapop
from metapop.cli.entry import run_command

distributed = pytest.importorskip("distributed")
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with ExitStack() as stack:
        options = ["--port", 0, "--scheduler-file", folder / "scheduler.json", *local]
        scheduler = stack.enter_context(started(*options, module="distributed.cli.dask_scheduler", **QUIET))
        wait_until(lambda: any(path.read_text().endswith("}") for path in folder.glob("*.json")), scheduler)
        address = json.loads((folder / "scheduler.json").read_text())["address"]
        workers = {
            name: stack.enter_context(
                started(
                    address,
                    "--name",
                    name,
                    "--nthreads",
                    1,
                    "--no-nanny",
                    *local,
                    module="distributed.cli.dask_worker",
                    cwd=folder,
                    **QUIET,
                )
            )
            for name in ("first", "second")
        }
        client = stack.enter_context(distributed.Client(address, set_as_default=False))
        client.wait_for_workers(2, timeout=120)
        yield client, workers


@pytest.mark.may_warn("off the map")
def test_tables_and_maps_travel_with_their_tasks(cluster, tmp_path):
    (tmp_path / "start.csv").write_text("a,b,y\n0.2,0.8,0\n0.6,0.4,1\n")
    (tmp_path / "food.csv").write_text("y,food\n-1,0\n0,2\n3,1\n")
    spec = scenario(
        fields={"food": {"file": str(tmp_path / "food.csv")}},
        initial={"file": str(tmp_path / "start.csv")},
        game__fitness=["food", 1],
        motion__diffusion=1,
        run={"duration": 1, "agents": 10**6, "seed": 3, "tolerance": 0.005},
        observables={"long": " + ".join(["y/2000"] * 1500)},
    )
    for path in tmp_path.iterdir():
        path.unlink()
    assert_same(metapop.simulate(spec, scheduler=cluster[0]), metapop.simulate(spec))


def test_any_number_of_copies_is_the_same_on_a_cluster(cluster):
    huge = {"run.agents": 10**12, "run.seed": 1}
    assert_same(
        metapop.simulate("plain", overrides=huge, scheduler=cluster[0]),
        metapop.simulate("plain", overrides=huge),
    )


@pytest.mark.may_warn("steps are too coarse")
@pytest.mark.parametrize("rate", [0, 1])
def test_replicates_are_the_same_and_stop_at_the_same_one(cluster, rate):
    run = {"duration": 1, "agents": 500, "replicates": 1000, "tolerance": 0.01, "steps": 8, "seed": 3}
    start = {"distribution": "dirichlet", "alpha": 1}
    spec = scenario(turnover={"colonisation": rate}, motion__diffusion=1, initial__x=start, run=run)
    assert_same(metapop.simulate(spec, scheduler=cluster[0]), metapop.simulate(spec))


def test_sobol_points_are_the_same_on_a_cluster(cluster):
    spec = scenario(motion__diffusion=1, run__agents=50_001, run__steps=8, run__sampling="sobol")
    assert_same(metapop.simulate(spec, scheduler=cluster[0]), metapop.simulate(spec))


@pytest.mark.may_warn("failed at")
def test_a_sweep_is_the_same_and_its_failures_come_back(cluster):
    vary = {"mixing.rate": [0, 1], "parameters.G": [0.5, "sqrt(y)"]}
    options = {"overrides": {"run.agents": 3000, "mixing": {"rate": 1, "cell": 1}}, "replicates": 2}
    table = metapop.sweep("drift", vary, scheduler=cluster[0], **options)
    assert (table["error"] != "").sum() == 4
    expected = metapop.sweep("drift", vary, **options)
    pd.testing.assert_frame_equal(table, expected, check_exact=True)


@pytest.mark.may_warn("no standard errors")
def test_the_batches_of_a_sweep_are_the_same(cluster):
    spec = scenario(
        parameters={"w": 1}, population={"size": 9, "intensity": "w"}, mixing__rate=1, run__agents=7
    )
    vary = {"w": [k / 40 for k in range(40)]}
    table = metapop.sweep(spec, vary, replicates=2, scheduler=cluster[0])
    pd.testing.assert_frame_equal(table, metapop.sweep(spec, vary, replicates=2), check_exact=True)


def test_the_paths_of_a_sweep_are_the_same(cluster):
    vary = {"S": [k / 100 - 1 for k in range(200)], "T": [k / 100 for k in range(200)]}
    table = metapop.sweep("dilemmas", vary, scheduler=cluster[0])
    pd.testing.assert_frame_equal(table, metapop.sweep("dilemmas", vary), check_exact=True)


def test_a_worker_that_is_killed_changes_nothing(cluster, tmp_path):
    client, workers = cluster
    command = ["drift_mutation", "--agents", "8e6", "--no-figures", "--out", str(tmp_path / "out")]
    with ThreadPoolExecutor() as pool:
        status = pool.submit(run_command, [*command, "--scheduler", client.scheduler.address])
        # The victim is whichever has a task, since at any one moment the other may be idle.
        names = {address: worker["name"] for address, worker in client.scheduler_info()["workers"].items()}
        wait_until(lambda: any(tmp_path.glob(".out.progress/*/totals.npz")) or status.done())
        while not (busy := [address for address, tasks in client.processing().items() if tasks]):
            assert not status.done(), "the run ended before a worker could be killed"
        workers[names[busy[0]]].kill()
        assert status.result(300) == 0
    assert len(client.nthreads()) == 1
    assert_same(
        metapop.load_result(tmp_path / "out"),
        metapop.simulate("drift_mutation", overrides={"run.agents": 8e6}),
    )


def test_a_scheduler_that_does_not_answer_gets_a_clear_error(tmp_path, capsys):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert run_command(["drift", "--scheduler", address, "--out", str(tmp_path / "out")]) == 2
    assert f"scheduler {address}: does not answer" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_finite_subpopulations_are_the_same_on_a_cluster(cluster):
    spec = scenario(population__size=10, run={"duration": 1, "agents": 300_000, "seed": 3}, record__frames=4)
    assert_same(metapop.simulate(spec, scheduler=cluster[0]), metapop.simulate(spec))


def test_a_network_is_the_same_on_a_cluster(cluster):
    spec = scenario(
        network={"edges": pd.DataFrame({"from": ["P", "Q"], "to": ["Q", "R"]})},
        population={"size": 9},
        mixing__rate="1/degree",
        initial__mutant="a",
        run={"duration": 1, "replicates": 300, "seed": 3},
    )
    there, here = metapop.simulate(spec, scheduler=cluster[0]), metapop.simulate(spec)
    assert_same(there, here)
    pd.testing.assert_frame_equal(there.patches, here.patches, check_exact=True)
