"""What keeps the page from being served."""

import socket

import pytest

from metapop.app import server
from metapop.cli.entry import run_command


@pytest.mark.usefixtures("serving")
def test_a_busy_port_gets_a_clear_error(capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert run_command(["viz", "drift", "--port", str(port), "--no-browser"]) == 2
    assert f"Port {port} of 127.0.0.1 is not free" in capsys.readouterr().err


def test_the_command_says_how_to_get_its_packages(monkeypatch, capsys):
    monkeypatch.setattr(server, "find_spec", lambda name: None)
    assert run_command(["viz", "drift"]) == 2
    assert 'pip install ".[viz]"' in capsys.readouterr().err
