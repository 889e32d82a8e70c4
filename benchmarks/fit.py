"""Fits of simulated game assays: against least_squares around solve_ivp, and as the wells grow in number.

python benchmarks/fit.py
"""

import warnings

import numpy as np
import pandas as pd
from machine import describe_machine
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from scipy.special import expit
from timing import print_table, take_turns, use_one_core

import metapop
from metapop.fitting.design import read_design
from metapop.fitting.estimation import find_optima, likelihood_of

# By condition, the first strategy's advantage when it is everywhere, and when it is rare.
GAMES = np.array([[-0.4, -0.1], [-0.2, 0.1], [-1.3, -0.8], [-0.9, -0.5]]) / 100
HOURS, ROUNDS = np.arange(0, 120, 4.0), 3
NAMES = [f"{letter}{k}" for k in range(len(GAMES)) for letter in "pq"]
SCENARIO = {
    "parameters": dict.fromkeys(["condition", *NAMES], 0),
    "game": {
        "strategies": ["a", "b"],
        "payoff": [
            [" + ".join(f"{c}{k}*(condition == {k})" for k in range(len(GAMES))) for c in "pq"],
            [0, 0],
        ],
    },
    "fit": {"estimate": NAMES, "observed": "amounts"},
}


def logits(games, starts):
    """By (well, time). All these wells are one system for solve_ivp."""

    def rates(_, z):
        return games[:, 1] + (games[:, 0] - games[:, 1]) * expit(z)

    return solve_ivp(rates, (0, HOURS[-1]), starts, t_eval=HOURS, rtol=1e-8, atol=1e-8).y


def assay(wells):
    rng, conditions = np.random.default_rng(1), np.arange(wells) % len(GAMES)
    ratios = logits(GAMES[conditions], rng.uniform(-2, 2, wells)) + rng.normal(0, 0.08, (wells, len(HOURS)))
    columns = {"site": np.arange(wells), "condition": conditions}
    columns = {name: column.repeat(len(HOURS)) for name, column in columns.items()}
    return pd.DataFrame(columns).assign(time=np.tile(HOURS, wells), a=np.exp(ratios.ravel()), b=1.0)


def with_scipy(data, is_sparse, is_one_system):
    seen = np.log(data.a.to_numpy()).reshape(-1, len(HOURS))
    wells, conditions = len(seen), data.condition.to_numpy()[:: len(HOURS)]

    def residuals(values):
        games, starts = values[: GAMES.size].reshape(-1, 2)[conditions], values[GAMES.size :]
        parts = [slice(None)] if is_one_system else [slice(k, k + 1) for k in range(wells)]
        return (np.vstack([logits(games[part], starts[part]) for part in parts]) - seen).ravel()

    pattern = sparse.hstack([np.eye(len(GAMES)).repeat(2, axis=1)[conditions], sparse.eye(wells)])
    pattern = sparse.kron(pattern, np.ones((len(HOURS), 1))) if is_sparse else None
    guess = np.append(np.zeros(GAMES.size), seen[:, 0])
    return least_squares(residuals, guess, jac_sparsity=pattern, x_scale="jac").x[: GAMES.size]


def estimates(data):
    design, _ = read_design(metapop.load_scenario(SCENARIO, {"fit.data": data}))
    return find_optima(likelihood_of(design, threads=1))[0][0].point.shared


def whole_fit(data):
    return metapop.fit(SCENARIO, data, threads=1).estimates.estimate.to_numpy()


def main():
    use_one_core()
    warnings.simplefilter("ignore", metapop.MetapopWarning)
    print(describe_machine())
    data = assay(144)
    runs = {
        "metapop, the estimates from several guesses": lambda _: estimates(data),
        "metapop, with intervals": lambda _: whole_fit(data),
        "least_squares, solve_ivp for each well": lambda _: with_scipy(data, False, False),
        "The same, told the Jacobian's sparsity": lambda _: with_scipy(data, True, False),
        "The same, with all wells as one system": lambda _: with_scipy(data, True, True),
    }
    seconds, results = take_turns(runs, ROUNDS)
    ours, best = (next(iter(column.values())) for column in (seconds, results))
    print_table(
        ["144 wells", "Seconds", "Against ours", "Largest gap in a payoff"],
        [
            [
                name,
                f"{min(own):.2f}",
                f"{min(own) / min(ours):.2g}",
                f"{np.abs(results[name][0] - best[0]).max():.0e}",
            ]
            for name, own in seconds.items()
        ],
    )
    tables = {wells: assay(wells) for wells in (144, 576, 2304)}
    seconds, _ = take_turns(
        {wells: lambda _, table=table: whole_fit(table) for wells, table in tables.items()}, 1
    )
    rows = [[f"{wells:,}", f"{own[0]:.1f}", f"{1000 * own[0] / wells:.1f}"] for wells, own in seconds.items()]
    print_table(["Wells", "Seconds, with intervals", "ms for each"], rows)


if __name__ == "__main__":
    main()
