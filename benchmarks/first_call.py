"""Time a first `simulate` of the paper's scenarios, with the check of the steps and without compiling.

    python benchmarks/first_call.py [--rounds 25] [--against FOLDER] [--all-cores]

FOLDER is another checkout of metapop. Each runs in a process of its own, and they take turns.
"""

import argparse
import time
import warnings
from itertools import count
from pathlib import Path
from statistics import median

from machine import describe_machine
from timing import in_checkout, print_table, use_one_core

SCENARIOS = ("random_motion", "drift", "mutation", "drift_mutation")


def first_calls():
    """A run that takes a scenario's name, and gives the seconds of the call and of its check."""
    import metapop

    warnings.simplefilter("ignore", metapop.MetapopWarning)
    numbers = count()

    def run(name):
        started = time.perf_counter()
        # A new description makes it a new scenario, whose steps are checked again.
        result = metapop.simulate(name, overrides={"description": f"call {next(numbers)}"}, seed=1)
        return time.perf_counter() - started, result.info["timings"]["prepare"]

    return run


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=25)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--all-cores", action="store_true")
    options = parser.parse_args()
    if not options.all_cores:
        use_one_core()
    folders = [Path(__file__).parents[1], *filter(None, [options.against])]
    workers, rows = [in_checkout(folder, first_calls) for folder in folders], []
    for name in SCENARIOS:
        turns = [[worker(name) for worker in workers] for _ in range(options.rounds + 1)][1:]
        medians = [median(turn[k][part] for turn in turns) for k in range(len(workers)) for part in range(2)]
        ratio = [f"{median(own[0] / other[0] for own, other in turns):.2f}"] if options.against else []
        rows.append([f"`{name}`", *(f"{seconds:.3f}" for seconds in medians), *ratio])
    print(f"{describe_machine()}; median of {options.rounds} rounds\n")
    beside = ["The other's seconds", "Its check", "Ratio"] * bool(options.against)
    print_table(["", "Seconds", "Of which the check", *beside], rows)


if __name__ == "__main__":
    main()
