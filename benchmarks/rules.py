"""The cost of a step with roles, and under each rule of change.

python benchmarks/rules.py [--rounds 9]
"""

import argparse
from statistics import median

import numpy as np
from machine import describe_machine
from timing import print_table, simulation, take_turns

AGENTS, STEPS = 100_000, 256
RULES = ("replicator", "adjusted", "logit", "best-response", "smith", "bnn")


def scenario(*simplices, **keys):
    """Dense random payoffs against the next role, one of which depends on the place."""
    rng, games = np.random.default_rng(0), []
    for k, own in enumerate(simplices):
        against = simplices[(k + 1) % len(simplices)]
        payoff = rng.uniform(0.5, 1.5, (len(own), len(against))).tolist()
        games.append({"name": own, "strategies": list(own), "payoff": payoff, **keys})
    games[0]["payoff"][0][0] = "1 + atan(y)/4"
    return {
        "game": games,
        "motion": {"drift": "a - b", "diffusion": 0.3},
        "initial": {"x": [1 / len(own) for own in simplices for _ in own]},
        "run": {"duration": 10, "agents": AGENTS, "steps": STEPS},
        "record": {"frames": 1},
    }


def table(label, scenarios, rounds):
    seconds = take_turns({name: simulation(one) for name, one in scenarios.items()}, rounds)[0]
    costs = (f"{median(times) / (AGENTS * STEPS) * 1e9:.1f}" for times in seconds.values())
    print_table([label, *seconds], [["ns per agent-step", *costs]])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=9)
    rounds = parser.parse_args().rounds
    print(f"{describe_machine()}; median of {rounds} rounds; one core\n")
    shapes = {"4": ["abcd"], "2 + 2": ["ab", "cd"], "6": ["abcdef"], "3 + 3": ["abc", "def"]}
    table("Strategies", {name: scenario(*simplices) for name, simplices in shapes.items()}, rounds)
    rules = {f"`{rule}`": scenario("abc", dynamics=rule) for rule in RULES}
    table("Three strategies", rules | {"With a mutator": scenario("abc", mutator=0.01)}, rounds)


if __name__ == "__main__":
    main()
