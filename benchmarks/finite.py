"""Finite subpopulations, against a numba loop, EGTtools and NumPy's binomial, and as d and N grow.

python benchmarks/finite.py [--rounds 7]
"""

import argparse
import logging
from statistics import median

import numba
import numpy as np
from machine import describe_machine
from timing import final_value, print_table, take_turns, use_one_core

HAWK_DOVE = np.array([[-0.5, 2], [0, 1]])
SIZE, MUTATION, AGENTS, DURATION = 100, 0.001, 20_000, 40
GENERATIONS = 1024


def scenario(process, size=SIZE, payoff=HAWK_DOVE, duration=DURATION, agents=AGENTS, **population):
    d = len(payoff)
    return {
        # The baseline keeps F positive, and changes nothing for Fermi's process.
        "game": {"strategies": [f"s{k}" for k in range(d)], "payoff": payoff.tolist(), "baseline": 1},
        "population": {"size": size, "process": process, "mutation": MUTATION} | population,
        "initial": {"x": [1 / d] * d},
        "run": {"duration": duration, "agents": agents},
    }


@numba.njit(fastmath=True)
def fermi_loop(rng, payoff, agents):
    """One update at a time. Payoffs are computed only where two strategies meet."""
    total = 0
    for _ in range(agents):
        n = SIZE // 2
        for _ in range(SIZE * DURATION):
            is_first = rng.random() * SIZE < n
            dart = rng.random() - MUTATION
            if dart < 0:
                n += -1 if is_first else 1
            elif dart * ((SIZE - 1) / (1 - MUTATION)) < (SIZE - n if is_first else n):
                first = payoff[0, 0] * (n - 1) + payoff[0, 1] * (SIZE - n)
                second = payoff[1, 0] * n + payoff[1, 1] * (SIZE - n - 1)
                lead = (second - first if is_first else first - second) / (SIZE - 1)
                if rng.random() * (1 + np.exp(-lead)) < 1:
                    n += -1 if is_first else 1
        total += n
    return total / agents / SIZE


def by_egttools(agents):
    from egttools.games import Matrix2PlayerGameHolder
    from egttools.numerical import PairwiseComparisonNumerical

    game = Matrix2PlayerGameHolder(2, HAWK_DOVE)
    process, start = PairwiseComparisonNumerical(SIZE, game, 10**6), np.array([SIZE // 2] * 2, np.uint64)
    return np.mean([process.evolve(SIZE * DURATION, 1.0, MUTATION, start)[0] for _ in range(agents)]) / SIZE


def by_numpy(seed, size):
    rng, n = np.random.Generator(np.random.SFC64(seed)), np.full(AGENTS, size // 2)
    (a, b), (c, d) = (HAWK_DOVE + 1) / (size - 1)
    for _ in range(GENERATIONS):
        rest = size - n
        first, second = n * (a * (n - 1) + b * rest), rest * (c * n + d * (rest - 1))
        n = rng.binomial(size, MUTATION + (1 - 2 * MUTATION) * first / (first + second))
    return n.mean() / size


def ours(document, settings=None):
    return final_value(document, settings, "s0_mean")


def timed(runs, rounds):
    """By name: ns for each unit of its work, and its mean result. A run comes with its work."""
    seconds, results = take_turns({name: run for name, (run, _) in runs.items()}, rounds)
    return {name: (median(seconds[name]) / runs[name][1] * 1e9, np.mean(results[name])) for name in runs}


def against_fermi_peers(rounds):
    updates, few = SIZE * DURATION, 200
    runs = {
        "metapop": (ours(scenario("fermi")), AGENTS * updates),
        "numba loop": (
            lambda seed: fermi_loop(np.random.Generator(np.random.SFC64(seed)), HAWK_DOVE, AGENTS),
            AGENTS * updates,
        ),
        "EGTtools": (lambda _: by_egttools(few), few * updates),
    }
    found = timed(runs, rounds)
    rows = [
        [name, f"{ns:.1f}", f"{ns / found['metapop'][0]:.1f}", f"{x:.3f}"] for name, (ns, x) in found.items()
    ]
    print_table(["Fermi", "ns per update", "Against metapop", "Mean hawk at T"], rows)


def against_numpy(rounds):
    rows, work = [], AGENTS * GENERATIONS
    for size in (10, 100, 1000, 10**6, 10**9):
        document = scenario("wright-fisher", size, duration=GENERATIONS)
        runs = {
            "NumPy": (lambda seed, size=size: by_numpy(seed, size), work),
            "at T": (ours(document, {"run.steps": 1}), work),
            "by default": (ours(document), work),
        }
        (peer, peer_mean), (once, own_mean), (often, _) = timed(runs, rounds).values()
        figures = peer, once, peer / once, often, peer / often
        rows.append([f"{size:,}", *(f"{value:.1f}" for value in figures), f"{own_mean - peer_mean:.0e}"])
    headings = ["NumPy", "metapop, recorded at T", "Speed-up", "With 256 frames", "Speed-up"]
    print_table(["Wright-Fisher: N", *headings, "Difference of means"], rows)


def growth(rounds):
    """In a game that keeps all strategies present, where most updates change something."""
    columns = [(2, 10), (2, 100), (2, 10**4), (2, 10**6), (3, 100), (8, 100)]
    rows = []
    for process in ("fermi", "moran", "wright-fisher"):
        runs = {}
        for d, size in columns:
            per_generation = 1 if process == "wright-fisher" else size
            agents = 2048 if per_generation < 10**6 else 64
            duration = (2e7 if process != "wright-fisher" else 4e6) / agents / per_generation
            document = scenario(process, size, 1 - np.eye(d), duration, agents, mutation=0.01)
            runs[d, size] = (ours(document), agents * duration * per_generation)
        rows.append([process, *(f"{ns:.1f}" for ns, _ in timed(runs, rounds).values())])
    print_table(["ns per update or generation", *(f"d = {d}, N = {size:,}" for d, size in columns)], rows)


def once_fixed(rounds):
    logging.getLogger("metapop.runs").setLevel(logging.ERROR)
    rows = []
    for process in ("fermi", "moran", "wright-fisher"):
        fixed = scenario(process, 10**6, duration=10**6, mutation=0) | {"initial": {"x": [1, 0]}}
        rows.append([process, f"{timed({0: (ours(fixed), AGENTS * 256)}, rounds)[0][0]:.1f}"])
    print_table(["Fixed, with N = T = 10⁶", "ns per recorded frame"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    use_one_core()
    print(describe_machine(), end="\n\n")
    for table in (against_fermi_peers, against_numpy, growth, once_fixed):
        table(rounds)


if __name__ == "__main__":
    main()
