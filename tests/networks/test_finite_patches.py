"""Drift, migration and turnover on networks, against exact chains, theory and SLiM."""

import runpy
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag, expm
from support import assert_mean, scenario

import metapop

# By (from, to). Nothing leads to the first patch, and the last leads nowhere.
WEIGHTS = np.array([[0, 1, 0.3, 0], [0, 0, 2, 0.5], [0, 0.4, 0, 1], [0, 0, 0, 0]])
RIVER = {
    "edges": [["PQRS"[i], "PQRS"[j], WEIGHTS[i, j]] for i, j in zip(*np.nonzero(WEIGHTS), strict=True)],
    "directed": True,
}
SLIM = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "slim.py"))


def run(replicates, frames=1, **changes):
    return metapop.simulate(
        scenario(run__agents=None, run__replicates=replicates, record__frames=frames, **changes)
    )


def starts(*a):
    return {"file": pd.DataFrame({"patch": list("PQRS"), "a": a, "b": 1 - np.array(a)})}


def law_at(time, first, size, moves):
    """Return the counts and their chances. `moves` yields a patch, its new count and the rate."""
    states = list(product(range(size + 1), repeat=len(first)))
    generator = np.zeros((len(states),) * 2)
    for row, counts in enumerate(states):
        for patch, count, rate in moves(np.array(counts)):
            if rate:
                generator[row, states.index((*counts[:patch], count, *counts[patch + 1 :]))] += rate
                generator[row, row] -= rate
    return np.array(states) / size, expm(time * generator)[states.index(first)]


def assert_law(result, x, chances):
    last, patches = result.summary.iloc[-1], result.by_patch.isel(time=-1)
    assert (abs(patches["a_mean"] - chances @ x) <= 4 * patches["a_se"] + 1e-12).all()
    spread = np.sqrt(np.maximum(chances @ x**2 - (chances @ x) ** 2, 0) / result.scenario.run.replicates)
    assert np.allclose(patches["a_se"][spread > 1e-6], spread[spread > 1e-6], rtol=0.1)
    index = chances @ x.var(axis=1) / (chances @ (x.mean(axis=1) * (1 - x.mean(axis=1))))
    assert abs(last["F_ST"] - index) < 4 * last["F_ST_se"] + 1e-12 < 0.04


def test_moran_demes_follow_the_exact_chain():
    def moves(n):
        up = (3 - n) * (2 * n / (n + 3) + 0.6 * (n / 3) @ WEIGHTS)
        down = n * ((3 - n) / (n + 3) + 0.6 * (1 - n / 3) @ WEIGHTS)
        return [(k, n[k] + step, rates[k]) for k in range(4) for step, rates in ((1, up), (-1, down))]

    result = run(
        20_000,
        game={"strategies": ["a", "b"], "fitness": [2, 1]},
        population={"size": 3, "process": "moran"},
        network=RIVER,
        mixing={"rate": 0.6},
        initial=starts(1 / 3, 0, 1, 2 / 3),
        run__duration=2,
    )
    assert_law(result, *law_at(2, (1, 0, 3, 2), 3, moves))


def test_turnover_follows_the_exact_chain():
    def moves(x):
        for i, j in zip(*np.nonzero(WEIGHTS), strict=True):
            colonises, dies = (1 + 2 * x[i]) / WEIGHTS[i].sum(), 0.5 * (2 - x[j]) / WEIGHTS[:, j].sum()
            yield j, x[i], WEIGHTS[i, j] * (colonises + dies)

    rates = {"colonisation": "1 + 2*a", "extinction": "0.5*(2 - a)"}
    result = run(20_000, network=RIVER, turnover=rates, initial=starts(0, 1, 0, 1), run__duration=0.8)
    assert_law(result, *law_at(0.8, (0, 1, 0, 1), 1, moves))
    assert set(result.replacements["AgentID"]) <= {2, 3, 4}


def test_founders_are_a_sample_of_the_source():
    """Two founders of an even source are both of one kind half the time."""
    result = run(
        4000,
        network={"edges": [["P", "Q"]], "directed": True},
        turnover={"extinction": 1, "founders": 2},
        observables={"pure": "a*b == 0"},
    )
    last = result.by_patch.isel(time=-1)
    assert last["pure_mean"][0] == 0
    assert abs(last["pure_mean"][1] - (1 - np.exp(-1)) / 2) < 4 * last["pure_se"][1]
    assert_mean(result.summary.iloc[-1], "replacements", 0.5)


@pytest.mark.parametrize(("size", "generations"), [(10, 20), (2000, 300)])
def test_neutral_demes_have_the_moments_of_the_model(size, generations):
    """Small ones take their migrants one by one, and large ones in draws. Second moments are closed."""
    rates, first, identity = 0.02 * WEIGHTS.T, np.array([0.5, 0.1, 0.8, 0.3]), np.eye(4)
    flow = rates - np.diag(rates.sum(axis=1))
    generator = block_diag(flow, np.kron(flow, identity) + np.kron(identity, flow))
    for i, j in np.ndindex(4, 4):
        np.add.at(generator[4 + 5 * i], [i, j, 4 + 4 * i + j], np.array([1, 1, -2]) * rates[i, j] / size)
    moments = np.append(first, np.outer(first, first))
    for _ in range(generations):
        moments = expm(generator) @ moments
        moments[4::5] += (moments[:4] - moments[4::5]) / size
    result = run(
        3000,
        population={"size": size, "process": "wright-fisher", "intensity": 0},
        network=RIVER,
        mixing={"rate": 0.02},
        initial=starts(*first),
        observables={"square": "a^2"},
        run__duration=generations,
    )
    last = result.by_patch.isel(time=-1)
    assert (abs(last["a_mean"] - moments[:4]) < 4 * last["a_se"]).all()
    assert (abs(last["square_mean"] - moments[4::5]) < 4 * last["square_se"]).all()
    pair = moments[4:].mean()
    index = (moments[4::5].mean() - pair) / (moments[:4].mean() - pair)
    assert abs(result.summary["F_ST"].iloc[-1] - index) < 4 * result.summary["F_ST_se"].iloc[-1]


@pytest.mark.long
@pytest.mark.parametrize(
    ("shape", "r", "chance"), [("star", 1.1, 0.18186292), ("star", 2, 0.65311810), ("ring", 1.1, 0.14795036)]
)
def test_a_star_amplifies_selection_and_a_ring_does_not(shape, r, chance):
    result = run(
        10_000,
        network={"shape": shape, "size": 10},
        turnover={"colonisation": f"{r}*a + b"},
        initial={"x": [0, 1], "mutant": "a"},
        run__duration=600,
    )
    assert_mean(result.summary.iloc[-1], "a", chance)
    assert result.info["mutant"]["fixed"] == pytest.approx(result.summary["a_mean"].iloc[-1], abs=1e-3)


@pytest.mark.long
@pytest.mark.parametrize("shape", ["ring", "star", "complete"])
def test_maruyamas_invariance(shape):
    """Migration that goes both ways leaves the chance of fixation as in one population."""
    result = run(
        20_000,
        game={"strategies": ["a", "b"], "fitness": [1.2, 1]},
        population={"size": 20, "process": "moran"},
        network={"shape": shape, "size": 5},
        mixing={"rate": 0.004},
        initial={"x": [0, 1], "mutant": "a"},
        run__duration=1000,
    )
    assert_mean(result.summary.iloc[-1], "a", (1 - 1 / 1.2) / (1 - 1.2**-100), bias=0.002)


@pytest.mark.long
@pytest.mark.skipif(not SLIM["SLIM"], reason="needs SLiM on PATH, or named in METAPOP_SLIM")
def test_a_stepping_stone_model_agrees_with_slim():
    """SLiM's rates are the shares that a generation of ours exchanges. Our migrants add drift of their own,
    since each is a copy, and SLiM gets that from a smaller size."""
    demes, size, rate, generations, copies = 6, 104, 0.01, 60, 200
    ring = np.roll(np.eye(demes), 1, axis=0) + np.roll(np.eye(demes), -1, axis=0) - 2 * np.eye(demes)
    advantage, first = np.repeat([0.02, -0.02], demes // 2), np.tile([0.25, 0.5, 0.75], 2)
    assert size / (1 + 4 * rate) == 100
    theirs = SLIM["run_slim"](
        np.kron(np.eye(copies), expm(rate * ring)),
        np.tile(first, copies),
        np.tile(advantage, copies),
        100,
        generations,
        1,
    )[0].reshape(copies, demes)
    result = run(
        4000,
        game={"strategies": ["a", "b"], "fitness": ["where(y < 0, 1.02, 0.98)", 1]},
        population={"size": size, "process": "wright-fisher"},
        space={"boundary": "periodic"},
        network={"shape": "lattice", "size": demes},
        mixing={"rate": rate},
        initial={"file": pd.DataFrame({"patch": range(1, demes + 1), "a": first, "b": 1 - first})},
        run__duration=generations,
    )
    ours = result.by_patch["a_mean"][-1]
    assert (abs(ours - theirs.mean(axis=0)) < 4 * theirs.std(axis=0) / np.sqrt(copies)).all()
    between, total = theirs.var(axis=1), theirs.mean(axis=1) * (1 - theirs.mean(axis=1))
    index = between.sum() / total.sum()
    error = np.std(between - index * total) * np.sqrt(copies) / total.sum()
    assert abs(result.summary["F_ST"].iloc[-1] - index) < 4 * error < 0.15 * index


@pytest.mark.long
@pytest.mark.may_warn("may be too coarse")
def test_a_generous_duration_does_not_lengthen_the_steps_of_few_replicates():
    """The steps of 100 replicates serve 20,000. The chance is from the chain of 3 Moran demes of 4."""

    def moves(n):
        around = (np.roll(n, 1) + np.roll(n, -1)) / 4
        up, down = (4 - n) * (3 * n / (2 * n + 4) + around / 2), n * ((4 - n) / (2 * n + 4) + 1 - around / 2)
        return [(k, n[k] + step, rates[k]) for k in range(3) for step, rates in ((1, up), (-1, down))]

    few = run(
        100,
        game={"strategies": ["a", "b"], "fitness": [3, 1]},
        population={"size": 4, "process": "moran"},
        network={"shape": "ring", "size": 3},
        mixing={"rate": 0.5},
        initial={"x": [0, 1], "mutant": "a"},
        run__duration=1000,
    )
    x, chances = law_at(1000, (1, 0, 0), 4, moves)
    assert_mean(metapop.simulate(few.scenario, replicates=20_000).summary.iloc[-1], "a", chances @ x[:, 0])


def test_replacements_go_on_once_a_network_has_settled():
    result = run(
        400,
        network={"shape": "ring", "size": 3},
        turnover={"colonisation": "1 + a"},
        initial={"x": [1, 0]},
        run__duration=50,
    )
    assert_mean(result.summary.iloc[-1], "replacements", 100)


@pytest.mark.may_warn("no standard errors", "was set during")
def test_a_settled_network_that_is_set_by_hand_goes_on_by_generations():
    changes = {"population": {"size": 10**8, "process": "wright-fisher"}, "mixing": {"rate": 1e-9}}
    game, run = {"strategies": ["a", "b"], "fitness": [1.01, 1]}, {"duration": 200, "seed": 1}
    spec = scenario(
        game=game, network={"edges": [[1, 2]]}, initial={"x": [0, 1]}, run=run, record__frames=2, **changes
    )
    model = metapop.MetapopModel(spec)
    model.step()
    next(iter(model.agents)).x = [0.5, 0.5]
    model.step()
    assert model.x[0, 0] == pytest.approx(1 / (1 + 1.01**-100), abs=1.5e-3)


def test_f_st_has_an_error_where_all_patches_happen_to_be_pure():
    population = {"size": 4, "process": "wright-fisher", "intensity": 0}
    last = run(
        20,
        population=population,
        network={"shape": "ring", "size": 6},
        mixing={"rate": 1e-6},
        run__duration=100,
    ).summary.iloc[-1]
    assert last["F_ST"] == pytest.approx(1) and last["F_ST_se"] > 0.05


def test_too_few_draws_of_migrants_get_a_warning_or_a_refusal():
    changes = {"population": {"size": 10**4, "process": "wright-fisher", "intensity": 0}, "network": RIVER}
    with pytest.warns(metapop.MetapopWarning, match="too coarse for the drift that migration adds"):
        run(2, mixing={"rate": 1}, run__steps=4, **changes)
    with pytest.raises(metapop.RunError, match=r"lower mixing\.rate"):
        run(2, mixing={"rate": 1e5}, **changes)


def test_a_mutant_takes_a_random_individual_of_a_random_patch():
    game = {"strategies": ["a", "b", "c"], "fitness": [0, 0, 0]}
    start = {"x": [0.25, 0.75, 0], "mutant": "c"}
    result = run(4000, game=game, population={"size": 4}, network=RIVER, initial=start, run__duration=1e-9)
    first = result.by_patch.isel(time=0)
    assert np.allclose(result.replicates["c_mean"], 1 / 16)
    for name, mean in (("a", 0.25 - 0.25 / 16), ("b", 0.75 - 0.75 / 16), ("c", 1 / 16)):
        assert (abs(first[f"{name}_mean"] - mean) < 4 * first[f"{name}_se"]).all()


def test_a_mutant_needs_no_network():
    changes = {
        "game": {"strategies": ["a", "b"], "fitness": [2, 1]},
        "population": {"size": 5, "process": "moran"},
    }
    spec = scenario(
        initial={"x": [0, 1], "mutant": "a"},
        run={"agents": 3, "replicates": 4000, "duration": 60, "seed": 1},
        record__frames=1,
        **changes,
    )
    assert_mean(metapop.simulate(spec).summary.iloc[-1], "a", 0.5 / (1 - 2**-5) / 3)


def test_a_first_passage_counts_a_visit_that_is_soon_undone():
    """The hub takes a at the rate 1, and loses it again at once."""
    result = run(
        300,
        network={"edges": [["P", "Q", 1], ["R", "Q", 3000], ["R", "S", 1]], "directed": True},
        turnover={"extinction": "degree"},
        initial=starts(1, 0, 0, 0),
        run__duration=5,
    )
    times = result.first_passage("a == 1")["watched_for"].xs(2, level="AgentID")
    assert abs(times.mean() - (1 - np.exp(-5))) < 4 * times.sem()
