import os
import signal
import sys

import pytest

from metapop.assistant import assisted, delegate
from metapop.plots import figures


def test_without_one_the_work_is_done_here():
    assert delegate("os:getpid")() == os.getpid()


def test_values_warnings_and_errors_come_back_and_it_leaves_with_the_command(capfd):
    with assisted([("builtins:print", "to nobody")]):
        other = delegate("os:getpid")()
        with pytest.warns(UserWarning, match="mind this"):
            delegate("warnings:warn", "mind this")()
        with pytest.raises(ZeroDivisionError):
            delegate("operator:truediv", 1, 0)()
        assert delegate("builtins:callable", lambda: "cannot be pickled")()
        assert delegate("builtins:len", bytes(2**27))() == 2**27
        assert delegate("os:getpid")() == other != os.getpid()
    with pytest.raises(ProcessLookupError):
        os.kill(other, 0)
    assert capfd.readouterr() == ("", "")


def test_if_it_dies_its_work_is_done_here():
    with assisted([]):
        os.kill(delegate("os:getpid")(), signal.SIGKILL)
        assert [delegate("os:getpid")() for _ in range(2)] == [os.getpid()] * 2


def test_files_in_the_working_folder_do_not_pass_for_modules(tmp_path, monkeypatch):
    (tmp_path / "pickle.py").write_text("raise SystemExit")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", [place for place in sys.path if place])
    with assisted([]):
        assert delegate("os:getpid")() != os.getpid()


def test_it_draws_the_same_figures(small_result, tmp_path, monkeypatch):
    alone = small_result.save(tmp_path / "alone")
    monkeypatch.delattr(figures, "other_files")
    with assisted([("metapop.plots.figures:warm_up",)]):
        helped = small_result.save(tmp_path / "helped")
    assert len(list((helped / "figures").iterdir())) == 5
    # The report holds them all, in order.
    assert (helped / "report.html").read_bytes() == (alone / "report.html").read_bytes()
