"""Time `drift_mutation` at equal error in the spread of y at T, against the peers, on one core.

    python benchmarks/accuracy.py [--rounds 5]

Errors are measured on 2,000,000 paths, and times on 100,000.
"""

import argparse
from statistics import median

import numpy as np
from machine import describe_machine
from timing import print_table, simulation, take_turns, use_one_core

AGENTS, FOR_ERRORS = 100_000, 2_000_000


def ours(agents, steps):
    return simulation(
        "drift_mutation", {"run.agents": agents, "run.steps": steps, "record.frames": min(steps, 256)}
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=5)
    rounds = parser.parse_args().rounds
    use_one_core()
    import peers

    exact = ours(4 * FOR_ERRORS, 512)(1)["y_sd"]
    ladder = (16, 20, 24, 28, 32, 40, 48, 56, 64, 80, 96, 128)
    heun = {steps: abs(ours(FOR_ERRORS, steps)(2)["y_sd"] / exact - 1) for steps in ladder}
    rows = []
    for steps in (256, 512, 1024, 2048):
        # The peers take the same Euler steps, and so share their error.
        error = abs(np.std(peers.numba_loop(FOR_ERRORS, steps, 3)[2]) / exact - 1)
        # A coarser step that is right by luck does not count.
        needed = min(n for n in ladder if all(heun[finer] <= error for finer in ladder if finer >= n))
        runs = {
            name: lambda seed, peer=peer, steps=steps: peer(AGENTS, steps, seed)[2].std()
            for name, peer in peers.PEERS.items()
        }
        seconds = take_turns(runs | {"ours": ours(AGENTS, needed)}, rounds)[0]
        own, theirs = median(seconds.pop("ours")), min(map(median, seconds.values()))
        rows.append(
            [
                steps,
                f"{error:.2%}",
                f"{theirs:.2f}",
                needed,
                f"{heun[needed]:.2%}",
                f"{own:.3f}",
                f"{theirs / own:.0f}",
            ]
        )
    print(f"{describe_machine()}; one core; median of {rounds} rounds; sd of y {exact:.4f}\n")
    print_table(
        ["Fastest peer: steps", "Error", "Seconds", "`heun`: steps", "Error", "Seconds", "Speed-up"], rows
    )


if __name__ == "__main__":
    main()
