"""No method passes over a row of a map over time. Each law here depends on the map's integral alone."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.special import expit, logit
from support import assert_mean, assert_same, everywhere, final, from_rows, scenario, simulate

import metapop
from metapop.plots.landscape import field_figure

pytestmark = pytest.mark.long

# Each has the integral 1, in a pulse far shorter than a step, between two recorded times.
WIDTH = 1e-5
PULSES = {
    "previous": pd.Series([0, 1 / WIDTH, 0], [0, 0.3137, 0.3137 + WIDTH]),
    "linear": pd.Series([0, 0, 1 / WIDTH, 0, 0], [0, 0.3137 - WIDTH, 0.3137, 0.3137 + WIDTH, 1]),
}
HELD = {"fields": {"dose": {"file": PULSES["previous"], "interpolation": "previous"}}}
SELECTED = {"game__fitness": ["dose", 0]}
MANY = {"run__agents": 4000}


@pytest.fixture(params=PULSES)
def pulse(request):
    return {"fields": {"dose": {"file": PULSES[request.param], "interpolation": request.param}}}


def test_adaptive_steps_follow_a_year_of_daily_doses():
    for seed, interpolation in enumerate(["previous", "previous", "linear"]):
        rng = np.random.default_rng(seed)
        doses = pd.Series(rng.normal(size=366), np.r_[0, np.sort(rng.uniform(0, 365, 364)), 365])
        fields = {"dose": {"file": doses, "interpolation": interpolation}}
        heights = doses.values[:-1] if interpolation == "previous" else doses.rolling(2).mean().values[1:]
        last = final(fields=fields, run__duration=365, observables={"odds": "log(a/b)"}, **SELECTED)
        assert last["odds_mean"] == pytest.approx(heights @ np.diff(doses.index), abs=1e-5)


def test_a_stiff_variable_takes_up_a_pulse():
    variables = {"drug": {"start": 0, "change": "dose - 1e5*drug"}}
    last = final(variables=variables, game__fitness=["1e5*drug", 0], **HELD)
    assert last["a_mean"] == pytest.approx(expit(1), abs=1e-5)


def test_equal_steps_follow_the_game_within_a_pulse(pulse):
    last = final(run__steps=256, game__fitness=["6*dose*(1 - 3*a)", 0], **pulse)
    exact = solve_ivp(lambda _, a: a * (1 - a) * (1 - 3 * a), (0, 6), [0.5], rtol=1e-10).y[0, -1]
    assert last["a_mean"] == pytest.approx(exact, abs=1e-5)


def test_jumps_and_switching_in_a_pulse():
    variables = {"wet": {"values": [0, 1], "switching": [[0, "dose"], [0, 0]], "start": 0}}
    mutation = {"rate": "dose", "fraction": 0.1}
    last = final(variables=variables, mutation=mutation, game__payoff=everywhere(1), **MANY, **HELD)
    assert_mean(last, "wet", 1 - np.exp(-1))
    assert_mean(last, "mutations", 2)


def test_finite_subpopulations_and_the_master_equation_meet_a_pulse():
    changes = {"game__payoff": everywhere(1), "population__size": 10, **MANY, **HELD}
    changes["mutation"] = {"rate": [[0, "dose"], [0, 0]], "fraction": 1}
    assert_mean(final(**changes), "a", 0.5 / np.e)
    assert metapop.solve(scenario(**changes)).summary["a_mean"].iloc[-1] == pytest.approx(
        0.5 / np.e, abs=3e-3
    )


@pytest.mark.may_warn("no standard errors")
@pytest.mark.parametrize("process", [{"mixing__rate": "dose"}, {"turnover__extinction": "dose"}])
def test_subpopulations_meet_in_a_pulse(process):
    """With either, the correlation of a with its start falls to 1/e."""
    sides = np.repeat([0.0, 1.0], 2000)
    starts = from_rows(np.transpose([sides, 1 - sides, sides]))
    last = final(observables={"kept": "(2*a - 1)*(2*y - 1)"}, **process, **starts, **HELD)
    assert last["kept_mean"] == pytest.approx(np.exp(-1), abs=0.06)


def test_a_network_needs_no_positions():
    start = pd.DataFrame({"patch": ["P", "Q"], "a": [0.2, 0.6], "b": [0.8, 0.4]})
    result = simulate(network={"edges": [["P", "Q"]]}, initial=start, run__agents=2, **SELECTED, **HELD)
    assert not result.scenario.axes
    assert result.summary["a_mean"].iloc[-1] == pytest.approx(expit(logit([0.2, 0.6]) + 1).mean(), abs=1e-3)


@pytest.mark.parametrize("equation", ["fokker-planck", "feynman-kac", "replicator-mutator"])
def test_the_solvers_meet_a_pulse(equation, pulse):
    solved = metapop.solve(scenario(record__frames=4, **SELECTED, **pulse), equation)
    assert solved.summary["a_mean"].iloc[-1] == pytest.approx(expit(1), abs=2e-3)


@pytest.mark.parametrize("steps", [{}, {"run__steps": 512}])
def test_a_path_climbs_a_slope_that_changes_in_time(steps):
    y, times = np.linspace(-5, 5, 11), [0, 0.4, 1]
    hill = xr.DataArray(np.outer([1, -2, 3], y), {"time": times, "y": y})
    last = final(fields={"hill": hill}, motion__drift="slope(hill, y)", game__fitness=["hill", 0], **steps)

    def slopes(t, state):
        return (slope := np.interp(t, times, [1, -2, 3])), slope * state[0]

    place, odds = solve_ivp(slopes, (0, 1), [0, 0], rtol=1e-10, atol=1e-12).y[:, -1]
    assert (last["y_mean"], last["a_mean"]) == pytest.approx((place, expit(odds)), abs=1e-5)


def test_a_folder_is_drawn_and_runs_again_to_the_same_bits(tmp_path):
    fields = HELD["fields"] | {"food": xr.DataArray([[0, 1], [2, 0]], {"time": [0, 1], "y": [-5, 5]})}
    changes = {"game__fitness": ["dose", "food"], "motion__diffusion": 0.5, "run__agents": 50}
    result = simulate(fields=fields, **changes)
    result.save(tmp_path / "out", figures=False)
    assert_same(metapop.simulate(tmp_path / "out" / "scenario.toml"), result)
    curve = field_figure(metapop.load_result(tmp_path / "out").scenario).axes[0].lines[0]
    assert np.trapezoid(curve.get_ydata(), curve.get_xdata()) == pytest.approx(1)
