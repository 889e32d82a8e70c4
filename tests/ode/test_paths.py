"""Adaptive steps, against closed forms and SciPy."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.special import expit, softmax
from support import assert_same, final, from_rows, game_of, scenario, simulate, started

import metapop
from metapop import MetapopModel, RunError
from metapop.dynamics.lowering import Slots
from metapop.ode import tableaux
from metapop.ode.flow import flow_of
from metapop.ode.paths import ONE_PATH, Paths
from metapop.ode.rows import EXPLICIT, IMPLICIT

CYCLE = [[0, -1, 1], [1, 0, -1], [-1, 1, 0]]
HETEROCLINIC = [[0, -2, 1], [1, 0, -2], [-2, 1, 0]]
CHAOS = [[0, -0.6, 0, 1], [1, 0, 0, -0.5], [-1.05, -0.2, 0, 1.75], [0.5, -0.1, 0.1, 0]]


def played(payoff, x, duration, **changes):
    keys = {"initial.x": x, "run.duration": duration}
    return metapop.load_scenario(game_of(payoff, **changes), keys)


def frequencies(result):
    return result.summary[[f"{name}_mean" for name in result.scenario.strategies]].to_numpy()


def by_scipy(payoff, x, times):
    def rates(t, logs):
        return np.dot(payoff, softmax(logs))

    found = solve_ivp(rates, times[[0, -1]], np.log(x), "DOP853", times, rtol=1e-13, atol=1e-12)
    return softmax(found.y, axis=0).T


def followed(spec, starts):
    slots, times = Slots(), np.array(spec.record.times)
    flow = flow_of(spec, slots)
    return Paths(flow, np.array(slots.values), times).follow(np.array(starts, float).T, times, ONE_PATH)


@pytest.mark.parametrize(
    ("method", "step", "order", "inner_order"), [(EXPLICIT, 0.04, 5, 4), (IMPLICIT, 0.01, 4, 3)]
)
def test_the_tableaux_have_their_orders(method, step, order, inner_order):
    """On du/dt = -u², whose solution from 1 is 1/(1 + t)."""
    weights = tableaux.WEIGHTS[method]

    def errors(h):
        stages = np.zeros(weights.shape[1])
        for k in range(tableaux.STAGES[method]):
            stages[k] = -h * (1 + weights[k] @ stages) ** 2 + weights[tableaux.COUPLING + k] @ stages
            stages[k] /= 1 / tableaux.GAMMA + 2 * h if method == IMPLICIT else 1
        end, middle = 1 + weights[[tableaux.END, tableaux.MIDDLE]] @ stages
        return np.abs([end - 1 / (1 + h), middle - 1 / (1 + h / 2), weights[tableaux.ERROR] @ stages])

    measured = np.log2(errors(step) / errors(step / 2)) - 1
    assert (measured > np.array([order, inner_order, inner_order]) - 0.25).all()


@pytest.mark.parametrize(
    ("payoff", "x", "duration"),
    [
        ([[1, 0.5], [1.5, 0]], [0.1, 0.9], 20),
        (CYCLE, [0.8, 0.1, 0.1], 200),
        (HETEROCLINIC, [0.5, 0.3, 0.2], 3000),
    ],
)
def test_every_recorded_time_is_right_and_the_stated_error_is_small(payoff, x, duration):
    result = metapop.simulate(played(payoff, x, duration))
    expected = by_scipy(payoff, x, result.summary["time"].to_numpy())
    np.testing.assert_allclose(frequencies(result), expected, atol=1e-6, rtol=0)
    assert 0 < max(result.info["step_error"]["quantities"]["a"]["mean"]["most"]) < 1e-5
    assert result.scenario.run.steps is None and not result.warnings


def test_frames_within_the_step_after_which_a_path_changes_its_method():
    result = metapop.simulate(played(CYCLE, [0.8, 0.1, 0.1], 200, record__frames=5000))
    expected = by_scipy(CYCLE, [0.8, 0.1, 0.1], result.summary["time"].to_numpy())
    np.testing.assert_allclose(frequencies(result), expected, atol=1e-6, rtol=0)


def test_a_frequency_returns_on_time_from_far_below_what_floats_hold():
    result = simulate(game__fitness=["where(t < 1, -1e5, 1e5)", 0], run__duration=2, record__frames=2)
    assert result.summary["a_mean"].tolist() == pytest.approx([0.5, 1e-300, 0.5], rel=1e-6, abs=0)


def test_the_best_of_two_rare_strategies_wins_whatever_the_length_of_a_step():
    spec = played([0, 1000, 1001], [1, 1e-200, 1e-200], 10)
    assert metapop.simulate(spec).summary["c_mean"].iloc[-1] == pytest.approx(expit(10), abs=1e-9)


def test_a_start_on_a_threshold_is_on_it_to_the_last_digit():
    assert final(game__fitness=["where(a >= 0.3, 0, -1)", 0], initial__x=[0.3, 0.7])["a_mean"] == 0.3


def test_a_start_on_an_unstable_rest_point_stays_though_the_payoffs_are_rounded():
    assert final(game__payoff=[[1, -0.98], [0.02, 0]], run__duration=1000)["a_mean"] == 0.5


def test_a_high_power_of_a_difference_is_not_taken_for_rounding():
    assert final(game__fitness=["1 + (1 - a)^60*(1 - b)^60", 0])["a_mean"] == pytest.approx(expit(1))


def test_a_start_just_off_it_leaves_on_time():
    """The integral of 1/(u (1/4 - u²)) gives the time from u = a - 1/2."""
    off = 2.0**-30
    time = 2 * math.log(0.25**2 / (0.25 - 0.25**2) / (off**2 / 0.25))
    found = final(game__fitness=["a - 0.5", 0], initial__x=[0.5 + off, 0.5 - off], run__duration=time)
    assert found["a_mean"] == pytest.approx(0.75, abs=2e-6)


@pytest.mark.long
def test_a_rare_strategy_that_rises_and_falls_between_the_stages_is_seen():
    """Alone, the log odds would peak at 10 for an instant. The position adds up the frequency."""
    keys = {"game__fitness": ["3200*(0.437 - t)", 0], "motion__drift": "a"}
    odds = 10 - 1600 * 0.437**2
    times = np.linspace(0, 1, 200_001)
    expected = expit(10 - 1600 * (times - 0.437) ** 2).sum() * times[1]
    assert final(initial__x=[math.exp(odds), 1], **keys)["y_mean"] == pytest.approx(expected, abs=1e-6)


def test_large_payoffs_over_a_long_time_take_few_steps():
    spec = played([[-1e3, 2e3], [0, 1e3]], [0.1, 0.9], 1e4)
    found = followed(spec, [[0.1, 0.9]])
    np.testing.assert_allclose(found.states[1:], 0.5, atol=1e-9)
    assert found.attempts[0] < 2000


@pytest.mark.parametrize("strength", [1e6, 1e9])
@pytest.mark.long
def test_a_stiff_game_follows_its_moving_rest_point(strength):
    spec = scenario(
        parameters={"k": strength}, game__fitness=["k*(0.5 + 0.3*sin(t) - a)", 0], run__duration=10
    )
    found, t = followed(spec, [[0.5, 0.5]]), np.array(spec.record.times)[1:]
    rest = 0.5 + 0.3 * np.sin(t)
    lag = 0.3 * np.cos(t) / (strength * rest * (1 - rest))
    np.testing.assert_allclose(found.states[1:, 0, 0], rest - lag, atol=1e-8, rtol=0)
    assert found.attempts[0] < 5000


@pytest.mark.parametrize(
    ("gap", "integral"),
    [
        ("1e6*exp(-((t - 30.04)/1e-6)^2)", math.sqrt(math.pi)),
        ("1e4*(30.04 < y < 30.0401)", 1),
        ("100/cosh((y - 30.04)/0.005)^2", 1),
        ("500*(tanh((y - 30)/1e-5) - tanh((y - 30.001)/1e-5))", 1),
        ("max(0, 1e3 - 1e6*abs(t - 7))", 1),
        ("floor(t/10)/100 + sign(sin(pi*t))", 4.5),
    ],
)
@pytest.mark.long
def test_no_pulse_or_switch_is_missed(gap, integral):
    found = final(game__fitness=[gap, 0], motion__drift=1, run__duration=100)
    assert found["a_mean"] == pytest.approx(expit(integral), abs=1e-7)


@pytest.mark.parametrize(
    ("boundary", "drift", "y", "integral"),
    [("reflect", "1", 1, 2.5), ("absorb", "where(t < 2, 1, -1)", 1, 2.5), ("periodic", "1.5", 0.5, 1 / 12)],
)
@pytest.mark.long
def test_walls_and_seams(boundary, drift, y, integral):
    space = {"range": [-1, 1], "boundary": boundary}
    found = final(game__fitness=["y", 0], motion__drift=drift, space=space, run__duration=3)
    assert (found["y_mean"], found["a_mean"]) == pytest.approx((y, expit(integral)), abs=1e-7)


@pytest.mark.long
def test_a_brief_touch_of_an_absorbing_wall_counts():
    space = {"range": [-9, 0.4999], "boundary": "absorb"}
    assert final(motion__drift="1 - t", space=space, run__duration=3)["y_mean"] == 0.4999


def test_a_tiny_position_keeps_its_digits_as_it_grows():
    assert final(motion__drift="y", initial__y=1e-20, run__duration=46)["y_mean"] == pytest.approx(
        1e-20 * math.exp(46), rel=1e-6
    )


@pytest.mark.parametrize(
    ("drift", "start", "duration"),
    [("-y*(1 - y)*sin(2*pi*t/200)", 0.5, 400), ("y*where(t < 400, -1, 1)", 1, 800)],
)
@pytest.mark.long
def test_a_resource_that_all_but_vanishes_recovers(drift, start, duration):
    space = {"range": [0, 2], "boundary": "reflect"}
    found = final(motion__drift=drift, initial__y=start, space=space, run__duration=duration)
    assert found["y_mean"] == pytest.approx(start, abs=1e-5)


@pytest.mark.long
def test_coordinates_that_rest_at_zero_are_not_held_to_less_than_rounding():
    keys = {"space__axes": ["u", "v"], "motion__drift": ["v", "tanh(1 - 3*a) - u - v"], "run__duration": 1000}
    found = followed(scenario(game__fitness=["1 - 3*a", 0], **keys), [[0.5, 0.5, 0, 0]])
    np.testing.assert_allclose(found.states[-1, :, 0], [1 / 3, 2 / 3, 0, 0], atol=1e-12)
    assert found.attempts[0] < 5000


@pytest.mark.long
def test_an_odd_power_of_a_negative_number():
    found = final(parameters={"p": 3}, game__fitness=["sin(t)^p", 0], run__duration=5)
    assert found["a_mean"] == pytest.approx(expit(2 / 3 - math.cos(5) + math.cos(5) ** 3 / 3), abs=1e-8)


@pytest.mark.parametrize("start", [0, 1e-3])
@pytest.mark.long
def test_a_tie_that_lasts_or_nearly_does(start):
    keys = {"space__axes": ["u", "v"], "motion__drift": ["t - u", "t - v"], "initial__y": [start, 0]}
    found = final(game__fitness=["(u > v)/10", 0], run__duration=10, **keys)
    assert found["a_mean"] == pytest.approx(expit(start > 0), abs=1e-8)


@pytest.mark.long
def test_many_crossings_are_no_slide():
    spec, y = (
        scenario(game__fitness=["sign(sin(y))", 0], motion__drift=1, run__duration=1000),
        np.arange(-5, 5, 0.5),
    )
    found = followed(spec, [[0.5, 0.5, place] for place in y])
    expected = expit(np.arccos(np.cos(y + 1000)) - np.arccos(np.cos(y)))
    np.testing.assert_allclose(found.states[-1, 0], expected, atol=1e-6)


@pytest.mark.long
def test_a_habitat_far_from_the_origin_is_crossed_though_rounding_holds_up_its_border():
    fitness, start = (
        ["1e5*(1000.5 < y < 1000.50001)", 0],
        {"distribution": "uniform", "low": 1000, "high": 1000.4},
    )
    row = final(game__fitness=fitness, motion__drift=1, initial__y=start, run__agents=100)
    assert row["a_mean"] == pytest.approx(expit(1), abs=1e-6) and row["a_sd"] < 1e-6


@pytest.mark.long
@pytest.mark.parametrize("weak", [1e-3, 1e-6])
def test_a_slide_whose_one_side_hardly_pushes(weak):
    row = final(game__fitness=["y > 0", 0], motion__drift=f"where(y > 0, -{weak}, 1)", initial__y=-0.5)
    assert row["a_mean"] == pytest.approx(expit(0.5 / (1 + weak)), abs=1e-5)


@pytest.mark.long
def test_a_strong_slide_over_a_long_time():
    found = final(game__fitness=["where(a < 0.6, 100, -100)", 0], run__duration=500)
    assert found["a_mean"] == pytest.approx(0.6, abs=1e-4)


@pytest.mark.long
def test_a_cycle_goes_on_beside_a_slide():
    y = {"distribution": "uniform", "low": -1, "high": 1}
    spec = played(CYCLE, [0.5, 0.3, 0.2], 100, motion__drift="-sign(y)", initial__y=y, run__agents=8)
    result = metapop.simulate(spec)
    expected = by_scipy(CYCLE, [0.5, 0.3, 0.2], result.summary["time"].to_numpy())
    np.testing.assert_allclose(frequencies(result), expected, atol=1e-4)


@pytest.mark.long
def test_a_formula_that_reads_a_frequency_below_the_floor_is_refused():
    with pytest.raises(RunError, match="a formula reads a frequency below 1e-300"):
        simulate(game__fitness=["where(t < 10, -200, -log(a))", 0], run__duration=20)


def test_a_path_depends_on_no_other_whichever_method_it_needs():
    """The position says whether it is smooth, stiff, or slides."""
    fitness = "where(y > 1, where(a < 0.3, 1, -2), (1 + 1e6*y)*(0.6 - a))"
    spec = scenario(game__fitness=[fitness, 0], run__duration=0.01, record__frames=4)
    starts = [[a, 1 - a, y] for a in np.linspace(0.1, 0.9, 40) for y in (0, 1)] + [[0.301, 0.699, 2]]
    together = followed(spec, starts)
    for k in (0, 33, 80):
        np.testing.assert_array_equal(
            followed(spec, starts[k : k + 1]).states[..., 0], together.states[..., k]
        )
    assert together.slides.nonzero()[0].tolist() == [80]


def test_random_starts_have_the_same_bits_on_any_threads_and_step_by_step():
    spec = played(CYCLE, {"distribution": "dirichlet", "alpha": 1}, 10, run__agents=5000, record__frames=8)
    result, model = metapop.simulate(spec, threads=2), MetapopModel(spec, threads=1)
    while model.running:
        model.step()
    assert_same(result, model.result())
    # The product of the frequencies is a constant of this game.
    products = result.trajectories.set_index(["AgentID", "Step"])[list("abc")].prod(axis=1).unstack()
    np.testing.assert_allclose(products.div(products[0], axis=0), 1, atol=5e-6)
    again = result.replay(7).trajectories
    pd.testing.assert_frame_equal(again, result.trajectories.query("AgentID == 7").reset_index(drop=True))


def test_an_agent_that_is_set_goes_on_from_there_and_the_others_as_before():
    model = MetapopModel(
        scenario(game__fitness=[1, 0], record__frames=2, **from_rows([[0.5, 0.5]] * 2, "ab"))
    )
    model.step()
    next(iter(model.agents)).x = [0.1, 0.9]
    model.step()
    np.testing.assert_allclose(model.x[:, 0], expit([math.log(1 / 9) + 0.5, 1]), atol=1e-9)


def test_the_scenario_as_run_gives_the_same_again(tmp_path):
    result = metapop.simulate("plain", out=tmp_path / "out", figures=False)
    assert_same(result, metapop.simulate(tmp_path / "out" / "scenario.toml"))


@pytest.mark.may_warn("too coarse")
def test_given_steps_are_equal_ones():
    assert final(game__fitness=[1, 0], run__steps=1, run__scheme="euler")["a_mean"] == 0.75


@pytest.mark.long
def test_chaos_is_refused_from_one_start_and_warned_of_from_many():
    with pytest.raises(RunError, match=r"run\.duration: .* the flow magnifies the least error, as in chaos"):
        metapop.simulate(played(CHAOS, [0.3, 0.2, 0.2, 0.3], 20_000))
    many = played(CHAOS, {"distribution": "dirichlet", "alpha": 50}, 20_000, run__agents=2)
    with pytest.warns(metapop.MetapopWarning, match="unless only the means over many starts matter"):
        metapop.simulate(many)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"motion__drift": "y^2", "initial__y": 2},
            r"motion\.drift: sends the position to infinity at t = 0\.5,",
        ),
        ({"game__fitness": ["sqrt(0.25 - y)", 0], "motion__drift": 1}, r"is not a number at t = 0\.25,"),
        ({"game__fitness": ["1/(t - 0.3)^2", 0]}, r"game\.fitness.* at t = 0\.3,"),
    ],
)
@pytest.mark.long
def test_a_path_that_cannot_go_on_says_where(changes, message):
    with pytest.raises(RunError, match=message):
        simulate(**changes)


@pytest.mark.long
def test_a_new_process_runs_random_starts_on_sobol_points(tmp_path):
    """No trial has then used the engine before the run does."""
    starts = "initial.x={distribution='dirichlet', alpha=1}"
    settings = ["--set", starts, "--set", "run.sampling=sobol", "--agents", 256, "--no-figures"]
    with started("dilemmas", *settings, "--out", tmp_path / "out") as process:
        assert process.wait() == 0, process.stderr.read()
    assert metapop.load_result(tmp_path / "out").info["scheme"] == "adaptive"
