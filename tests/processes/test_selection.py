import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import expit
from support import final, simulate


def replicator_solution(fitness, start, duration):
    def field(t, x):
        f = fitness(x, t)
        return x * (f - x @ f)

    return solve_ivp(field, (0, duration), start, method="DOP853", rtol=1e-11, atol=1e-14).y[:, -1]


def test_a_constant_gap_gives_the_logistic_curve_at_times_off_the_grid():
    summary = simulate(game__payoff=[[1, 1], [0, 0]], run__steps=10, record__times=[0.25]).summary
    assert summary["time"].tolist() == [0, 0.25, 1]
    np.testing.assert_allclose(summary["a_mean"], expit(summary["time"]), atol=1e-7)


def test_the_row_of_a_payoff_matrix_is_the_strategy_that_earns():
    payoff, start = np.random.default_rng(2).uniform(-1, 1, (7, 7)), np.arange(1, 8) / 28
    names = [f"s{k}" for k in range(7)]
    row = final(game={"strategies": names, "payoff": payoff}, initial__x=start, run__duration=5)
    expected = replicator_solution(lambda x, t: payoff @ x, start, 5)
    np.testing.assert_allclose([row[f"{name}_mean"] for name in names], expected, atol=1e-4)


@pytest.mark.long
def test_a_nonlinear_game_in_a_moving_and_seasonal_environment():
    row = final(game__fitness=["b^2*exp(-y) + sin(3*t)", "a^3"], motion__drift=0.5, run__duration=4)
    expected = replicator_solution(
        lambda x, t: np.array([x[1] ** 2 * np.exp(-t / 2) + np.sin(3 * t), x[0] ** 3]), [0.5, 0.5], 4
    )
    assert row["a_mean"] == pytest.approx(expected[0], abs=1e-4)


def test_zero_sum_rock_paper_scissors_keeps_its_product():
    summary = simulate(
        game={"strategies": ["a", "b", "c"], "payoff": [[0, -1, 1], [1, 0, -1], [-1, 1, 0]]},
        initial__x=[0.5, 0.3, 0.2],
        run__duration=50,
        observables={"product": "a*b*c"},
    ).summary
    np.testing.assert_allclose(summary["product_mean"], 0.03, atol=1e-5)


@pytest.mark.parametrize("scheme", ["heun", "euler"])
@pytest.mark.parametrize("steps", [3, None])
def test_an_absent_strategy_stays_absent_however_fit(scheme, steps):
    summary = simulate(
        game__payoff=[[0, 0], [5000, 5000]], initial__x=[1, 0], run__scheme=scheme, run__steps=steps
    ).summary
    assert (summary["a_mean"] == 1).all()
    assert (summary["b_mean"] == 0).all()


@pytest.mark.may_warn("steps are too coarse", "the step was too coarse", "fitness was negative")
@pytest.mark.parametrize("scheme", ["heun", "euler"])
def test_frequencies_stay_on_the_simplex_with_absurd_steps(scheme):
    paths = simulate(
        game={"strategies": ["a", "b", "c"], "payoff": [[0, -900, 700], [800, 0, -600], [-500, "400*y", 0]]},
        initial__x={"distribution": "dirichlet", "alpha": 0.3},
        motion__diffusion=1,
        mutation={"rate": 0.01, "fraction": 1, "negative_fitness": "clip"},
        run={"agents": 200, "duration": 1, "seed": 1, "steps": 8, "scheme": scheme},
    ).trajectories[["a", "b", "c"]]
    assert ((paths >= 0) & (paths <= 1)).all(axis=None)
    np.testing.assert_allclose(paths.sum(axis=1), 1, atol=1e-14)


@pytest.mark.parametrize("rare", [0, 1])
def test_a_strategy_comes_back_from_1e_minus_100(rare):
    fitness = np.roll(["where(t < 230, -1, 1)", "0"], rare)
    result = simulate(game__fitness=fitness, run__duration=460)
    frequency = result.summary.set_index("time")["ab"[rare] + "_mean"]
    assert frequency[230] == pytest.approx(expit(-230), rel=1e-4, abs=0)
    assert frequency[460] == pytest.approx(0.5, abs=1e-4)
    assert not result.warnings


@pytest.mark.long
def test_a_rare_strategy_keeps_its_relative_accuracy_when_its_growth_varies():
    row = final(game__fitness=["3*cos(t) - 1", 0], initial__x=[1e-100, 1], run__duration=100)
    assert row["a_mean"] == pytest.approx(1e-100 * np.exp(3 * np.sin(100) - 100), rel=0.01, abs=0)
