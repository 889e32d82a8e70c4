"""The cost of a step with a variable, beside that with an axis which follows the same law.

python benchmarks/variables.py [--rounds 9]
"""

import argparse

from machine import describe_machine
from rules import AGENTS, STEPS, table

DRIFT = "a - b - u"
SWITCHING = {"values": [-1, 1], "switching": 0.5, "start": 1}


def scenario(**sections):
    return {
        "game": {"strategies": ["a", "b"], "payoff": [["1 + atan(u)/4", 2], [1.5, 1]]},
        "initial": {"x": {"distribution": "dirichlet", "alpha": 1}},
        "run": {"duration": 10, "agents": AGENTS, "steps": STEPS},
        "record": {"frames": 1},
    } | sections


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=9)
    rounds = parser.parse_args().rounds
    print(f"{describe_machine()}; median of {rounds} rounds; one core\n")
    motion, variable = {"drift": DRIFT, "diffusion": 0.3}, {"start": 0, "change": DRIFT, "noise": 0.3}
    scenarios = {
        "An axis": scenario(space={"axes": ["u"]}, motion=motion),
        "A variable": scenario(variables={"u": variable}),
        "An axis with walls": scenario(
            space={"axes": ["u"], "range": [-1, 1], "boundary": "reflect"}, motion=motion
        ),
        "A variable with a range": scenario(variables={"u": variable | {"range": [-1, 1]}}),
        "Switching": scenario(variables={"u": SWITCHING}),
        "Switching, shared": scenario(variables={"u": SWITCHING | {"shared": True}}),
    }
    table("u is", scenarios, rounds)


if __name__ == "__main__":
    main()
