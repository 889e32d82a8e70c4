import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil
import pytest
from support import wait_until

from metapop.assistant import assisted, delegate
from metapop.plots import figures
from metapop.storage.drawing import begin_figures


def of_assistant(*work):
    """Asked for only once it has begun, or it would be done here."""
    value = delegate(*work)
    with tempfile.TemporaryDirectory() as folder:
        delegate("os:mkdir", Path(folder, "done"))
        wait_until(Path(folder, "done").exists)
    return value()


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_without_one_the_work_is_done_here():
    assert delegate("os:getpid")() == os.getpid()


def test_values_warnings_and_errors_come_back_and_it_leaves_with_the_command(capfd):
    with assisted([("builtins:print", "to nobody")]):
        other = of_assistant("os:getpid")
        with pytest.warns(UserWarning, match="mind this"):
            of_assistant("warnings:warn", "mind this")
        with pytest.raises(ZeroDivisionError):
            of_assistant("operator:truediv", 1, 0)
        assert delegate("builtins:callable", lambda: "cannot be pickled")()
        assert delegate("builtins:len", bytes(2**27))() == 2**27
        assert of_assistant("os:getpid") == other != os.getpid()
    with pytest.raises(ProcessLookupError):
        os.kill(other, 0)
    assert capfd.readouterr() == ("", "")


def test_if_it_dies_its_work_is_done_here():
    with assisted([]):
        os.kill(of_assistant("os:getpid"), signal.SIGKILL)
        assert [delegate("os:getpid")() for _ in range(2)] == [os.getpid()] * 2


def test_if_it_dies_halfway_through_a_reply_its_work_is_done_here():
    dies_writing = """if __import__("multiprocessing").parent_process():
        import multiprocessing.connection, os
        multiprocessing.connection.Connection._send = lambda self, data: (
            os.write(self.fileno(), data[:5]), os._exit(1)
        )"""
    with assisted([]):
        other = psutil.Process(of_assistant("os:getpid"))
        delegate("builtins:exec", dies_writing, {})
        wait_until(lambda: has_ended(other))
        assert delegate("os:getpid")() == os.getpid()


@pytest.mark.parametrize(("send", "number"), [(os.kill, signal.SIGKILL), (os.killpg, signal.SIGINT)])
def test_a_command_that_is_stopped_leaves_no_process_and_no_words(send, number, tmp_path):
    program = f"""if True:
        import os, time, metapop.assistant
        try:
            with metapop.assistant.assisted([("os:mkdir", {str(tmp_path / "begun")!r}), ("time:sleep", 600)]):
                time.sleep(600)
        except KeyboardInterrupt:
            os._exit(130)"""
    command = subprocess.Popen([sys.executable, "-c", program], stderr=subprocess.PIPE, process_group=0)
    wait_until((tmp_path / "begun").exists)
    children = psutil.Process(command.pid).children()
    send(command.pid, number)
    assert command.communicate(timeout=30)[1] == b""
    wait_until(lambda: children and all(map(has_ended, children)))


def test_files_in_the_working_folder_do_not_pass_for_modules(tmp_path, monkeypatch):
    (tmp_path / "pickle.py").write_text("raise SystemExit")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", [place for place in sys.path if place])
    with assisted([]):
        assert of_assistant("os:getpid") != os.getpid()


def test_work_that_it_has_not_begun_is_taken_back():
    with assisted([("time:sleep", 600)]):
        assert delegate("os:getpid")() == os.getpid()


@pytest.mark.long
def test_it_draws_the_same_figures(small_result, monkeypatch):
    alone = figures.figure_files(small_result)
    monkeypatch.delattr(figures, "files_of_grids")
    monkeypatch.delattr(figures, "files_of_means")
    monkeypatch.delattr(figures, "files_of_observables")
    with assisted([("metapop.plots.figures:warm_up",)]):
        finish = begin_figures(small_result)
        of_assistant("os:getpid")
        assert list(finish().items()) == list(alone.items())
    assert len(alone) == 6


def test_urgent_work_goes_before_all_that_has_not_begun(tmp_path):
    # Opening a named pipe waits for its other end, which holds the assistant until both are asked for.
    os.mkfifo(gate := tmp_path / "gate")
    with assisted([("os:open", gate, os.O_RDONLY)]):
        ordinary, urgent = delegate("time:time_ns"), delegate("time:time_ns", is_urgent=True)
        gate.write_bytes(b"")
        of_assistant("os:getpid")
        assert urgent() < ordinary()
