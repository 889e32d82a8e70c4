"""Timing side by side, and printing tables."""

import atexit
import inspect
import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path


def use_one_core():
    """Before JAX is imported, or it starts a thread per core."""
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def turn_off_avx512():
    """Before numba, NumPy and JAX are imported."""
    from llvmlite import binding

    features = binding.get_host_cpu_features().flatten()
    os.environ["NUMBA_CPU_FEATURES"] = features.replace("+avx512", "-avx512").replace("+evex512", "-evex512")
    os.environ["NPY_DISABLE_CPU_FEATURES"] = "X86_V4 AVX512_ICL AVX512_SPR"
    os.environ["XLA_FLAGS"] = "--xla_cpu_max_isa=AVX2 " + os.environ.get("XLA_FLAGS", "")


def take_turns(runs, rounds):
    """Seconds and results by name. Each run takes a seed. Turns make a busy machine slow all alike."""
    seconds, results = {name: [] for name in runs}, {name: [] for name in runs}
    for run in runs.values():
        run(0)
    for seed in range(1, rounds + 1):
        for name, run in runs.items():
            started = time.perf_counter()
            results[name].append(run(seed))
            seconds[name].append(time.perf_counter() - started)
    return seconds, results


def simulation(scenario, settings=None, threads=1):
    """A run for `take_turns`, which gives the last row of the summary."""
    import metapop

    def run(seed):
        with warnings.catch_warnings(action="ignore", category=metapop.MetapopWarning):
            result = metapop.simulate(
                scenario, overrides=(settings or {}) | {"run.seed": seed}, threads=threads
            )
        return result.summary.iloc[-1]

    return run


def final_value(scenario, settings, column):
    """The same, for one column of that row."""
    run = simulation(scenario, settings)
    return lambda seed: run(seed)[column]


def in_checkout(checkout, make_run, *arguments):
    """The run `make_run(*arguments)`, in a process of its own with that checkout's metapop.

    Arguments are passed as literals, and what the run takes and gives as JSON.
    """
    module = Path(inspect.getfile(make_run))
    program = (
        f"import json, sys, {module.stem}; run = {module.stem}.{make_run.__name__}(*{arguments!r})\n"
        "for line in sys.stdin: print(json.dumps(run(json.loads(line))), flush=True)"
    )
    folders = os.pathsep.join(str(folder.resolve()) for folder in (checkout, module.parent))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    worker = subprocess.Popen(
        [sys.executable, "-P", "-c", program], env=os.environ | {"PYTHONPATH": folders}, **pipes
    )
    atexit.register(worker.communicate)

    def run(given):
        print(json.dumps(given), file=worker.stdin, flush=True)
        return json.loads(worker.stdout.readline())

    return run


def measure_process(arguments, cache=None):
    """Seconds and peak memory in MB of Python with these arguments. Needs Linux or macOS."""
    # Without bytecode, each import would compile its source again.
    as_usual = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
    started = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=as_usual | ({"METAPOP_CACHE_DIR": str(cache)} if cache else {}),
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, f"{arguments} failed"
    return time.perf_counter() - started, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6


def print_table(headings, rows):
    for cells in (headings, ["---"] * len(headings), *rows):
        print(f"| {' | '.join(map(str, cells))} |")
    print(flush=True)
