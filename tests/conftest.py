import os
import re
import shutil
import signal
from dataclasses import replace
from pathlib import Path
from random import Random
from types import SimpleNamespace

import pytest

ROOT = Path(__file__).parents[1]


def pytest_configure(config):
    # Apart from the user's own kernels, and kept between test runs.
    os.environ["METAPOP_CACHE_DIR"] = str(config.cache.mkdir("kernels"))
    # A shell starts background jobs deaf to Ctrl-C, and their children would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_itemcollected(item):
    for text in (text for mark in item.iter_markers("may_warn") for text in mark.args):
        # A colon would end the filter's field.
        pattern = re.escape(text).replace(":", r"\x3a")
        item.add_marker(pytest.mark.filterwarnings(f"ignore:.*{pattern}.*:metapop.MetapopWarning"))


def pytest_runtest_setup(item):
    """Seeds that are drawn differ from each other, but not between two runs of a test."""
    from metapop.scenario import seeds

    seeds.secrets = SimpleNamespace(randbits=Random(item.nodeid).getrandbits)


@pytest.fixture(scope="session", autouse=True)
def shipped_with_seed_1(tmp_path_factory):
    """In this process, a shipped name stands for a seeded copy. See also `support.started`."""
    from metapop.scenario import shipped

    shipped._PACKAGE = tmp_path_factory.mktemp("package")
    for file in shutil.copytree(ROOT / "scenarios", shipped._PACKAGE / "shipped").glob("*.toml"):
        if file.stem != "plain":
            file.write_bytes(file.read_bytes().replace(b"\n[run]\n", b"\n[run]\nseed = 1\n"))


@pytest.fixture
def as_shipped(monkeypatch):
    """The files that users get, which have no seed."""
    monkeypatch.setattr("metapop.scenario.shipped._PACKAGE", ROOT / "metapop")


@pytest.fixture
def equal_steps(monkeypatch):
    """Paths with no noise take the steps of random ones, whose errors are then easy to see."""
    from metapop.scenario import build

    run_of = build.build_run
    monkeypatch.setattr(build, "build_run", lambda *given: replace(run_of(*given), least_steps=1))


@pytest.fixture(params=["adaptive", "equal"])
def either_steps(request):
    if request.param == "equal":
        request.getfixturevalue("equal_steps")


@pytest.fixture(scope="session")
def small_result():
    import metapop

    return metapop.simulate("drift_mutation", overrides={"run.agents": 3000, "record.frames": 32})
