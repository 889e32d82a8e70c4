"""Time `drift_mutation` in metapop and in three hand-written peers, side by side on one core.

    python benchmarks/speed.py [--rounds 15]

Prints the table of docs/performance.md. The contenders take turns, so that a busy machine slows all alike.
"""

import argparse
import os
import statistics
import time
import warnings

from machine import describe_machine

AGENTS, STEPS = 100_000, 256
# From 4,000,000 paths, and a solution of the backward equation.
HAWKS_AT_END = 0.6455


def use_one_core():
    """Before JAX is imported, or it starts a thread per core."""
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def contenders():
    """Each takes a seed, and gives the mean share of hawks at the end."""
    import peers

    import metapop

    def ours(scheme):
        def run(seed):
            settings = {"run.agents": AGENTS, "run.steps": STEPS, "run.scheme": scheme, "run.seed": seed}
            result = metapop.simulate("drift_mutation", overrides=settings, threads=1)
            assert result.density.shape == (STEPS + 1, peers.BINS, peers.BINS)
            return result.summary["hawk_mean"].iloc[-1]

        return run

    warnings.simplefilter("ignore", metapop.MetapopWarning)
    theirs = {
        f"{name}, Euler": lambda seed, peer=peer: peer(AGENTS, STEPS, seed)[1].mean()
        for name, peer in peers.PEERS.items()
    }
    return theirs, {f"`metapop.simulate`, `{scheme}`": ours(scheme) for scheme in ("heun", "euler")}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=15)
    rounds = parser.parse_args().rounds
    use_one_core()
    theirs, ours = contenders()
    runs = theirs | ours
    nanoseconds, hawks = {name: [] for name in runs}, {name: [] for name in runs}
    for run in runs.values():
        run(0)
    for seed in range(1, rounds + 1):
        for name, run in runs.items():
            started = time.perf_counter()
            hawks[name].append(run(seed))
            nanoseconds[name].append((time.perf_counter() - started) / (AGENTS * STEPS) * 1e9)

    fastest_peer = min(theirs, key=lambda name: statistics.median(nanoseconds[name]))
    print(f"{describe_machine()}; one core; {rounds} rounds\n")
    print("| | Best, ns per agent-step | Median | Speed-up: best | Median | Mean hawk at T |")
    print("|---|---|---|---|---|---|")
    for name, times in nanoseconds.items():
        share = statistics.mean(hawks[name])
        assert abs(share - HAWKS_AT_END) < 0.005, f"{name} does not simulate this model: {share}"
        ratios = [pick(nanoseconds[fastest_peer]) / pick(times) for pick in (min, statistics.median)]
        timings = f"{min(times):.1f} | {statistics.median(times):.1f} | {ratios[0]:.2f} | {ratios[1]:.2f}"
        print(f"| {name} | {timings} | {share:.4f} |")


if __name__ == "__main__":
    main()
