import errno
import logging
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import pytest

import metapop
from metapop.vector import kernel_cache
from metapop.vector.compiler import compile_cached


@pytest.mark.long
@pytest.mark.may_warn("fitness was negative", "nothing uses it")
def test_other_numbers_compile_nothing(small_result, caplog, monkeypatch, tmp_path):
    monkeypatch.setenv("METAPOP_CACHE_DIR", str(tmp_path))
    caplog.set_level(logging.INFO, "metapop.compiler")
    numbers = {"G": 2, "sigma": 0, "lambda": 0, "gamma": 1}
    overrides = {f"parameters.{name}": value for name, value in numbers.items()}
    overrides |= {"space.range": [-9, 9], "record.x_bins": 7, "run.duration": 3, "mutation.rate": 0.4}
    metapop.simulate(small_result.scenario, overrides=overrides)
    assert not caplog.records
    metapop.simulate(small_result.scenario, overrides={"motion.drift": "hawk*dove"})
    assert caplog.records


PROBE = """
import metapop
from numba.core import event
with event.install_recorder("numba:run_pass") as passes:
    result = metapop.simulate("drift_mutation", overrides={"run.agents": 100, "parameters.G": %s}, seed=1)
print(len(passes.buffer), result.summary["hawk_mean"].iloc[-1])
"""


def probe(value, **environment):
    output = subprocess.check_output(
        [sys.executable, "-W", "ignore", "-c", PROBE % value], env=os.environ | environment
    )
    passes, mean = output.split()
    return int(passes), float(mean)


@pytest.mark.long
def test_another_process_compiles_nothing_and_a_damaged_cache_is_rebuilt(small_result, tmp_path):
    passes, mean = probe(1.5)
    assert passes == 0
    cache = shutil.copytree(os.environ["METAPOP_CACHE_DIR"], tmp_path / "cache")
    for path in cache.glob("__pycache__/flow_*"):
        path.write_bytes(path.read_bytes()[:100])
    passes, again = probe(1.5, METAPOP_CACHE_DIR=str(cache))
    assert passes > 0
    assert again == mean
    assert probe(1.5, METAPOP_CACHE_DIR=str(cache))[0] == 0


@pytest.mark.long
def test_two_first_runs_at_once_and_a_cache_that_cannot_be_written(small_result, tmp_path):
    (blocked := tmp_path / "a file").touch()
    shared, mean = tmp_path / "cache", probe(1.5)[1]
    with ThreadPoolExecutor() as pool:
        found = pool.map(
            lambda path: probe(1.5, METAPOP_CACHE_DIR=str(path)), [shared, shared, blocked / "cache"]
        )
    assert [again for _, again in found] == [mean] * 3
    assert probe(1.5, METAPOP_CACHE_DIR=str(shared)) == (0, mean)


@pytest.mark.long
def test_each_processor_has_entries_of_its_own():
    def stem(**environment):
        program = "from metapop.vector.kernel_cache import Entry; print(Entry('flow').stem)"
        return subprocess.check_output([sys.executable, "-c", program], env=os.environ | environment)

    assert stem() == stem() != stem(NUMBA_CPU_NAME="generic")


def double(value):
    return 2 * value


@pytest.mark.parametrize("numba_has_a_folder", [False, True])
def test_what_was_used_longest_ago_makes_room(tmp_path, monkeypatch, numba_has_a_folder):
    def use(name):
        assert compile_cached(numba.njit, "int64(int64)", double, name)(4) == 8
        # A day passes.
        for path in tmp_path.rglob("*.nb[ic]"):
            os.utime(path, (path.stat().st_mtime - 86400,) * 2)
        for path in tmp_path.glob("*.py"):
            os.utime(path, (0, 0))

    def kept(pattern):
        return {path.name.partition("_")[0] for path in tmp_path.rglob(pattern)}

    monkeypatch.setenv("METAPOP_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "numba") * numba_has_a_folder)
    (tmp_path / "mine_0123456789abcdef.py").write_text("print()")
    (tmp_path / "empty.py").touch()
    for name in ("first", "second", "third", "first"):
        use(name)
    each = sum(path.stat().st_size + 4096 for path in tmp_path.rglob("first_*"))
    monkeypatch.setattr(kernel_cache, "MOST_BYTES", 2.5 * each)
    use("fourth")
    assert kept("*.nbc") == kept("*.nbi") == {"first", "third", "fourth"}
    assert kept("*.py") == {"first", "third", "fourth", "mine", "empty.py"}


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX locks")
@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK])
def test_without_locks_a_killed_job_holds_nobody_up(number, monkeypatch, tmp_path):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setenv("METAPOP_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr("fcntl.flock", flock)
    entry = kernel_cache.Entry("kernel")
    entry.anchor.with_suffix(".lock").write_text("12345\nanother-host\n")
    with entry.claimed(waits=False) as may_go_ahead:
        assert may_go_ahead
    assert not list(tmp_path.iterdir())
