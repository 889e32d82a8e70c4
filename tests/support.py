"""Scenarios as changes to the plainest one, and a statistical comparison."""

import numpy as np

import metapop
from metapop.scenario.overrides import apply_overrides

PLAIN = {
    "game": {"strategies": ["a", "b"], "payoff": [[0, 0], [0, 0]]},
    "initial": {"x": [0.5, 0.5]},
    "run": {"agents": 1, "duration": 1, "seed": 7},
}


def document(**changes):
    """`run__agents=5` sets run.agents; `game={...}` replaces the section."""
    return apply_overrides(PLAIN, {key.replace("__", "."): value for key, value in changes.items()})


def scenario(**changes):
    return metapop.load_scenario(document(**changes))


def simulate(**changes):
    return metapop.simulate(scenario(**changes))


def final(**changes):
    return simulate(**changes).summary.iloc[-1]


def everywhere(fitness):
    """Payoffs that give both strategies this fitness, and so no selection."""
    return [[fitness, fitness], [fitness, fitness]]


def assert_mean(row, name, expected, bias=0.0):
    """Within four standard errors, plus any bias that the steps are allowed."""
    assert abs(row[f"{name}_mean"] - expected) <= 4 * row[f"{name}_se"] + bias, (
        row[f"{name}_mean"],
        expected,
    )


def assert_sd(row, name, expected, kurtosis=3.0):
    count = (row[f"{name}_sd"] / row[f"{name}_se"]) ** 2
    standard_error = expected * np.sqrt((kurtosis - 1) / (4 * count))
    assert abs(row[f"{name}_sd"] - expected) <= 4 * standard_error, (row[f"{name}_sd"], expected)
