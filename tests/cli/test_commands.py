import os
import re
import signal
import time
from pathlib import Path

import pytest
from support import started

import metapop
from metapop.cli.entry import run_command
from metapop.results.summary import with_error

SMALL = ["--agents", "500", "--no-figures"]


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: (run_command(arguments), *capsys.readouterr())


def test_a_run_writes_its_folder_and_a_short_summary(command):
    status, out, err = command(
        "drift_mutation", "--agents", "2e3", "--seed", "5", "--set", "parameters.G=1/2"
    )
    result = metapop.load_result("outputs/drift_mutation")
    last = result.summary.iloc[-1]
    assert (status, result.scenario.run.agents, result.scenario.run.seed) == (0, 2000, 5)
    assert result.scenario.parameters["G"].node.value == 0.5
    assert with_error(last["hawk_mean"], last["hawk_se"]) in out
    assert len(out.splitlines()) <= 12
    assert err == "".join(f"Warning: {warning}\n" for warning in result.warnings)
    assert Path("outputs/drift_mutation/figures/density.png").is_file()


def test_quiet_prints_only_warnings(command):
    assert command("run", "drift", *SMALL, "--quiet", "--out", "here") == (0, "", "")
    assert not Path("here/figures").exists()
    status, out, err = command("--quiet", "drift", *SMALL, "--set", "run.steps=4")
    assert (status, out) == (0, "")
    assert "too coarse" in err


def test_new_then_check(command):
    assert command("new", "games/mine.toml", "--from", "mutation")[0] == 0
    status, out, _ = command("check", "games/mine.toml")
    assert status == 0
    for expected in (
        "fitness of dove = (G/2) dove",
        "dy = (1 - 3*hawk/2) dt\n",
        "at most 0.3",
        "25,600,000 agent-steps",
    ):
        assert expected in out
    assert not Path("outputs").exists()


def test_new_overwrites_nothing(command):
    Path("mine.toml").write_text("mine")
    assert command("new", "mine.toml")[0] == 2
    assert Path("mine.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["nowhere.toml"], "no such scenario file"),
        (["chek", "drift"], 'did you mean "check"?'),
        (["lst"], 'did you mean "list"?'),
        (["simulate", "drift"], 'did you mean "run"?'),
        (["help", "solv"], 'did you mean "solve"?'),
        (["drfit"], 'did you mean "drift"?'),
        (["drift", "check"], "metapop check SCENARIO"),
        (["drift", "G=2"], "--set G=2"),
        (["drift", "--G", "2"], "--set G=2"),
        (["drift", "--set", "G", "=", "2"], "--set G=2"),
        (["drift", "--set", "G=1,5"], "write decimals with a point"),
        (["drift", "--agents", "10.000"], "10000, or 10"),
        (["sweep", "drift", "--vary", "agents=10,000"], "thousands with no comma"),
        (["sweep", "drift", "--vary", "G=1,2", "--vary", "parameters.G=3"], "is given twice"),
        (["drift", "--set", "G"], "needs a key and a value"),
        (["drift", "--set", "motion.difusion=1"], 'did you mean "diffusion"?'),
        (["drift", "--agents", "0"], "run.agents"),
        (["drift", "--threads", "0"], "--threads"),
        (["drift", "--out", "."], "cannot be replaced whole"),
        (["check", "drift", "--set", "initial.x=[1, 1]"], "initial.x"),
        (["new", "mine.toml", "--from", "drif"], 'did you mean "drift"?'),
        (["drift", "--set", "motion.drift=\x1b[2J"], r"\x1b"),
    ],
)
def test_bad_input_exits_with_2(command, arguments, said):
    status, _, err = command(*arguments)
    assert status == 2
    assert said in err
    assert not list(Path().iterdir())


@pytest.mark.parametrize("verb", [["run", "--no-figures"], ["check"]])
def test_a_failed_run_exits_with_1_and_leaves_the_earlier_result(command, verb):
    command("drift", *SMALL)
    before = Path("outputs/drift/run.json").read_text()
    status, _, err = command(*verb, "drift", "--agents", "10", "--set", "motion.drift=sqrt(1 - t)")
    assert status == 1
    assert "drift: motion.drift: " in err
    assert Path("outputs/drift/run.json").read_text() == before


def test_help_and_version_need_no_dashes(command):
    assert command("help") == command("--help")
    assert command("help", "solve") == command("solve", "--help")
    assert command("version") == (0, f"metapop {metapop.__version__}\n", "")


def test_settings_as_people_type_them(command):
    assert (
        command("drift", "--no-figures", "--agents", "1,000", "--set", "G=.5", "--set", "duration=5")[0] == 0
    )
    ran = metapop.load_result("outputs/drift").scenario
    assert (ran.run.agents, ran.parameters["G"].node.value, ran.run.duration) == (1000, 0.5, 5)


def test_help_and_list_name_the_shipped_scenarios(command):
    names = sorted(path.stem for path in (Path(__file__).parents[2] / "scenarios").glob("*.toml"))
    status, out, _ = command()
    assert status == 0
    assert ", ".join(names) in " ".join(out.split())
    listed = dict(line.split(maxsplit=1) for line in command("list")[1].splitlines())
    assert listed == {name: metapop.load_scenario(name).description for name in names}


def test_new_brings_a_map_along_and_keeps_the_users_own(command):
    for name in ("first", "second"):
        assert command("new", f"here/{name}.toml", "--from", "two_hills")[0] == 0
    assert metapop.load_scenario("here/second.toml").fields["food"].values.shape == (21, 21)
    Path("here/two_hills.csv").write_text("mine")
    status, _, err = command("new", "here/third.toml", "--from", "two_hills")
    assert (status, Path("here/two_hills.csv").read_text(), Path("here/third.toml").exists()) == (
        2,
        "mine",
        False,
    )
    assert "two_hills.csv: exists" in err


@pytest.mark.long
@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_a_terminal_shows_progress_and_ctrl_c_exits_with_130(tmp_path):
    import pty
    import select
    import termios

    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 100))
    arguments = ["drift", "--set", "run.steps=2e6", "--agents", "5000", "--out", str(tmp_path / "result")]
    try:
        with started(*arguments, stdout=theirs, stderr=theirs) as process:
            shown, deadline = b"", time.monotonic() + 300
            while b"%|" not in shown and time.monotonic() < deadline and process.poll() is None:
                if select.select([ours], [], [], 1)[0]:
                    shown += os.read(ours, 4096)
            assert b"%|" in shown
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
    finally:
        os.close(ours)
        os.close(theirs)
    assert not list(tmp_path.iterdir())


def test_a_new_scenario_is_a_plain_game_of_which_nothing_says_space(command):
    assert command("new", "mine.toml")[0] == 0
    said = command("check", "mine.toml")[1] + command("mine.toml", "--agents", "1e8", "--no-figures")[1]
    said += re.sub("<style>.*</style>|<[^>]*>", " ", Path("outputs/mine/report.html").read_text(), flags=re.S)
    assert said.count("one path") >= 3
    assert not re.search(r"\by\b|space|window|outside|standard error|subpopulations|spread", said, re.I)
    assert "y_mean" not in Path("outputs/mine/summary.csv").read_text()


@pytest.mark.long
def test_the_commented_lines_of_a_new_scenario_work(command):
    command("new", "mine.toml")
    text = re.sub(r"(?m)^# (\[|\w+ = )", r"\1", Path("mine.toml").read_text())
    Path("mine.toml").write_text(text.replace("\nwin = 2", '\nwin = "2 + tanh(y)"'))
    status, out, err = command("mine.toml", "--agents", "100", "--no-figures")
    assert (status, err) == (0, "")
    assert "mutations" in out and "replacements" in out
