"""The time to a given standard error of mean hawk at T, with Sobol points and with random draws.

python benchmarks/sampling.py [--rounds 8] [1e4 1e5 1e6]

Each size is that of the run on Sobol points, whose error is the one to reach. The random run that reaches it
may take hours, so its time is scaled from runs of up to 2,000,000 subpopulations, by the square root law.
"""

import argparse

import numpy as np
from machine import describe_machine
from timing import print_table, simulation, take_turns, use_one_core

SCENARIOS = ("drift_mutation", "random_motion")
MOST_RANDOM = 2_000_000


def row_of(name, size, rounds):
    on_sobol = simulation(name, {"run.sampling": "sobol", "run.agents": size})
    # Seeds other than the timed ones settle how many random paths give the same error.
    ends = [on_sobol(1000 + seed) for seed in range(np.clip(5_000_000 // size, 16, 100))]
    error = np.sqrt(np.mean([end["hawk_se"] ** 2 for end in ends]))
    needed = round(np.mean([end["hawk_sd"] ** 2 for end in ends]) / error**2)
    timed = min(needed, MOST_RANDOM)
    runs = {"sobol": on_sobol, "random": simulation(name, {"run.agents": timed})}
    seconds, _ = take_turns(runs, rounds)
    sobol, random = np.median(seconds["sobol"]), np.median(seconds["random"]) * needed / timed
    of_random = f"{random:.3g}" + ", scaled" * (timed < needed)
    rounded = int(float(f"{needed:.2g}"))
    return [
        name,
        f"{error:.1e}",
        f"{size:,}",
        f"{rounded:,}",
        f"{sobol:.3g}",
        of_random,
        f"{random / sobol:.1f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sizes", nargs="*", type=float, default=[1e4, 1e5, 1e6])
    parser.add_argument("--rounds", type=int, default=8)
    options = parser.parse_args()
    use_one_core()
    rows = [row_of(name, int(size), options.rounds) for name in SCENARIOS for size in options.sizes]
    print(f"{describe_machine()}; one core\n")
    headings = ["Scenario", "Standard error", "Paths, sobol", "Paths, random", "Seconds, sobol"]
    print_table([*headings, "Seconds, random", "Times less"], rows)


if __name__ == "__main__":
    main()
