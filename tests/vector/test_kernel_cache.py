import logging
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import metapop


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
    result = metapop.simulate("drift_mutation", overrides={"run.agents": 100, "parameters.G": %s})
print(len(passes.buffer), result.summary["hawk_mean"].iloc[-1])
"""


def probe(value, **environment):
    output = subprocess.check_output(
        [sys.executable, "-W", "ignore", "-c", PROBE % value], env=os.environ | environment
    )
    passes, mean = output.split()
    return int(passes), float(mean)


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


def test_two_first_runs_at_once_and_a_cache_that_cannot_be_written(small_result, tmp_path):
    (blocked := tmp_path / "a file").touch()
    shared, mean = tmp_path / "cache", probe(1.5)[1]
    with ThreadPoolExecutor() as pool:
        found = pool.map(
            lambda path: probe(1.5, METAPOP_CACHE_DIR=str(path)), [shared, shared, blocked / "cache"]
        )
    assert [again for _, again in found] == [mean] * 3
    assert probe(1.5, METAPOP_CACHE_DIR=str(shared)) == (0, mean)
