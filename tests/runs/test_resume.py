"""Real processes are stopped, and the same command with --resume must give an unbroken run's result."""

import errno
import signal
import sys
from contextlib import nullcontext
from functools import partial

import pandas as pd
import pytest
from support import assert_same, scenario, started, wait_until

import metapop
from metapop.cli.entry import run_command
from metapop.engine import size
from metapop.runs import sharded_run
from metapop.runs.checkpoints import Checkpoints

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
LONG = [
    "drift_mutation",
    "--agents",
    "3000000",
    "--set",
    "record.frames=16",
    "--threads",
    "1",
    "--no-figures",
]


@pytest.fixture(scope="module")
def unbroken():
    return metapop.simulate("drift_mutation", overrides={"run.agents": 3_000_000, "record.frames": 16})


@pytest.fixture
def computed(monkeypatch):
    """The ranges that are run from here on."""
    ranges, run_shard = [], sharded_run.run_shard
    monkeypatch.setattr(sharded_run, "run_shard", lambda *call: ranges.append(call[1]) or run_shard(*call))
    return ranges


def stop_once_saved(arguments, out, name, number=signal.SIGKILL):
    """The run must last several times the 1.5 seconds that pass before its first snapshot."""
    with started(*arguments, "--out", out) as process:
        wait_until(lambda: any(out.parent.glob(f".{out.name}.progress/*/{name}.npz")), process)
        process.send_signal(number)
        assert process.wait(30) == (-9 if number == signal.SIGKILL else 130)
        assert "leaked" not in process.stderr.read()
    assert not out.exists()


@pytest.mark.long
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_stopped_run_goes_on(name, unbroken, tmp_path, computed, capsys):
    out = tmp_path / "out"
    stop_once_saved(LONG, out, "totals", getattr(signal, name))
    assert run_command([*LONG, "--out", str(out), "--resume", "--set", "parameters.G=2"]) == 2
    assert "parameters.G: changed" in capsys.readouterr().err
    assert run_command([*LONG, "--out", str(out), "--resume", "--threads", "2"]) == 0
    assert computed[0].start > 0
    assert_same(metapop.load_result(out), unbroken)
    assert list(tmp_path.iterdir()) == [out]

    computed.clear()
    assert run_command([*LONG, "--out", str(out), "--resume"]) == 0
    assert not computed


@pytest.mark.may_warn("no standard errors", "fitness was negative")
@pytest.mark.long
@pytest.mark.parametrize("is_finite", [False, True])
def test_a_run_with_mixing_goes_on_from_its_saved_state(is_finite, tmp_path, monkeypatch):
    settings = {
        "mixing.rate": 1,
        "mixing.cell": 0.1,
        "run.steps": 24_000,
        "run.agents": 50_000,
        "record.frames": 3,
    }
    if is_finite:
        settings |= {
            "population.size": 20,
            "population.process": "wright-fisher",
            "population.intensity": 0.2,
        }
        settings |= {"mixing.cell": 1, "run.steps": 6000}
    command = ["drift_mutation", "--no-figures", *(f"--set={key}={value}" for key, value in settings.items())]
    expected = metapop.simulate("drift_mutation", overrides=settings)
    stop_once_saved([*command, "--threads", "1"], tmp_path / "out", "shard")
    starts, run_shard = [], sharded_run.run_shard
    monkeypatch.setattr(
        sharded_run, "run_shard", lambda *call: starts.append(call[4]["steps_taken"]) or run_shard(*call)
    )
    assert run_command([*command, "--out", str(tmp_path / "out"), "--resume"]) == 0
    assert 0 < starts[0] < settings["run.steps"]
    assert_same(metapop.load_result(tmp_path / "out"), expected)


@pytest.mark.may_warn("fitness was negative")
@pytest.mark.long
def test_replicates_that_ran_side_by_side_go_on_one_after_another(tmp_path, monkeypatch):
    settings = {"run.steps": 18_000, "run.agents": 30_000, "run.replicates": 2, "record.frames": 3}
    settings |= {"turnover.colonisation": "dove", "turnover.cell": 1, "turnover.founders": 20}
    command = ["drift_mutation_mixing", "--no-figures", *(f"--set={k}={v}" for k, v in settings.items())]
    stop_once_saved([*command, "--threads", "2"], tmp_path / "out", "shard_30000")
    expected, saved, run_shard = metapop.simulate(command[0], overrides=settings), [], sharded_run.run_shard
    monkeypatch.setattr(sharded_run, "run_shard", lambda *call: saved.append(call[4]) or run_shard(*call))
    assert run_command([*command, "--out", str(tmp_path / "out"), "--resume", "--threads", "1"]) == 0
    assert 0 < saved[-1]["steps_taken"] < settings["run.steps"]
    assert_same(metapop.load_result(tmp_path / "out"), expected)


@pytest.mark.long
def test_a_killed_sweep_goes_on(tmp_path, computed):
    command = ["sweep", "drift", "--vary", "parameters.G=0.5:1:12", "--threads", "1", "--no-figures"]
    stop_once_saved(command, tmp_path / "out", "rows_*")
    assert run_command([*command, "--out", str(tmp_path / "out"), "--resume", "--replicates", "2"]) == 2
    assert run_command([*command, "--out", str(tmp_path / "out"), "--resume"]) == 0
    assert len(computed) < 12
    assert run_command([*command, "--out", str(tmp_path / "whole")]) == 0
    assert (tmp_path / "out/sweep.csv").read_bytes() == (tmp_path / "whole/sweep.csv").read_bytes()
    computed.clear()
    assert run_command([*command, "--out", str(tmp_path / "out"), "--resume"]) == 0
    assert not computed


@pytest.mark.long
def test_a_second_run_is_kept_from_the_folder(tmp_path, capsys, small_result):
    out = tmp_path / "out"
    with started("drift_mutation", "--agents", "1e9", "--out", out) as process:
        wait_until((tmp_path / ".out.progress").exists, process)
        assert run_command(["drift", "--out", str(out)]) == 2
        assert "another run is writing" in capsys.readouterr().err
        with pytest.raises(metapop.ResultError, match="another run"):
            small_result.save(out)
    assert run_command(["drift", "--agents", "10", "--no-figures", "--out", str(out)]) == 0
    assert list(tmp_path.iterdir()) == [out]


@pytest.mark.long
def test_a_file_size_limit_ends_the_run_cleanly(tmp_path, unbroken):
    import resource

    limit = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (20_000, 20_000))
    with started(*LONG, "--out", tmp_path / "out", preexec_fn=limit) as process:
        message = process.communicate(timeout=120)[1]
    assert (process.returncode, "Traceback" in message, "--resume" in message) == (1, False, True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("damaged", [None, "totals.npz", "tracks_0.npz"])
def test_a_full_disk_loses_nothing_and_damage_is_computed_again(tmp_path, monkeypatch, computed, damaged):
    """With a drawn seed, and with trajectories on their way to the disk."""
    monkeypatch.setattr(size, "_MOST_TRACKED_IN_MEMORY", 1000)
    monkeypatch.setattr(size, "_MOST_TRACKED_PER_SHARD", 1000)
    spec = scenario(
        run={"duration": 1, "agents": 10_000, "steps": 4}, motion__diffusion=1, record__tracked="all"
    )
    run, save = partial(metapop.simulate, spec, out=tmp_path / "out", figures=False), Checkpoints.save

    def until_full(progress, name, arrays):
        if name == "tracks_4096":
            raise OSError(errno.ENOSPC, "No space left on device")
        save(progress, name, arrays)

    with monkeypatch.context() as patch, pytest.raises(metapop.RunError, match="No space"):
        patch.setattr(Checkpoints, "save", until_full)
        run()
    if damaged:
        (path,) = tmp_path.glob(f".out.progress/*/{damaged}")
        path.write_bytes(path.read_bytes()[:300] + b"\xff" * 8 + path.read_bytes()[308:])
    computed.clear()
    result = run(resume=True)
    assert computed[0].start == (0 if damaged else 4096)
    assert_same(result, metapop.simulate(result.scenario))


def test_a_changed_table_cannot_be_resumed(tmp_path, monkeypatch):
    def run(y):
        pd.DataFrame({"a": [1], "b": [0], "y": [y]}).to_csv(tmp_path / "start.csv")
        spec = scenario(initial={"file": str(tmp_path / "start.csv")})
        metapop.simulate(spec, out=tmp_path / "out", resume=True, figures=False)

    monkeypatch.setattr(Checkpoints, "is_due", lambda *_: True)
    monkeypatch.setattr(metapop.Result, "save", lambda *_, **__: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        run(1)
    with pytest.raises(metapop.ResultError, match="a table or map: changed"):
        run(2)


@pytest.mark.long
@pytest.mark.parametrize("replicates", [1, 3])
def test_ctrl_c_stops_a_kernel_that_would_take_hours(replicates, tmp_path, small_result):
    """Two million jumps in a step. `small_result` has compiled the kernels, so the time is spent in them."""
    settings = ["--set", "parameters.lambda=1e5", "--set", "parameters.gamma=1e-6", "--set", "run.steps=1"]
    with started(
        "drift_mutation", *settings, "--replicates", replicates, "--out", tmp_path / "out"
    ) as process:
        import psutil

        wait_until(lambda: psutil.Process(process.pid).cpu_times().user > 5, process)
        process.send_signal(signal.SIGINT)
        assert process.wait(20) == 130


@pytest.fixture
def run_into(tmp_path, monkeypatch):
    """With a drawn seed. One that is `stopped` has saved all its work, and no result."""

    def run(diffusion, stopped=False, **options):
        spec = scenario(run={"duration": 1, "agents": 10, "steps": 4}, motion__diffusion=diffusion)
        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) if stopped else nullcontext():
            patch.setattr(Checkpoints, "is_due", lambda *_: True)
            if stopped:
                patch.setattr(metapop.Result, "save", lambda *_, **__: signal.raise_signal(signal.SIGINT))
            metapop.simulate(spec, out=tmp_path / "out", figures=False, **options)

    return run


@pytest.mark.may_warn("Moved the earlier result")
def test_the_saved_work_of_another_run_stays_and_is_named(run_into, computed, tmp_path):
    run_into(1, stopped=True)
    with pytest.warns(metapop.MetapopWarning, match=r"\.out\.progress, which differs in motion\.diffusion"):
        run_into(2)
    computed.clear()
    run_into(2, resume=True)
    run_into(1, resume=True)
    assert not computed
    assert {path.name for path in tmp_path.iterdir()} == {"out", "out.earlier-1"}


def test_overwriting_deletes_the_saved_work_of_another_run(run_into, tmp_path):
    run_into(1, stopped=True)
    run_into(2, overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


def test_forgetting_resume_loses_nothing(run_into, computed):
    run_into(1, stopped=True)
    computed.clear()
    run_into(1)
    assert not computed
