"""Folders that cannot be written, locks, and Ctrl-C."""

import errno
import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr
from support import assert_same, simulate

import metapop
from metapop.cli.entry import run_command
from metapop.storage import claim

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX modes, locks and signals")


@pytest.fixture
def earlier(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (result := simulate(run__duration=2)).save("out", figures=False)
    Path("out/notes.txt").write_text("notes")
    return result


def names():
    return sorted(path.name for path in Path().iterdir())


def failing(number):
    def fail(*_, **__):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize("options", [[], ["--overwrite"]])
@pytest.mark.parametrize("locked", ["out", "out/mine/deep"])
def test_a_read_only_folder_is_refused_before_any_work(earlier, locked, options, monkeypatch, capsys):
    Path("out/mine/deep").mkdir(parents=True)
    Path(locked).chmod(0o555)
    monkeypatch.setattr("metapop.runs.simulation.run_whole", None)
    assert run_command(["plain", "--out", "out", *options]) == 2
    assert capsys.readouterr().err.startswith(f"{locked}: is read-only")
    for refused in (lambda: earlier.save("out"), lambda: metapop.simulate("plain", out="out")):
        with pytest.raises(metapop.ResultError, match="read-only"):
            refused()
    assert names() == ["out"]


@pytest.mark.parametrize("command", ["run", "portrait"])
@pytest.mark.parametrize(
    ("number", "remedy"),
    [(errno.ENOSPC, "space"), (errno.EDQUOT, "quota"), (errno.EACCES, "permission"), (errno.EIO, "another")],
)
def test_a_failure_to_write_gives_its_cause(earlier, command, number, remedy, monkeypatch, capsys):
    monkeypatch.setattr(Path, "write_bytes", failing(number))
    assert run_command([command, "plain", "--out", "out", "--no-figures"]) == 1
    cause, _, advice = capsys.readouterr().err.partition("; ")
    assert cause == f"out: could not be written ({os.strerror(number)})"
    assert remedy in advice
    assert ("space" in advice) == (number == errno.ENOSPC)


def test_a_full_temporary_folder_costs_no_result(earlier, monkeypatch):
    def full(*_, **__):
        raise RuntimeError("NetCDF: HDF error")

    monkeypatch.setattr(xr.Dataset, "to_netcdf", full)
    assert_same(metapop.load_result(earlier.save("out", figures=False)), earlier)
    assert names() == ["out"]


@pytest.mark.parametrize(
    ("failing_renames", "earlier_in"),
    [({1}, "out"), ({2}, "out"), (range(2, 9), "out.earlier-1"), (range(9), "out")],
)
def test_a_result_that_cannot_be_renamed_is_kept(earlier, failing_renames, earlier_in, monkeypatch):
    calls, new = [], simulate()

    def rename(*paths, real=os.rename):
        calls.append(paths)
        return (failing(errno.EBUSY) if len(calls) in failing_renames else real)(*paths)

    monkeypatch.setattr(os, "rename", rename)
    with pytest.raises(metapop.RunError, match=r"(?s)busy.*new result is kept in out\.new-1") as raised:
        new.save("out", figures=False)
    assert_same(metapop.load_result("out.new-1"), new)
    assert_same(metapop.load_result(earlier_in), earlier)
    assert earlier_in in str(raised.value)
    assert Path(earlier_in, "notes.txt").exists()
    assert names() == [earlier_in, "out.new-1"]


def test_a_folder_that_turns_read_only_during_the_run_costs_no_result(earlier, monkeypatch):
    run = metapop.runs.simulation.run_whole
    monkeypatch.setattr(
        "metapop.runs.simulation.run_whole", lambda *call: Path("out").chmod(0o555) or run(*call)
    )
    with pytest.raises(metapop.RunError, match=r"(?s)read-only.*out\.new-1"):
        metapop.simulate("plain", out="out", figures=False)
    assert metapop.load_result("out.new-1").scenario.name == "plain"


def test_files_that_cannot_come_back_stay_in_sight(earlier, monkeypatch):
    def rename(path, place, real=Path.rename):
        return (failing(errno.EPERM) if path.name == "notes.txt" else real)(path, place)

    monkeypatch.setattr(Path, "rename", rename)
    with pytest.warns(metapop.MetapopWarning, match=r"out\.earlier-1.*not permitted"):
        simulate().save("out", figures=False, overwrite=True)
    assert Path("out.earlier-1/notes.txt").exists()


@pytest.mark.may_warn("Moved the earlier result")
def test_only_the_unfinished_draft_of_a_killed_run_is_deleted(earlier):
    Path("out").rename(".out.draft-0123abcd")
    Path(".out.draft-4567abcd").mkdir()
    simulate().save("out", figures=False)
    assert names() == ["out", "out.earlier-1"]
    assert_same(metapop.load_result("out.earlier-1"), earlier)


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_file_system_needs_no_locks(earlier, number, monkeypatch):
    monkeypatch.setattr("fcntl.flock", failing(number))
    monkeypatch.setattr("fcntl.lockf", failing(number))
    assert run_command(["plain", "--out", "out", "--no-figures", "--overwrite"]) == 0
    assert names() == ["out"]


HOLDER = """
import pathlib, socket, sys
from metapop.storage import claim
socket.gethostname, claim._LEASE_SECONDS = lambda: sys.argv[1], float(sys.argv[2])
with claim.claiming(pathlib.Path("out")):
    print(flush=True)
    sys.stdin.read()
"""


def holder(host):
    command = [sys.executable, "-c", HOLDER, host, str(claim._LEASE_SECONDS)]
    process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert process.stdout.readline()
    return process


def test_a_live_job_on_another_host_keeps_its_folder(earlier):
    with holder(f"not-{socket.gethostname()}"), pytest.raises(metapop.ResultError, match="another run"):
        earlier.save("out", figures=False)


@pytest.mark.parametrize("left", ["lease", "", "12345\nanother-host\n"])
def test_the_lock_of_a_killed_job_on_another_host_expires(earlier, left, monkeypatch):
    monkeypatch.setattr(claim, "_LEASE_SECONDS", 0.3)
    monkeypatch.setattr("fcntl.flock", failing(errno.ENOSYS))
    if left == "lease":
        with holder(f"not-{socket.gethostname()}") as process:
            process.kill()
    else:
        Path(".out.lock").write_text(left)
    assert ".out.lock" in names()
    assert run_command(["plain", "--out", "out", "--no-figures", "--resume", "--overwrite"]) == 0
    assert names() == ["out"]


@pytest.mark.parametrize("action", ["save", "load"])
def test_ctrl_c_within_netcdf_leaves_no_lock_taken(earlier, action, monkeypatch):
    """It comes just as xarray has taken its locks."""
    from xarray.backends.locks import HDF5_LOCK, NETCDFC_LOCK, CombinedLock

    def enter(lock, real=CombinedLock.__enter__):
        real(lock)
        patch.undo()
        try:
            signal.raise_signal(signal.SIGINT)
        except KeyboardInterrupt:
            # Or this test would hang too.
            lock.release()
            pytest.fail("the locks would have stayed taken")

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(CombinedLock, "__enter__", enter)
        earlier.save("out", figures=False) if action == "save" else metapop.load_result("out")
    assert not (HDF5_LOCK.locked() or NETCDFC_LOCK.locked())
    assert_same(metapop.load_result(earlier.save("again", figures=False)), earlier)
