"""Time metapop and hand-written peers side by side on one core, per agent-step.

python benchmarks/speed.py [--rounds 15] [--no-avx512] [--against FOLDER]

FOLDER is another checkout of metapop, which then runs `drift_mutation` too.
"""

import argparse
from pathlib import Path
from statistics import mean, median

from machine import describe_machine
from timing import (
    final_value,
    in_checkout,
    print_table,
    take_turns,
    turn_off_avx512,
    use_one_core,
)

AGENTS, STEPS = 100_000, 256


def race(title, scenario, strategy, peers, rounds, frames=STEPS, against=None):
    theirs = {
        f"{name}, Euler": lambda seed, peer=peer: peer(AGENTS, STEPS, seed)[1].mean()
        for name, peer in peers.items()
    }
    ours = {}
    for scheme in ("heun", "euler"):
        settings = {"run.agents": AGENTS, "run.steps": STEPS, "run.scheme": scheme, "record.frames": frames}
        arguments = str(scenario), settings, f"{strategy}_mean"
        ours[f"`metapop.simulate`, `{scheme}`"] = final_value(*arguments)
        if against:
            ours[f"The other checkout, `{scheme}`"] = in_checkout(against, final_value, *arguments)
    seconds, shares = take_turns(theirs | ours, rounds)
    fastest, rows = seconds[min(theirs, key=lambda name: median(seconds[name]))], []
    for name, times in seconds.items():
        assert abs(mean(shares[name]) - median(map(mean, shares.values()))) < 0.005, f"{name}: another model"
        rows.append(
            [
                name,
                *(f"{pick(times) / (AGENTS * STEPS) * 1e9:.1f}" for pick in (min, median)),
                *(f"{pick(fastest) / pick(times):.2f}" for pick in (min, median)),
                f"{mean(shares[name]):.4f}",
            ]
        )
    print_table(
        [title, "Best, ns per agent-step", "Median", "Speed-up: best", "Median", f"Mean {strategy} at T"],
        rows,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--no-avx512", action="store_true", help="as on most laptops, for the peers too")
    parser.add_argument("--against", type=Path)
    options = parser.parse_args()
    rounds = options.rounds
    use_one_core()
    if options.no_avx512:
        turn_off_avx512()
    import cyclic_peers
    import peers

    print(f"{describe_machine()}; one core; {rounds} rounds\n")
    race("`drift_mutation`", "drift_mutation", "hawk", peers.PEERS, rounds, against=options.against)
    cyclic = Path(__file__).with_name("cyclic.toml")
    race("`cyclic`, recorded at T", cyclic, "rock", cyclic_peers.peers(False), rounds, frames=1)
    race("`cyclic`, recorded at each step", cyclic, "rock", cyclic_peers.peers(True), rounds)


if __name__ == "__main__":
    main()
