"""Time small runs, and many of them, beside SciPy and beside one large run. Whole calls, on one core.

python benchmarks/small.py [--rounds 7]
"""

import argparse
import warnings
from statistics import median

import numpy as np
from machine import describe_machine
from timing import print_table, take_turns, use_one_core

SUCKER, TEMPTATION, DURATION = np.linspace(-1, 1, 101), np.linspace(0, 2, 101), 20
PLANE = [grid.ravel() for grid in np.meshgrid(SUCKER, TEMPTATION, indexing="ij")]
TIMES, CALLS = np.linspace(0, DURATION, 257), 50
# The fewest, in tens, that keep the classical method within 1e-6 on the plane.
RUNGE_KUTTA_STEPS = 50
REPEATED, RATE = np.array([[30, 1, 30], [50, 10, 14], [29.2, 8.3, 29.2]]), 1e-4
DEMES = {
    "game": {"strategies": ["hawk", "dove"], "payoff": [[-1, 2], [0, 1]]},
    "population": {"size": 20},
    "mixing": {"rate": 0.1},
    "initial": {"x": [0.5, 0.5]},
    "run": {"duration": 20},
}


def by_odeint(sucker, temptation, times=TIMES, **tolerances):
    from scipy.integrate import odeint

    payoff = np.array([[1, sucker], [temptation, 0]])

    def rates(x, t):
        fitness = payoff @ x
        return x * (fitness - x @ fitness)

    return odeint(rates, [0.5, 0.5], times, **tolerances)[-1, 0]


def gradient(x, sucker, temptation):
    return x * (1 - x) * (x * (1 - temptation) + (1 - x) * sucker)


def by_runge_kutta(steps=RUNGE_KUTTA_STEPS):
    x, h = np.full(len(PLANE[0]), 0.5), DURATION / steps
    for _ in range(steps):
        first = gradient(x, *PLANE)
        second = gradient(x + h / 2 * first, *PLANE)
        third = gradient(x + h / 2 * second, *PLANE)
        x += h / 6 * (first + 2 * (second + third) + gradient(x + h * third, *PLANE))
    return x


def with_diffrax():
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)
    term = diffrax.ODETerm(lambda t, x, payoffs: gradient(x, *payoffs))
    controller = diffrax.PIDController(rtol=1e-8, atol=1e-8)

    def end(*payoffs):
        solver = diffrax.Tsit5()
        return diffrax.diffeqsolve(
            term, solver, 0, DURATION, None, 0.5, payoffs, stepsize_controller=controller
        ).ys[0]

    whole = jax.jit(jax.vmap(end))
    return lambda seed: np.asarray(whole(*PLANE))


def repeated_by_scipy(seed):
    from scipy.integrate import solve_ivp

    mutator = np.full((3, 3), RATE) + (1 - 3 * RATE) * np.eye(3)

    def rates(t, x):
        births = x * (REPEATED @ x)
        return births @ mutator - x * births.sum()

    times = np.linspace(0, 200, 257)
    return solve_ivp(rates, (0, 200), np.full(3, 1 / 3), "LSODA", times, rtol=1e-8, atol=1e-12).y[1, -1]


def race(title, runs, rounds, truth=None, calls=1):
    """The first of `runs` is the yardstick, for the values too if there is no `truth`."""
    seconds, found = take_turns(runs, rounds)
    first = next(iter(runs))
    truth = found[first][-1] if truth is None else truth
    rows = [
        [
            name,
            f"{median(times) / calls * 1e3:.3g}"
            if median(times) < 0.9 * calls
            else f"{median(times) / calls * 1e3:,.0f}",
            f"{median(times) / median(seconds[first]):.3g}",
            f"{np.abs(found[name][-1] - truth).max():.0e}",
        ]
        for name, times in seconds.items()
    ]
    print_table([title, "ms", "Against the first", "Off by"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    use_one_core()
    import metapop
    from metapop.accuracy import plan

    warnings.simplefilter("ignore", metapop.MetapopWarning)
    print(f"{describe_machine()}; one core; {rounds} rounds\n")

    def checked(function, *arguments, **keywords):
        """A process remembers its checks of the steps, and each call here is to pay for its own."""
        plan._plan.cache_clear()
        return function(*arguments, threads=1, **keywords)

    plane = {
        "A loop of `odeint`": lambda seed: np.array(
            [by_odeint(*point, TIMES[[0, -1]]) for point in zip(*PLANE, strict=True)]
        ),
        "Runge-Kutta on NumPy arrays": lambda seed: by_runge_kutta(),
        "diffrax's `vmap`": with_diffrax(),
        "`metapop.sweep`": lambda seed: checked(metapop.sweep, "dilemmas", {"S": SUCKER, "T": TEMPTATION})[
            "cooperate_mean"
        ].to_numpy(),
    }
    race("The S-T plane", plane, rounds, by_runge_kutta(4000))

    prepared, suckers = metapop.prepare("dilemmas"), np.linspace(0.1, 0.9, CALLS).tolist()
    one = {
        "`odeint`": lambda s: by_odeint(s, 1.5),
        "A prepared call": lambda s: prepared(S=s),
        "`metapop.simulate`": lambda s: checked(metapop.simulate, "dilemmas", S=s).summary,
    }

    def last_of(call):
        found = [call(sucker) for sucker in suckers][-1]
        return found if np.isscalar(found) else found["cooperate_mean"].iloc[-1]

    runs = {name: lambda seed, call=call: last_of(call) for name, call in one.items()}
    race("One game, at 257 times", runs, rounds, by_odeint(suckers[-1], 1.5, rtol=1e-13, atol=1e-14), CALLS)

    repeated = {
        "game": {"strategies": ["ALLC", "ALLD", "TFT"], "payoff": REPEATED},
        "mutation": {"rate": RATE, "fraction": 1},
        "initial": {"x": [1 / 3] * 3},
        "run": {"duration": 200},
    }
    solved = {
        "SciPy's `solve_ivp`": repeated_by_scipy,
        "`metapop.solve`": lambda seed: (
            metapop.solve(repeated, "replicator-mutator").summary["ALLD_mean"].iloc[-1]
        ),
    }
    race("ALLC, ALLD and TFT with mutation", solved, rounds)

    def hawks(scenario, **keywords):
        return lambda seed: (
            checked(metapop.simulate, scenario, seed=seed, **keywords).summary["hawk_mean"].iloc[-1]
        )

    def swept(name, low, high):
        values = {name: np.linspace(low, high, 400)}
        return lambda seed: checked(
            metapop.sweep, "drift_mutation", values, agents=1000, seed=seed, independent=True
        )["hawk_mean"].mean()

    points = {
        "One run of 400,000": hawks("drift_mutation", agents=400_000),
        "400 points of 1,000, over σ": swept("sigma", 0.05, 0.15),
        "The same over G, which takes twice the steps": swept("G", 0.5, 1.5),
    }
    race("`drift_mutation`", points, rounds)
    demes = {
        "One run of 100,000": hawks(DEMES, agents=100_000),
        "10,000 replicates of 10": hawks(DEMES, agents=10, replicates=10_000),
    }
    race("Finite demes that mix", demes, rounds)

    def from_random_starts(**changes):
        starts = {"initial.x": {"distribution": "dirichlet", "alpha": 1}}
        summary = checked(metapop.simulate, "plain", overrides=starts, seed=1, **changes).summary
        return summary["rock_sd"].to_numpy()

    starts = {
        "768 equal steps": lambda seed: from_random_starts(steps=768),
        "Adaptive steps": lambda seed: from_random_starts(),
    }
    race("`plain` from 100,000 random starts", starts, rounds, from_random_starts(steps=2**16))


if __name__ == "__main__":
    main()
