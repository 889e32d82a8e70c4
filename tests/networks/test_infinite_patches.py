"""Selection and migration with no chance, against SciPy and the theory of waves and clines."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import minimize_scalar
from support import scenario

import metapop
from metapop.engine.interaction.uniformisation import by_squaring, poisson_terms


def run(**changes):
    return metapop.simulate(scenario(run__agents=None, **changes))


def line(length, size, **changes):
    return run(space={"range": [-length, length]}, network={"shape": "lattice", "size": size}, **changes)


def river(patches=7):
    """It has a source, a sink, a lone patch and a loop. The weights are by (from, to)."""
    rng = np.random.default_rng(3)
    weights = rng.random((patches, patches)) * (rng.random((patches, patches)) < 0.6)
    weights[:, 0] = weights[1] = weights[2] = weights[:, 2] = 0
    weights[3, 3] = 0.4
    names = [f"p{k}" for k in range(patches)]
    table = pd.DataFrame({"patch": names, "food": rng.normal(size=patches), "a": rng.random(patches)})
    edges = [[names[i], names[j], weights[i, j]] for i, j in zip(*np.nonzero(weights), strict=True)]
    changes = {"network": {"edges": edges, "patches": table, "directed": True}}
    return weights, table, changes | {"initial": {"file": table.assign(b=1 - table["a"])}}


@pytest.mark.parametrize(
    ("text", "rate"),
    [
        (0, lambda t, food, degree: 0),
        (0.7, lambda t, food, degree: 0.7),
        (1e6, lambda t, food, degree: 1e6),
        ("exp(food) / (1 + degree)", lambda t, food, degree: np.exp(food) / (1 + degree)),
        ("(1 + sin(3*t)) * food^2", lambda t, food, degree: (1 + np.sin(3 * t)) * food**2),
        ("2 / degree", lambda t, food, degree: 2 / np.maximum(degree, 1e-9)),
        ("5 * (t > 1.234)", lambda t, food, degree: 5 * (t > 1.234)),
    ],
)
def test_each_patch_follows_its_equation(text, rate):
    weights, table, changes = river()
    food, degree = table["food"].to_numpy(), weights.sum(axis=0)
    result = run(
        game={"strategies": ["a", "b"], "fitness": ["food - a", 0]},
        mixing={"rate": text},
        run__duration=4,
        **changes,
    )

    def change(t, x):
        return x * (1 - x) * (food - x) + rate(t, food, degree) * (x @ weights - degree * x)

    times = result.summary["time"]
    truth = solve_ivp(change, (0, 4), table["a"], "Radau", times, rtol=1e-8, atol=1e-10).y.T
    assert np.abs(result.by_patch["a_mean"] - truth).max() < 5e-4
    assert np.allclose(
        result.summary["F_ST"], truth.var(axis=1) / truth.mean(axis=1) / (1 - truth.mean(axis=1)), atol=2e-3
    )
    assert not result.summary.filter(like="_se").any(axis=None)
    assert not result.patches["a_se"].any()


@pytest.mark.parametrize("sizes", [[50], [5, 40], [3, 2, 30]])
@pytest.mark.parametrize("rate", [0.3, 40])
def test_a_lattice_has_the_modes_of_its_boundaries(sizes, rate):
    """Cosines decay on their own, across the seam of a periodic axis and between walls."""
    axes = list("uvw")[: len(sizes)]
    result = run(
        space={"axes": axes, "range": [0, 1], "boundary": ["reflect"] * (len(sizes) - 1) + ["periodic"]},
        network={"shape": "lattice", "size": sizes},
        mixing={"rate": rate},
        initial={
            "x": {"a": "0.5 + 0.4*" + "".join(f"cos(pi*{a})*" for a in axes[:-1]) + f"sin(2*pi*{axes[-1]})"}
        },
        run__duration=0.1,
    )
    angles = np.pi / np.array(sizes) * ([1] * (len(sizes) - 1) + [2])
    a = result.by_patch["a_mean"].to_numpy() - 0.5
    assert np.abs(a[-1] - a[0] * np.exp(-0.1 * rate * (2 - 2 * np.cos(angles)).sum())).max() < 2e-5


def test_the_error_has_order_two():
    _, _, changes = river()
    game = {"strategies": ["a", "b"], "fitness": ["food - a", 0]}
    ends = [
        run(game=game, mixing={"rate": 1}, record__frames=1, run__steps=steps, **changes).by_patch["a_mean"][
            -1
        ]
        for steps in (32, 64, 4096)
    ]
    assert abs(ends[0] - ends[2]).max() / abs(ends[1] - ends[2]).max() == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize("mean", [1e-9, 0.01, 0.9, 7, 3000])
def test_the_series_are_the_exponential_and_its_average(mean):
    turn = np.random.default_rng(1).dirichlet([0.3] * 4, 4).T
    generator, identity = mean * (turn - np.eye(4)), np.eye(4)
    both = expm(np.block([[generator, identity], [0 * identity, 0 * identity]]))
    for is_averaged, truth in ((False, both[:4, :4]), (True, both[:4, 4:])):
        terms = poisson_terms(mean, is_averaged)
        assert terms.min() >= 0
        series = sum(term * np.linalg.matrix_power(turn, k) for k, term in enumerate(terms))
        assert np.abs(series - truth).max() < 1e-4 * min(mean, 1) + 1e-15
        assert np.abs(by_squaring(turn, mean, is_averaged) - truth).max() < 1e-10


def speed_of(result, length):
    early, late = 2 * length * result.summary["a_mean"].iloc[-2:]
    return (late - early) / np.diff(result.summary["time"])[-1]


@pytest.mark.parametrize(
    ("duration", "length"), [(100, 100), pytest.param(1000, 800, marks=pytest.mark.long)]
)
def test_fishers_wave(duration, length):
    """Its speed is the least that an exponential tail can have, with Bramson's correction. The longer run
    has a tail that is below any float."""
    result = line(
        length,
        4 * length,
        game={"strategies": ["a", "b"], "fitness": [1, 0]},
        mixing={"rate": 2},
        initial={"x": {"a": f"y < {10 - length}"}},
        run__duration=duration,
        record__frames=2,
    )
    tail = minimize_scalar(lambda k: (1 + 4 * (np.cosh(k / 2) - 1)) / k, bounds=(0.1, 5))
    assert tail.fun == pytest.approx(2 * np.sqrt(0.5), rel=0.03)
    assert speed_of(result, length) == pytest.approx(
        tail.fun - 1.5 * np.log(2) / tail.x / (duration / 2), rel=3e-3
    )


@pytest.mark.parametrize("threshold", [0.3, 0.6])
def test_bartons_wave(threshold):
    game = {"strategies": ["a", "b"], "fitness": [f"a - {threshold}", 0]}
    result = line(
        40,
        400,
        game=game,
        mixing={"rate": 25},
        initial={"x": {"a": "y < 0"}},
        run__duration=60,
        record__frames=2,
    )
    assert speed_of(result, 40) == pytest.approx(np.sqrt(2) * (0.5 - threshold), rel=2e-3)


def test_the_width_of_a_cline_at_a_step():
    """It is the inverse of the steepest slope, √(6 D / s)."""
    game = {"strategies": ["a", "b"], "fitness": ["where(y > 0, 0.5, -0.5)", 0]}
    last = line(20, 400, game=game, mixing={"rate": 100}, run__duration=60).by_patch["a_mean"][-1]
    assert 0.1 / np.diff(last).max() == pytest.approx(np.sqrt(6 * 1 / 0.5), rel=2e-3)


def test_a_pure_patch_stays_pure_and_a_rare_strategy_keeps_its_digits():
    edges = {"edges": [["P", "Q"], ["R", "S"]]}
    starts = pd.DataFrame({"patch": list("PQRS"), "a": [1, 1, 1e-200, 0], "b": [0, 0, 1, 1]})
    last = run(network=edges, mixing={"rate": 0.3}, initial={"file": starts}).by_patch["a_mean"][-1]
    assert last[:2].to_numpy().tolist() == [1, 1]
    assert 1e200 * last.sel(patch="S").item() == pytest.approx(-np.expm1(-0.6) / 2, rel=1e-5)


def test_a_rate_in_time_needs_no_network():
    starts = pd.DataFrame({"a": [0.1, 0.9], "b": [0.9, 0.1]})
    with pytest.warns(metapop.MetapopWarning, match="no standard errors"):
        spreads = run(mixing={"rate": "2*t"}, initial={"file": starts}).summary["a_sd"]
    assert spreads.iloc[-1] / spreads.iloc[0] == pytest.approx(np.exp(-1))
    with pytest.raises(metapop.ScenarioError, match=r"mixing\.rate: reads t"):
        metapop.solve(scenario(mixing={"rate": "2*t"}))


def test_a_strategy_that_is_only_rare_comes_back():
    """Turnover makes the run random, and the other frequency rounds to 1 meanwhile."""
    result = run(
        game={"strategies": ["a", "b"], "fitness": ["where(t < 50, -1, 1)", 0]},
        network={"shape": "ring", "size": 6},
        turnover={"extinction": 0.1},
        run={"duration": 100, "replicates": 2, "seed": 1},
        record__frames=2,
    )
    assert result.summary["a_mean"].tolist() == pytest.approx([0.5, np.exp(-50), 0.5], rel=1e-4, abs=0)
