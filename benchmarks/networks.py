"""Patches on a torus, against solve_ivp, NumPy's binomial and SLiM; as the links grow; and on two cores.

python benchmarks/networks.py [--rounds 5]
"""

import argparse
import itertools
import os
import sys
import warnings
from functools import partial
from statistics import median

import numpy as np
from machine import describe_machine
from scipy import sparse
from scipy.integrate import solve_ivp
from slim import SLIM, run_slim
from timing import measure_process, print_table, take_turns, use_one_core

import metapop

SIDE, DURATION, FRAMES = 256, 40, 8
CYCLIC = np.array([[0, -1, 0.5], [0.5, 0, -1], [-1, 0.5, 0]])
GAMES = {"Hawks and doves": np.array([[-0.5, 2], [0, 1]]), "Rock, paper, scissors": CYCLIC}
DEMES, GENERATIONS, ADVANTAGE, MIGRATION = 100, 1024, 0.002, 0.01
_UNSEEN = itertools.count()


def torus(side, **sections):
    space = {"axes": ["east", "north"], "range": [0, side], "boundary": "periodic"}
    return {"space": space, "network": {"shape": "lattice", "size": side}} | sections


def waves(payoff, side=SIDE, rate=0.5):
    d = len(payoff)
    parts = [f"exp(4*sin(2*pi*({k + 1}*east + {3 - k}*north)/64 + {k}))" for k in range(d)]
    return torus(
        side,
        game={"strategies": list("abc"[:d]), "payoff": payoff.tolist()},
        mixing={"rate": rate},
        initial={"x": [f"{part} / ({' + '.join(parts)})" for part in parts]},
        run={"duration": DURATION},
        record={"frames": FRAMES},
    )


def by_metapop(scenario, threads=1, is_new=False, **changes):
    """With `is_new`, each call checks its steps again."""

    def run(seed):
        title = {"description": str(next(_UNSEEN))} if is_new else {}
        return metapop.simulate(scenario | title, threads=threads, seed=seed, **changes)

    return run


def frequencies(result):
    return np.array([result.by_patch[f"{name}_mean"] for name in result.scenario.strategies]).swapaxes(0, 1)


def by_solve_ivp(payoff, rate, start, tolerance, method, seed=None):
    """The last strategy is left out, since the frequencies sum to 1."""
    d = len(payoff)
    slopes, offsets = payoff[:, :-1] - payoff[:, -1:], payoff[:, -1:]
    slopes, offsets = slopes[:-1] - slopes[-1], offsets[:-1] - offsets[-1]

    def change(_, flat):
        x = flat.reshape(d - 1, -1)
        leads, grid = (slopes * x if d == 2 else slopes @ x) + offsets, x.reshape(d - 1, SIDE, SIDE)
        around = np.roll(grid, 1, 1) + np.roll(grid, -1, 1) + np.roll(grid, 1, 2) + np.roll(grid, -1, 2)
        return (x * (leads - (x * leads).sum(axis=0) - 4 * rate)).ravel() + rate * around.ravel()

    times = np.linspace(0, DURATION, FRAMES + 1)
    found = solve_ivp(
        change, times[[0, -1]], start[:-1].ravel(), method, times, rtol=tolerance, atol=tolerance / 100
    )
    return found.y.T.reshape(FRAMES + 1, d - 1, -1) if found.success else np.full((1, d - 1, 1), np.inf)


def against_solve_ivp(rounds):
    """With the steps that are chosen, and with the fewest that keep the error below 0.001."""
    rows = []
    for (name, payoff), rate in itertools.product(GAMES.items(), (0.5, 2, 8)):
        scenario = waves(payoff, rate=rate)
        solve = partial(by_solve_ivp, payoff, rate, frequencies(by_metapop(scenario)(0))[0])
        error = partial(error_of, solve(1e-8, "DOP853"))
        counts = (round(2 ** (k / 2)) * FRAMES for k in itertools.count())
        fewest = next(n for n in counts if error(frequencies(by_metapop(scenario, steps=n)(0))) < 1e-3)
        rows.append([name, rate])
        for steps in (None, fewest):
            runs = {"ours": by_metapop(scenario, steps=steps)}
            ours = error(frequencies(result := runs["ours"](0)))
            for method in ("RK23", "RK45"):
                # The loosest tolerance that does as well.
                enough = next(t for t in 10.0 ** -np.arange(2, 9, 0.5) if error(solve(t, method)) <= ours)
                runs[method] = partial(solve, enough, method)
            runs |= {} if steps else {"new": by_metapop(scenario, is_new=True)}
            warm, rk23, rk45, *new = map(median, take_turns(runs, rounds)[0].values())
            seconds = f"{warm:.2f}" + "".join(f" ({s:.1f})" for s in new)
            rows[-1] += [f"{result.info['steps']:,}", f"{ours:.0e}", seconds, f"{min(rk23, rk45) / warm:.1f}"]
    of_each = ["Error", "Seconds", "Speed-up"]
    print_table(["256 × 256", "m", "Chosen steps", *of_each, "Given steps", *of_each], rows)


def error_of(truth, found):
    """The root mean square over the patches, at the worst time."""
    return np.sqrt(((found[:, : truth.shape[1]] - truth) ** 2).mean(axis=(1, 2))).max()


def demes(size, side=100, generations=GENERATIONS):
    return torus(
        side,
        game={"strategies": ["a", "b"], "fitness": [1 + ADVANTAGE, 1]},
        population={"size": size, "process": "wright-fisher"},
        mixing={"rate": MIGRATION},
        initial={"x": [0.3, 0.7]},
        run={"duration": generations},
        record={"frames": FRAMES},
    )


def shares_on_a_torus(side=100):
    ring = sparse.diags_array([1.0] * 4, offsets=[1, -1, side - 1, 1 - side], shape=(side, side))
    return sparse.csr_array(
        MIGRATION * sparse.kronsum(ring, ring) + (1 - 4 * MIGRATION) * sparse.eye_array(side**2)
    )


def by_numpy(size, shares, draws_migrants, seed):
    """Without `draws_migrants` it is the textbook's model, in which migration adds no drift."""
    rng, x = np.random.Generator(np.random.SFC64(seed)), np.full(shares.shape[0], 0.3)
    kept = shares.diagonal()
    for _ in range(GENERATIONS):
        mixed = shares @ x
        if draws_migrants:
            n, coming = np.rint(x * size).astype(int), (mixed - kept * x).clip(0, 1 - kept)
            mixed = (n - rng.binomial(n, 1 - kept - coming) + rng.binomial(size - n, coming)) / size
        x = rng.binomial(size, np.minimum(mixed * (1 + ADVANTAGE) / (1 + ADVANTAGE * mixed), 1)) / size
    return x.mean()


def against_binomial(rounds):
    rows, shares = [], shares_on_a_torus()
    for size in (30, 100, 1000):
        runs = {"ours": lambda seed, size=size: by_metapop(demes(size))(seed).summary["a_mean"].iloc[-1]}
        runs |= {draws: partial(by_numpy, size, shares, draws) for draws in (True, False)}
        seconds, means = take_turns(runs, rounds)
        ours, *theirs = (1e9 * median(s) / DEMES**2 / GENERATIONS for s in seconds.values())
        slim = "not installed"
        if SLIM:
            taken = run_slim(shares, np.full(DEMES**2, 0.3), ADVANTAGE, size, 4, 0)[1]
            slim = f"{1e9 * taken / DEMES**2 / 4:,.0f}"
        cells = (f"{ns:.0f}, or {ns / ours:.1f} times" for ns in theirs)
        rows.append(
            [f"{size:,}", f"{ours:.0f}", *cells, slim, ", ".join(f"{np.mean(m):.3f}" for m in means.values())]
        )
    print_table(["N", "metapop", "NumPy, the same model", "NumPy, one binomial", "SLiM", "Last means"], rows)


def random_graph(patches):
    """It has 4 links that go both ways for each patch."""
    ends = np.random.default_rng(0).integers(patches, size=(2, 4 * patches), dtype=np.int32)
    links = sparse.csr_array((np.full(4 * patches, 0.5), tuple(ends)), shape=(patches, patches))
    links += links.T
    del ends
    scenario = {
        "game": {"strategies": ["a", "b"], "fitness": ["degree / 4", 1]},
        "network": {"edges": links},
        "mixing": {"rate": 0.1},
        "initial": {"x": [0.5, 0.5]},
        "run": {"duration": 10},
        "record": {"frames": 4},
    }
    return metapop.load_scenario(scenario)


def as_links_grow():
    rows = []
    for patches in (10**3, 10**3, 10**4, 10**5, 10**6):
        seconds, memory = measure_process([__file__, "--graph", patches])
        rows.append([f"{patches:,}", f"{4 * patches:,}", f"{seconds:.1f}", f"{memory:,.0f}"])
    print_table(["Patches", "Links", "Seconds, with the check", "MB"], rows[1:])


def on_two_cores(rounds):
    rows = []
    cases = {f"{name}, 256 × 256": waves(payoff) for name, payoff in GAMES.items()}
    cases["Rock, paper, scissors, 1,000 × 1,000"] = waves(CYCLIC, 1000)
    cases |= {f"Wright-Fisher, {side} × {side}": demes(100, side, 256) for side in (100, 316)}
    for name, scenario in cases.items():
        one, two = map(median, take_turns({k: by_metapop(scenario, k) for k in (1, 2)}, rounds)[0].values())
        rows.append([name, f"{one:.2f} s", f"{two:.2f} s", f"{one / two:.2f}"])
    print_table(["", "One core", "Two", "Times as fast"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--graph", type=int, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", metapop.MetapopWarning)
    # Loose tolerances are tried, at which solve_ivp blows up.
    np.seterr(over="ignore", invalid="ignore")
    if arguments.graph:
        metapop.simulate(random_graph(arguments.graph), threads=1)
        sys.exit()
    print(describe_machine(), end="\n\n")
    # First, since a new process starts with the peak memory of this one.
    as_links_grow()
    if len(os.sched_getaffinity(0)) > 1:
        on_two_cores(arguments.rounds)
    use_one_core()
    against_solve_ivp(arguments.rounds)
    against_binomial(arguments.rounds)
