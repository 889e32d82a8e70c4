import pytest

from metapop.cli.entry import run_command


@pytest.mark.long
def test_resuming_starts_an_assistant_only_if_work_is_left(tmp_path, monkeypatch):
    started = []
    monkeypatch.setattr("metapop.assistant.Assistant", lambda: started.append(True))

    def starts_one(*options):
        started.clear()
        command = ["plain", "--resume", "--threads", "2", "--out", str(tmp_path / "out"), *options]
        assert run_command(command, owns_process=True) == 0
        return bool(started)

    starts_one("--no-figures")
    assert starts_one()
    assert not starts_one()
    assert starts_one("--set", "run.duration=1")
