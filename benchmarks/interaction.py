"""What mixing and turnover cost, against the same run without them, and how that grows with the size.

python benchmarks/interaction.py [--rounds 5] [--threads 2]
"""

import argparse
from statistics import median

from growth import game
from machine import describe_machine
from timing import print_table, simulation, take_turns

STEPS = 256
MIXING = {"mixing": {"rate": 1, "cell": 0.2}}
TURNOVER = {"turnover.colonisation": "0.5*dove"}
TWO_LEVELS = {
    "game": {"strategies": ["a", "b"], "fitness": [0, 1]},
    "initial": {"x": {"distribution": "dirichlet", "alpha": 1}},
    "run": {"duration": 2},
}
CHANGES = {
    "`drift_mutation`": (
        "drift_mutation",
        {
            "Mixing": MIXING,
            "Turnover": TURNOVER,
            "Turnover at a fifth of the rate": {"turnover.colonisation": "0.1*dove"},
            "Turnover by extinction": {"turnover.extinction": "0.5*hawk"},
            "Turnover with 3 founders": TURNOVER | {"turnover.founders": 3},
            "Turnover in cells": TURNOVER | {"turnover.cell": 0.2},
            "Mixing and turnover": MIXING | TURNOVER,
        },
    ),
    "3 strategies on 2 axes": (
        game(3, 2),
        {
            "Mixing": MIXING,
            "Mixing, with 40,000 cells": {"mixing": {"rate": 1, "cell": 0.05}},
            "Mixing, with a cell each": {"mixing": {"rate": 1, "cell": 1e-4}},
            "Turnover": {"turnover.colonisation": "0.5*s0"},
        },
    ),
    "Selection alone": (TWO_LEVELS, {"Turnover": {"turnover.colonisation": "3*a"}}),
}


def against_plain(scenario, changes, agents, threads, rounds):
    """For each change: the seconds without and with it, their ratio, and the replacements of one."""
    size = {"run.agents": agents, "run.steps": STEPS}
    runs = {name: simulation(scenario, size | keys, threads) for name, keys in ({"": {}} | changes).items()}
    seconds, results = take_turns(runs, rounds)
    for name in changes:
        without, taken, count = (
            median(seconds[""]),
            median(seconds[name]),
            results[name][0].get("replacements_mean"),
        )
        yield [
            name,
            f"{without:.2f}",
            f"{taken:.2f}",
            f"{taken / without:.1f}",
            f"{count:.1f}" if count else "",
        ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--threads", type=int, default=2)
    options = parser.parse_args()
    print(f"{describe_machine()}; median of {options.rounds} rounds; {options.threads} threads\n")
    headings = ["With", "Seconds without", "Seconds", "Ratio", "Replacements each"]
    rows = [
        [label, *row]
        for label, (scenario, changes) in CHANGES.items()
        for row in against_plain(scenario, changes, 10**6, options.threads, options.rounds)
    ]
    print_table(["10⁶ subpopulations", *headings], rows)
    both = {"Mixing": MIXING, "Turnover": TURNOVER}
    rows = [
        [f"{agents:,}", *row]
        for agents in (10**5, 4 * 10**6)
        for row in against_plain("drift_mutation", both, agents, options.threads, min(3, options.rounds))
    ]
    print_table(["`drift_mutation`", *headings], rows)


if __name__ == "__main__":
    main()
