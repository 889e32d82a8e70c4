"""Where the time of `drift_mutation` goes, by leaving out one stage after another, on one core.

python benchmarks/stages.py [--rounds 40]
"""

import argparse
from itertools import pairwise
from statistics import median

import numpy as np
from llvmlite import ir
from machine import describe_machine
from numba import njit
from numba.core import cgutils
from timing import print_table, simulation, take_turns, use_one_core

from metapop.vector.instructions import fma
from metapop.vector.lanes import Lanes, Rows
from metapop.vector.loops import emitter
from metapop.vector.memory import new_table
from metapop.vector.primitives import primitive

AGENTS, STEPS = 100_000, 256
# Enough independent sums to keep the processor's multiply-add units full.
CHAINS, REPEATS = 12, 400_000_000

# Each is left out together with those above it.
STAGES = {
    "Recording: observables, moments, cells, their arrays": {"record.frames": 1},
    "Mutations: clocks, and steps redone at candidates": {"parameters.lambda": 0},
    "Noise: Philox and Box-Muller": {"motion.diffusion": 0},
    "The Heun step": {"run.steps": 1},
}


@primitive()
def multiply_add(count: ir.Value, table: Rows) -> None:
    builder, factor = emitter().builder, Lanes(table[CHAINS].code)
    sums = [cgutils.alloca_once_value(builder, table[k].code) for k in range(CHAINS)]
    with emitter().each_vector(count):
        for total in sums:
            builder.store(fma(Lanes(builder.load(total)), factor, factor).code, total)
    emitter().column = count.type(0)
    for k, total in enumerate(sums):
        table[k] = Lanes(builder.load(total))


@njit
def at_peak(table):
    multiply_add(REPEATS, table)
    return table[0, 0]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=40)
    rounds = parser.parse_args().rounds
    use_one_core()
    # Without any chance, one subpopulation would be computed for all.
    start = {"distribution": "uniform", "low": 0, "high": 1e-9}
    settings = {"run.agents": AGENTS, "run.steps": STEPS, "initial.y": start}
    runs = {"all": simulation("drift_mutation", settings)}
    for name, change in STAGES.items():
        settings = settings | change
        runs[name] = simulation("drift_mutation", settings)
    table = new_table(CHAINS + 1)
    table[:] = 0.5
    seconds, results = take_turns(runs | {"peak": lambda seed: at_peak(table)}, rounds)
    assert np.allclose(results["peak"], 1), "s = (s + 1)/2 ends at 1"

    per_operation = median(seconds.pop("peak")) / (CHAINS * REPEATS)
    left = [*map(median, seconds.values()), 0]
    costs = [more - less for more, less in pairwise(left)]
    rows = [
        [name, f"{each * 1e9:.1f}", f"{cost / left[0]:.0%}", f"{each / per_operation:.0f}"]
        for name, cost in zip(
            [*STAGES, "Loading, the start and the result", "All"], [*costs, left[0]], strict=True
        )
        for each in [cost / (AGENTS * STEPS)]
    ]
    print(f"{describe_machine()}; median of {rounds} rounds; {1e-9 / per_operation:.0f} multiply-adds a ns\n")
    print_table(["Stage", "ns per agent-step", "Share", "In multiply-adds at the peak"], rows)


if __name__ == "__main__":
    main()
