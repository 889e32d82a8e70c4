import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from support import assert_same, from_rows, scenario, simulate

import metapop
from metapop.results.sweep_table import by_point

UNIFORM = {"distribution": "dirichlet", "alpha": 1}


def ends(**changes):
    model = metapop.MetapopModel(scenario(**({"record__frames": 1} | changes)))
    start = model.x, model.y
    model.run_model()
    return *start, model.x


@pytest.mark.parametrize("rate", [0.7, 1e300])
@pytest.mark.parametrize(("axes", "spread"), [(1, 3), (1, 1e4), (2, 4), (3, 30)])
@pytest.mark.parametrize("d", [2, 3])
def test_each_cell_keeps_its_mean_and_evens_out_at_the_rate(rate, axes, spread, d):
    """Far beyond the window too."""
    widths = [0.7, 1.5, 9][:axes]
    before, y, after = ends(
        game={"strategies": list("abc")[:d], "fitness": [0] * d},
        space__axes=list("uvw")[:axes],
        initial={"x": UNIFORM, "y": {"distribution": "normal", "mean": 1, "sd": spread}},
        mixing={"rate": rate, "cell": widths},
        run__agents=20_000,
    )
    means = pd.DataFrame(before).groupby(list(np.floor((y + 5) / widths).T)).transform("mean").to_numpy()
    np.testing.assert_allclose(after, means + (before - means) * np.exp(-rate), atol=1e-12)


def test_with_selection_it_is_second_order():
    def rates(t, x):
        return x * (1 - x) * (2 - 3 * x) + 1.5 * (x.mean() - x)

    exact = solve_ivp(rates, (0, 1), [0, 0.3, 1], rtol=1e-12, atol=1e-14).y[:, -1]
    settings = from_rows([(x, 1 - x, 0) for x in (0, 0.3, 1)])
    settings |= {"game__payoff": [[-1, 2], [0, 0]], "mixing": {"rate": 1.5, "cell": 1}}
    errors = [np.abs(ends(**settings, run__steps=steps)[2][:, 0] - exact).max() for steps in (32, 64)]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)
    assert np.abs(ends(**settings)[2][:, 0] - exact).max() < 1e-5


def test_tiny_frequencies_keep_their_accuracy_and_absent_ones_stay_absent():
    rows = [(4e-100, 1, 0.1), (0, 1, 0.2), (0, 1, 3.1), (0, 1, 3.2)]
    after = ends(**from_rows(rows), mixing={"rate": 1e3, "cell": 1})[2]
    np.testing.assert_allclose(after[:, 0], [2e-100, 2e-100, 0, 0], rtol=1e-12)


def test_edges_of_cells_and_the_upper_wall():
    rows = [(1, 0, 0.2), (0, 1, 0.3), (0.5, 0.5, 0.35), (1, 0, 0.95), (0, 1, 1.0)]
    space = {"range": [0, 1], "boundary": "reflect"}
    after = ends(**from_rows(rows), space=space, mixing={"rate": 1e3, "cell": 0.1})[2]
    np.testing.assert_allclose(after[:, 0], [1, 0.25, 0.25, 0.5, 0.5])


@pytest.mark.long
@pytest.mark.may_warn("no standard errors", "steps are too coarse", "steps pass over")
def test_the_bits_depend_neither_on_threads_nor_on_how_it_is_stepped():
    settings = {
        "mixing": {"rate": 2, "cell": 0.05},
        "run.agents": 70_000,
        "run.steps": 64,
        "record.frames": 16,
    }
    model = metapop.MetapopModel("drift_mutation", overrides=settings, threads=1)
    while model.running:
        model.step()
    assert_same(metapop.simulate("drift_mutation", overrides=settings, threads=3), model.result())


def test_many_cells_are_shared_among_threads_with_the_same_bits():
    spec = scenario(
        initial={"x": UNIFORM, "y": {"distribution": "normal", "mean": 0, "sd": 5}},
        game__fitness=[0, 0],
        mixing={"rate": 0.7, "cell": 2**-12},
        run={"duration": 1, "agents": 150_000, "steps": 2, "seed": 1},
        record__frames=1,
    )
    one, several = (metapop.MetapopModel(spec, threads=threads) for threads in (1, 5))
    before, cells = one.x, np.floor((one.y[:, 0] + 5) * 2**12)
    one.run_model()
    several.run_model()
    means = pd.DataFrame(before).groupby(cells).transform("mean").to_numpy()
    np.testing.assert_allclose(several.x, means + (before - means) * np.exp(-0.7), atol=1e-12)
    np.testing.assert_array_equal(several.x, one.x)


def test_a_rate_of_zero_is_the_run_without_mixing(small_result):
    assert_same(
        metapop.simulate(
            "drift_mutation",
            overrides={"run.agents": 3000, "record.frames": 32, "mixing": {"rate": 0, "cell": 1}},
        ),
        small_result,
    )


def test_a_subpopulation_that_is_moved_by_hand_mixes_where_it_lands():
    # With each in a cell of its own, it would be refused.
    settings = from_rows([(1, 0, 0), (0, 1, 3), (0, 1, 3)])
    model = metapop.MetapopModel(scenario(**settings, mixing={"rate": 2, "cell": 1}, record__frames=2))
    model.step()
    model.tracked_agents[1].y = 0.5
    model.step()
    assert model.x[0, 0] == pytest.approx(0.5 + 0.5 / np.e)


def front_speed(agents, cell, rate):
    """Over the second half of the run, from the length that the fitter strategy has taken."""
    summary = simulate(
        game__fitness=[1, 0],
        space={"range": [0, 60], "boundary": "reflect"},
        motion__diffusion=1,
        mixing={"rate": rate, "cell": cell},
        initial={"x": ["y < 2", "y >= 2"], "y": {"distribution": "uniform", "low": 0, "high": 60}},
        run={"duration": 32, "agents": agents, "seed": 5},
        record__frames=2,
    ).summary
    return 60 * (summary["a_mean"][2] - summary["a_mean"][1]) / 16


@pytest.mark.may_warn("no standard errors")
@pytest.mark.long
def test_a_front_approaches_fishers_speed():
    """σ√(2s) is √2. From t = 16 to 32, Bramson's logarithmic delay takes 3 ln 2 / (2 √2 × 16) off it."""
    fisher = np.sqrt(2) - 3 * np.log(2) / (2 * np.sqrt(2) * 16)
    errors = [
        abs(front_speed(*setting) / fisher - 1)
        for setting in ((2000, 0.8, 16), (20_000, 0.2, 16), (100_000, 0.02, 16))
    ]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 0.04


@pytest.mark.may_warn("no standard errors")
def test_errors_come_from_replicates():
    """Everyone ends at the mean of 50 uniform starts, whose spread the run itself cannot see."""
    spec = scenario(initial__x=UNIFORM, mixing={"rate": 50, "cell": 1}, run__agents=50, run__steps=4)
    result = metapop.simulate(spec)
    assert result.summary["a_se"].isna().all()
    assert "no standard errors" in result.warnings[0]
    pooled = by_point(metapop.sweep(spec, replicates=60), "a")
    assert pooled["se"][0] == pytest.approx(np.sqrt(1 / 12 / 50 / 60), rel=4 / np.sqrt(118))


@pytest.mark.may_warn("no standard errors")
def test_what_needs_independence_says_so():
    spec = scenario(initial__x=UNIFORM, mixing={"rate": 1, "cell": 1}, run__agents=5)
    refusals = [
        lambda: metapop.simulate(spec).replay(1),
        lambda: metapop.converge(spec),
        lambda: metapop.load_scenario(spec, {"run.tolerance": 0.1}),
        lambda: metapop.solve(spec, "feynman-kac"),
    ]
    for refusal in refusals:
        with pytest.raises(metapop.MetapopError, match="mixing"):
            refusal()


@pytest.mark.may_warn("no standard errors", "steps are too coarse")
def test_mixing_that_outruns_the_steps_is_warned_of():
    result = simulate(
        motion__diffusion=0.3,
        mixing={"rate": 100, "cell": 1},
        initial={"x": ["y < 0", "y >= 0"], "y": {"distribution": "uniform", "low": -2, "high": 2}},
        run={"agents": 1000, "duration": 1, "steps": 10},
    )
    assert any(
        text.startswith("run.steps: 10 steps are too coarse: the spread of") for text in result.warnings
    )


@pytest.mark.may_warn("no standard errors")
@pytest.mark.parametrize(("rate", "duration"), [(1, 300), (1e4, 5)])
def test_selection_and_mixing_find_their_balance(rate, duration):
    # In two habitats that mirror each other, x (1 - x) = m (x - 1/2).
    result = simulate(
        **from_rows([(0.5, 0.5, -1), (0.5, 0.5, 1)]),
        game__fitness=["-y", 0],
        mixing={"rate": rate, "cell": 10},
        run__duration=duration,
    )
    apart = (np.sqrt(rate**2 + 1) - rate) / 2
    assert result.summary["a_sd"].iloc[-1] == pytest.approx(apart * np.sqrt(2), rel=0.005)
    assert result.info["steps"] < 4096


@pytest.mark.long
def test_a_front_follows_the_equations_of_its_moments():
    gain, rate, sigma, duration, points, highest = 3, 10, 0.5, 3, 400, 40
    gap, k = 10 / points, np.arange(1, highest + 1)[:, None]

    def change(_, flat):
        """Of the mean of each power of a at each point, for infinitely many subpopulations."""
        powers = flat.reshape(highest, points)
        in_cell = np.repeat(powers[0].reshape(20, -1).mean(axis=1), points // 20)
        lower, higher = np.vstack([np.ones(points), powers[:-1]]), np.vstack([powers[1:], powers[-1]])
        spreading = sigma**2 / 2 * np.diff(np.pad(powers, ((0, 0), (1, 1)), "edge"), 2) / gap**2
        return (spreading + k * gain * (powers - higher) + k * rate * (in_cell * lower - powers)).ravel()

    start = np.tile(np.arange(points) < points / 5, highest) * 1.0
    end = solve_ivp(change, (0, duration), start, t_eval=[duration], rtol=1e-6, atol=1e-10).y
    mean, square = end.reshape(highest, points)[:2].mean(axis=1)
    sd = np.sqrt(square - mean**2)
    spec = scenario(
        game__fitness=[gain, 0],
        space__boundary="reflect",
        motion__diffusion=sigma,
        mixing={"rate": rate, "cell": 0.5},
        initial={"x": ["y < -3", "y >= -3"], "y": {"distribution": "uniform", "low": -5, "high": 5}},
        run={"agents": 100_000, "duration": duration, "seed": 1},
    )
    table = metapop.sweep(spec, replicates=6)
    for name, expected in (("a_mean", mean), ("a_sd", sd)):
        assert abs(table[name].mean() - expected) < 0.01 * sd + 4 * table[name].sem()
