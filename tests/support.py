"""Scenarios as changes to the plainest one, comparisons, and commands as processes."""

import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

import metapop
from metapop.scenario.document.overrides import apply_overrides
from metapop.scenario.shipped import shipped_scenarios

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


def game_of(game, **changes):
    """From a payoff matrix or a list of fitnesses, with the strategies a, b, c and so on."""
    keys = {
        "strategies": list("abcdefghij"[: len(game)]),
        "payoff" if np.ndim(game) == 2 else "fitness": game,
    }
    return scenario(game=keys, **{"initial__x": [1 / len(game)] * len(game)} | changes)


def roles_of(*games, **changes):
    """From each role's matrix or fitnesses. The roles are one, two, ..., and their strategies a, b, c, ...

    A matrix is against the next role. `game__dynamics="logit"` is for all, and `{"game[one].dynamics": ...}`
    for one.
    """
    names, letters, roles = ["one", "two", "three", "four"][: len(games)], iter("abcdefghijklmnop"), []
    for k, game in enumerate(games):
        is_matrix = isinstance(game[0], list | tuple | np.ndarray)
        keys = {"payoff": game, "against": names[(k + 1) % len(games)]} if is_matrix else {"fitness": game}
        roles.append({"name": names[k], "strategies": [next(letters) for _ in game], **keys})
    return scenario(game=roles, **{"initial__x": [[1 / len(game)] * len(game) for game in games]} | changes)


def simulate(**changes):
    return metapop.simulate(scenario(**changes))


def final(**changes):
    return simulate(**changes).summary.iloc[-1]


def from_rows(rows, names="aby"):
    """The changes that start one subpopulation from each row."""
    return {"initial": pd.DataFrame(rows, columns=list(names)), "run__agents": len(rows)}


def node_of(text, changes=None, **parameters):
    """The graph of a formula, as a scenario reads it."""
    return scenario(observables={"f": text}, parameters=parameters, **changes or {}).observables["f"].node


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


def assert_follows(sample, law):
    """By Kolmogorov and Smirnov's test."""
    assert stats.kstest(sample, law.cdf).pvalue > 1e-3


def assert_covers(result, column, expected, most=1e-7):
    """A solver's stated error covers the true one, and is small."""
    name, kind = column.rsplit("_", 1)
    stated = result.summary[f"{name}_error" if kind == "mean" else f"{name}_sd_error"]
    assert (abs(result.summary[column] - expected) <= stated + 1e-12).all()
    assert stated.max() < most


def assert_same(first, second):
    """To the bit."""
    for table in ("summary", "replicates", "trajectories", "mutations", "replacements"):
        pd.testing.assert_frame_equal(getattr(first, table), getattr(second, table), check_exact=True)
    xr.testing.assert_identical(first.grids, second.grids)
    assert first.warnings == second.warnings


@contextmanager
def started(*arguments, module="metapop", **options):
    """A process that does not outlive the block. A shipped scenario has seed 1, as it has in this process."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    names = shipped_scenarios().keys() - {"plain"}
    if not names.isdisjoint(command) and not any(
        "seed" in word for word in arguments if isinstance(word, str)
    ):
        command.append("--seed=1")
    with subprocess.Popen(command, **({"stderr": subprocess.PIPE, "text": True} | options)) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition, process=None, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        assert not process or process.poll() is None, process.stderr and process.stderr.read()
        time.sleep(0.01)
