"""A scenario in a ZIP file."""

import io
import os
import signal
import tempfile
import zipfile

import pytest
import tomli_w
from support import document, started, wait_until

from metapop import ScenarioError, load_result, load_scenario
from metapop.cli.entry import run_command
from metapop.scenario import archive
from metapop.scenario.archive import packed

FILES = {
    "scenario.toml": tomli_w.dumps(document(initial={"file": "inputs/start.csv"})).encode(),
    "inputs/start.csv": b"a,b,y\n0.25,0.75,0\n",
}
WHOLE = packed(FILES)


@pytest.fixture(autouse=True)
def private(tmp_path, monkeypatch):
    """Where archives are unpacked."""
    (tmp_path / "private").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "private"))
    monkeypatch.setattr(archive, "_folders", {})
    monkeypatch.chdir(tmp_path)
    return tmp_path / "private"


def with_bzip2():
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_BZIP2) as file:
        file.writestr("scenario.toml", "")
    return data.getvalue()


def test_the_command_runs_it(tmp_path):
    (tmp_path / "mine.zip").write_bytes(WHOLE)
    assert run_command(["mine.zip", "--no-figures"]) == 0
    assert load_result("outputs/mine").summary["a_mean"].iloc[-1] == 0.25


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_an_interrupted_command_leaves_nothing_unpacked(tmp_path, private):
    (tmp_path / "mine.zip").write_bytes(WHOLE)
    long = ["--set", "motion.diffusion=1", "--agents", "1e9"]
    with started("mine.zip", *long, env=os.environ | {"TMPDIR": str(private)}) as process:
        wait_until((tmp_path / "outputs").exists, process)
        assert list(private.glob("*/scenario.toml"))
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    assert not list(private.glob("*/scenario.toml"))


def test_a_folder_that_was_packed_loads_and_can_be_changed(tmp_path, private):
    files = {f"game/{name}": data for name, data in FILES.items()} | {"__MACOSX/game/._scenario.toml": b"\0"}
    (tmp_path / "mine.ZIP").write_bytes(packed(files))
    first, _ = load_scenario("mine.ZIP"), load_scenario("mine.ZIP")
    (tmp_path / "mine.ZIP").unlink()
    assert load_scenario(first, duration=2).initial.table.states[0].tolist() == [0.25]
    assert len(list(private.iterdir())) == 1


@pytest.mark.parametrize(
    ("data", "said"),
    [
        (FILES["scenario.toml"], "is not a ZIP file; .*toml"),
        (WHOLE[:-30], "is damaged"),
        (WHOLE[:50] + bytes(10) + WHOLE[60:], "is damaged"),
        (packed({"table.csv": b""}), "holds no .toml file"),
        (
            packed(FILES | {"other.toml": b""}),
            "holds several scenarios, such as other.toml and scenario.toml",
        ),
        (packed({"scenario.toml": FILES["scenario.toml"]}), "initial.file: .*start.csv"),
        (packed(FILES | {"../../beside": b""}), 'has "../../beside", which lies outside it'),
        (packed(FILES | {"inputs": b""}), "could not be unpacked"),
        (packed(FILES | {"large": bytes(10**6)}), "holds more than 10,000 files or 1 MB; unpack it"),
        (with_bzip2(), "has a password, or an unusual compression"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_one_is_refused(tmp_path, monkeypatch, data, said):
    monkeypatch.setattr(archive, "MAX_TABLE_BYTES", 10**6)
    (tmp_path / "mine.zip").write_bytes(data)
    with pytest.raises(ScenarioError, match=f"^mine.zip: {said}"):
        load_scenario("mine.zip")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["mine.zip", "private"]
