"""Turnover against closed forms, and against the exact chain of a cell of three."""

import copy
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, linalg, stats
from support import assert_same, from_rows, scenario, simulate

import metapop

UNIFORM = {"distribution": "dirichlet", "alpha": 1}
SIGMAS = 4


def run_to_the_end(**changes):
    model = metapop.MetapopModel(scenario(**({"record__frames": 1} | changes)))
    model.run_model()
    return model


# In each cell, the three places differ in both rates, and so do the strategies.
PLACES, START = (0.1, 0.4, 0.8), (1, 0, 0)
TRIOS = {
    "parameters": {"place": "y - floor(y)"},
    "space": {"range": [0, 2]},
    "turnover": {"colonisation": "3*a + place", "extinction": "2*b*(1 - place)", "cell": 1},
}


def law_of_a_trio(duration, founders=None, flips=0.0):
    """Of the frequencies of a at the three places, as indices into the `levels` that they can have."""
    levels = np.linspace(0, 1, (founders or 1) + 1)
    states = list(itertools.product(range(len(levels)), repeat=3))
    rates = np.zeros((len(states), len(states)))
    for (row, state), source, target in itertools.product(enumerate(states), range(3), range(3)):
        a = levels[list(state)]
        rate = (3 * a[source] + PLACES[source] + 2 * (1 - a[target]) * (1 - PLACES[target])) / 3
        chances = stats.binom.pmf(range(len(levels)), founders or 1, a[source])
        chances[-1] += flips * (source == target) * (a[source] == 0) / rate
        for level, chance in enumerate(chances):
            after = tuple(level if k == target else old for k, old in enumerate(state))
            rates[row, states.index(after)] += rate * chance
    rates -= np.diag(rates.sum(axis=1))
    return linalg.expm(duration * rates)[states.index(tuple((len(levels) - 1) * a for a in START))]


def shares_of_trios(cells, levels=2, **changes):
    places = (np.arange(cells)[:, None] + PLACES).ravel()
    a = np.tile(START, cells)
    model = run_to_the_end(**(TRIOS | from_rows(np.transpose([a, 1 - a, places])) | changes))
    indices = np.rint(model.x[:, 0] * (levels - 1)).astype(int).reshape(cells, 3)
    return np.bincount(indices @ [levels**2, levels, 1], minlength=levels**3) / cells


def assert_shares(shares, law, cells):
    assert np.all(np.abs(shares - law) <= (SIGMAS + 0.5) * np.sqrt(law * (1 - law) / cells) + 1e-9)


@pytest.mark.long
@pytest.mark.parametrize("founders", [None, 2])
def test_cells_of_three_follow_their_exact_chain(founders):
    keys = {"turnover": TRIOS["turnover"] | ({"founders": founders} if founders else {})}
    shares = shares_of_trios(20_000, (founders or 1) + 1, run__steps=64, **keys)
    assert_shares(shares, law_of_a_trio(1, founders), 20_000)


@pytest.mark.long
@pytest.mark.parametrize("in_time", ["", " + 0*t"])
def test_the_order_is_two(in_time):
    """With a t, the halves of neighbouring steps are not joined."""
    cells, keys = 600_000, TRIOS["turnover"] | {"colonisation": "3*a + place" + in_time}
    coarse, fine = (
        np.abs(shares_of_trios(cells, run__steps=steps, turnover=keys) - law_of_a_trio(1)).sum()
        for steps in (4, 16)
    )
    noise = np.sqrt(8 / cells)
    assert coarse > 10 * noise and fine < coarse / 9 + noise


@pytest.mark.long
def test_with_mutation_cells_of_three_follow_their_exact_chain():
    keys = {"game__baseline": 1, "mutation": {"rate": [[0, 0], [0.7, 0]], "fraction": 1}}
    assert_shares(shares_of_trios(100_000, run__steps=64, **keys), law_of_a_trio(1, flips=0.7), 100_000)


def over_seeds(name, seeds=8, **changes):
    """The mean at the end, and its standard error."""
    spec = scenario(record__frames=1, **changes)
    values = [metapop.simulate(spec, seed=seed).summary[f"{name}_mean"].iloc[-1] for seed in range(seeds)]
    return np.mean(values), stats.sem(values) * stats.t.isf(stats.norm.sf(SIGMAS), seeds - 1) / SIGMAS


@pytest.mark.long
@pytest.mark.may_warn("no standard errors")
def test_selection_at_two_levels():
    """In Luo's (2014) model, a start u has the weight (1 - u + u exp(-t))^-3."""

    def moment(power):
        def term(u):
            scale = 1 - u + u * np.exp(-2)
            return (u * np.exp(-2) / scale) ** power / scale**3

        return integrate.quad(term, 0, 1)[0]

    keys = {"game__fitness": [0, 1], "initial__x": UNIFORM, "turnover": {"colonisation": "3*a"}}
    mean, error = over_seeds("a", **keys, run={"agents": 30_000, "duration": 2})
    assert abs(mean - moment(1) / moment(0)) < SIGMAS * error < 0.03


@pytest.mark.long
@pytest.mark.parametrize(("background", "duration"), [(0.0, 1e-3), (12.0, 1e3)])
def test_the_chosen_steps_keep_the_promise(background, duration):
    """Pure kinds grow logistically, whatever the turnover that both have alike."""
    result = simulate(
        parameters={"background": background, "duration": duration},
        initial=[{"weight": 1, "x": [1, 0]}, {"weight": 19, "x": [0, 1]}],
        turnover={"colonisation": "(background + 4*a)/duration", "extinction": "2*b/duration"},
        run={"agents": 60_000, "replicates": 12, "duration": duration, "seed": 4},
        record__frames=4,
    )
    summary = result.summary.iloc[1:]
    share = 1 / (1 + 19 * np.exp(-6 * summary["time"] / duration))
    allowed = 0.01 * np.sqrt(share * (1 - share)) + SIGMAS * summary["a_se"]
    assert (abs(summary["a_mean"] - share) < allowed).all() and allowed.max() < 0.04
    assert not result.warnings


@pytest.mark.long
@pytest.mark.may_warn("no standard errors")
@pytest.mark.parametrize("size", [None, 5])
def test_each_founding_loses_a_share_of_the_diversity(size):
    """In three strategies. Two individuals differ less often by 1/k, and then by 1/N."""
    keys = {"population": {"size": size, "process": "wright-fisher"}} if size else {}
    row = simulate(
        game={"strategies": list("abc"), "fitness": [1, 1, 1]},
        initial__x=[0.2, 0.2, 0.6],
        turnover={"extinction": 2, "founders": 3},
        observables={"diversity": "1 - a^2 - b^2 - c^2", "whole": "abs(15*c - floor(15*c + 0.5))"},
        run={"agents": 40_000, "duration": 0.5, "seed": 1, "steps": 64},
        **keys,
    ).summary.iloc[-1]
    kept = (1 - 1 / 3) * (1 - 1 / (size or np.inf))
    # A mean that is copied along has at most 1 + 2 e t times the variance of an independent one.
    error = np.sqrt(3 / 40_000)
    assert abs(row["diversity_mean"] - 0.56 * np.exp(kept - 1)) < SIGMAS * error * row["diversity_sd"]
    assert abs(row["c_mean"] - 0.6) < SIGMAS * error * row["c_sd"]
    assert row["whole_mean"] < 1e-12


@pytest.mark.long
@pytest.mark.may_warn("no standard errors")
def test_mixing_and_founders_find_their_balance():
    """The variance v of a has v' = -2 m v + e (1/4 - v) / k."""
    row = simulate(
        mixing={"rate": 3, "cell": 10},
        turnover={"extinction": 4, "founders": 2},
        run={"agents": 50_000, "duration": 1, "seed": 2},
    ).summary.iloc[-1]
    assert row["a_sd"] ** 2 == pytest.approx(
        0.5 / 8 * (1 - np.exp(-8)), abs=SIGMAS * 0.1 * np.sqrt(3 / 50_000)
    )


@pytest.mark.may_warn("no standard errors")
@pytest.mark.parametrize(
    ("rate", "hazard"),
    [
        ("1.5", 1.5),
        ("1 + sin(40*t)", 1 + (1 - np.cos(40)) / 40),
        ("where(t > 0.3 and t < 0.3001, 2e4, 0)", 2.0),
        ("1e5*exp(-((t - 0.4123)/1e-5)^2)", np.sqrt(np.pi)),
        ("0.1 + 3e3*exp(-((t - 0.4123)/1e-5)^2)", 0.1 + 0.03 * np.sqrt(np.pi)),
    ],
)
def test_the_count_of_replacements_is_poisson(rate, hazard):
    result = simulate(turnover={"extinction": rate}, run__agents=30_000)
    row, error = result.summary.iloc[-1], np.sqrt(hazard / 30_000)
    assert abs(row["replacements_mean"] - hazard) < SIGMAS * error
    assert abs(row["replacements_sd"] ** 2 - hazard) < SIGMAS * error * np.sqrt(1 + 2 * hazard)
    assert not [text for text in result.warnings if text.startswith("run.steps")]


@pytest.mark.long
@pytest.mark.may_warn("no standard errors", "steps pass over")
@pytest.mark.parametrize("width", [2e-3, 1e-8])
def test_a_narrow_habitat_on_the_way_counts_or_is_warned_of(width):
    keys = {"motion__drift": 1, "turnover": {"extinction": f"0.2/{width}*(abs(y - 0.4123) < {width}/2)"}}
    result = simulate(**keys, run__agents=2000, run__steps=None if width > 1e-4 else 256)
    is_right = abs(result.summary["replacements_mean"].iloc[-1] - 0.2) < SIGMAS * np.sqrt(0.2 / 2000)
    is_warned = any(text.startswith("run.steps") for text in result.warnings)
    assert (is_right, is_warned) == ((True, False) if width > 1e-4 else (False, True))


@pytest.mark.long
@pytest.mark.may_warn("no standard errors")
@pytest.mark.parametrize(("periods", "base"), [(256, 0), pytest.param(1024, 5, marks=pytest.mark.long)])
def test_a_season_as_long_as_a_step_is_followed(periods, base):
    keys = {"parameters": {"base": base, "periods": periods}, "run__agents": 1000}
    result = simulate(turnover={"extinction": "base + 1 + cos(2*pi*periods*t)"}, **keys)
    assert abs(result.summary["replacements_mean"].iloc[-1] - base - 1) < SIGMAS * np.sqrt((base + 1) / 1000)


@pytest.mark.may_warn("no standard errors")
@pytest.mark.long
@pytest.mark.parametrize(("width", "duration"), [(0.05, 100), (0.1, 50)])
def test_a_band_of_frequencies_that_all_pass_at_once_counts(width, duration):
    row = simulate(
        parameters={"width": width},
        game__fitness=[5, 0],
        initial__x=[0.01, 0.99],
        turnover={"colonisation": "where(abs(a - 0.5) < width, 5, 0)"},
        run={"agents": 1000, "duration": duration, "seed": 1},
    ).summary.iloc[-1]
    hazard = 2 * np.log((0.5 + width) / (0.5 - width))
    assert abs(row["replacements_mean"] - hazard) < SIGMAS * np.sqrt(hazard / 1000)


def test_rates_that_are_raised_by_hand_beyond_the_steps_are_warned_of():
    model = metapop.MetapopModel(
        scenario(turnover={"colonisation": "100*a"}, initial__x=[0, 1], run__agents=50)
    )
    model.agents.set("x", [1, 0])
    model.step()
    assert any(text.startswith("run.steps") for text in model.warnings)


@pytest.mark.may_warn("no standard errors", "steps are too coarse", "the step was too coarse")
def test_steps_that_are_too_long_for_the_rates_are_warned_of():
    result = simulate(turnover={"colonisation": 100}, run__agents=500, run__steps=16)
    assert any(text.startswith("run.steps") and "turnover" in text for text in result.warnings)


@pytest.mark.parametrize(("axes", "spread"), [(1, 3), (2, 2), (3, 1e3)])
def test_copies_come_from_the_cell_and_nothing_else_is_copied(axes, spread):
    widths = [0.7, 1.5, 4000][:axes]
    keys = {
        "space": {"axes": list("uvw")[:axes], "range": [[-5, 5], [-5, 5], [-5, 5000]][:axes]},
        "initial": {"x": UNIFORM, "y": {"distribution": "normal", "mean": 1, "sd": spread}},
        "turnover": {"colonisation": "a", "extinction": 1, "cell": widths},
        "run": {"agents": 9000, "duration": 1, "seed": 3, "steps": 32},
    }
    model = metapop.MetapopModel(scenario(**keys, record={"frames": 1, "tracked": "all"}))
    before, y = model.x[:, 0].copy(), model.y
    model.run_model()
    cells, table = np.floor((y + 5) / widths), model.result().replacements
    np.testing.assert_array_equal(model.y, y)
    np.testing.assert_array_equal(cells[table["source"] - 1], cells[table["AgentID"] - 1])
    # The table tells the whole story.
    for target, source in table.sort_values("time")[["AgentID", "source"]].to_numpy() - 1:
        before[target] = before[source]
    np.testing.assert_allclose(model.x[:, 0], before, rtol=1e-12)
    assert model.summary["replacements_mean"] == pytest.approx(len(table) / 9000)


@pytest.mark.long
@pytest.mark.may_warn("no standard errors")
def test_those_that_move_compete_where_they_are():
    """The two kinds meet in one cell at t = 1, and the one colonises."""
    keys = from_rows([(1, 0, -1, -1)] * 1000 + [(0, 1, 2, 2)] * 9000, "abyz")
    mean, error = over_seeds(
        "a",
        **keys,
        space={"axes": ["y", "z"], "range": [[0, 2], [-5, 5]]},
        motion__drift=["where(z < 0, 1, -1)", 0],
        turnover={"colonisation": "2*a", "cell": [1, 100]},
        run={"duration": 2, "steps": 200},
    )
    assert abs(mean - 1 / (1 + 9 * np.exp(-2))) < SIGMAS * error < 0.06


BUSY = {
    "plain": {"turnover": {"colonisation": "0.5*dove", "extinction": 0.2}},
    "cells": {"turnover": {"colonisation": "0.5*dove", "cell": 0.05, "founders": 4}},
    "mixing": {"turnover": {"extinction": "0.3*hawk", "cell": 2}, "mixing": {"rate": 2, "cell": 0.3}},
}


@pytest.mark.long
@pytest.mark.may_warn("no standard errors", "steps are too coarse", "steps pass over", "fitness was negative")
@pytest.mark.parametrize(
    "kind", ["plain", *(pytest.param(k, marks=pytest.mark.long) for k in list(BUSY)[1:])]
)
def test_the_bits_depend_on_neither_threads_nor_pauses_nor_copies(kind):
    settings = BUSY[kind] | {"run.agents": 140_000, "run.duration": 8, "run.steps": 32, "record.frames": 8}
    model = metapop.MetapopModel("drift_mutation", overrides=settings, threads=1)
    while model.running:
        model.step()
        model = pickle.loads(pickle.dumps(model)) if model.frame == 3 else model
    whole = metapop.simulate("drift_mutation", overrides=settings, threads=3)
    assert len(whole.replacements) and len(whole.mutations)
    assert_same(whole, model.result())


@pytest.mark.long
def test_a_rate_of_zero_is_the_run_without_turnover(small_result):
    settings = {"run.agents": 3000, "record.frames": 32, "turnover.extinction": 0}
    result = metapop.simulate("drift_mutation", overrides=settings)
    pd.testing.assert_frame_equal(result.summary[small_result.summary.columns], small_result.summary)


@pytest.mark.long
def test_what_is_set_between_steps_holds_from_then_on():
    """All are put where nothing dies out, and later back."""
    keys = {"turnover": {"extinction": "2*a", "founders": 1}, "record__frames": 16, "run__steps": 16}
    model = metapop.MetapopModel(scenario(**keys, initial__x=[1, 0], run__agents=3000))
    while model.running:
        model.step()
        count = model.summary["replacements_mean"]
        if model.frame % 2 and model.running:
            model.agents.set("x", [0, 1])
            twin = copy.deepcopy(model) if model.frame == 1 else None
            model.step()
            # Half a step would replace 1/16. Those that were due already are of that order squared.
            assert model.x[:, 0].max() == 0 and model.summary["replacements_mean"] - count < 2 / 16**2
            if twin:
                twin.step()
                np.testing.assert_equal(twin.summary, model.summary)
            model.agents.set("x", [1, 0])
    assert abs(count - 1) < SIGMAS * np.sqrt(1 / 3000)


@pytest.mark.parametrize(
    ("key", "rate", "words"),
    [
        ("colonisation", "0.5 - t", r"is -.* at t = 0\.5,.*max\(0"),
        ("extinction", "sqrt(0.25 - t)", r"is not a number at t = 0\.25"),
        ("extinction", "1/(a - 0.5)", "is infinite at t = 0,"),
        ("colonisation", "1e9*a", "too many replacements"),
    ],
)
def test_a_rate_that_cannot_be_ends_the_run(key, rate, words):
    with pytest.raises(metapop.RunError, match=rf"turnover\.{key}: .*{words}"):
        simulate(turnover={key: rate}, run__agents=10, run__steps=256)


@pytest.mark.parametrize(
    ("key", "value"),
    [
        ("colonisation", -1),
        ("colonisation", "2a +"),
        ("extinction", [1, 2]),
        ("founders", 0),
        ("founders", 2.5),
        ("cell", 0),
        ("cell", [1, 2]),
    ],
)
def test_a_key_that_cannot_be_is_named(key, value):
    with pytest.raises(metapop.ScenarioError, match=rf"turnover\.{key}"):
        scenario(turnover={"colonisation": 1, key: value})


def test_a_run_too_large_for_memory_is_refused_before_it_starts():
    with pytest.raises(metapop.ScenarioError, match=r"run\.agents: the run needs"):
        simulate(turnover={"extinction": 1}, run__agents=10**11)
