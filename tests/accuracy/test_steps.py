"""Choosing steps, warning of coarse ones, and stopping on values that are not finite."""

import re

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit
from support import assert_sd, final, scenario, simulate

from metapop import MetapopModel, load_scenario
from metapop.accuracy.plan import make_plan

LARGE_PAYOFFS = {"game__payoff": [[-750, 500], [0, 250]], "initial__x": [0.9, 0.1], "run__duration": 10}


@pytest.mark.parametrize("scheme", ["heun", "euler"])
def test_payoffs_in_the_hundreds(scheme):
    result = simulate(**LARGE_PAYOFFS, run__scheme=scheme)
    assert result.summary["a_mean"].iloc[-1] == pytest.approx(0.25, abs=1e-6)
    assert not result.warnings


def test_a_drift_that_long_steps_would_blow_up():
    row = final(motion__drift="-y^3", initial__y=40, run__duration=10)
    assert row["y_mean"] == pytest.approx((1 / 1600 + 20) ** -0.5, abs=1e-3)


def test_a_fast_return_to_the_mean_keeps_its_spread():
    assert_sd(final(motion={"drift": "-100*y", "diffusion": 1}, run__agents=40_000), "y", np.sqrt(1 / 200))


def test_a_season_that_every_default_step_would_skip():
    row = final(game__fitness=["cos(2*pi*t) / 100", 0], run__duration=512)
    assert row["a_mean"] == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize(
    ("gap", "integral"),
    [
        ("3*(t > 0.3)", 2.1),
        ("1000*(0.5004 < t < 0.5014)", 1),
        ("sign(sin(100*t))", 32 * np.pi / 100 - 1),
        ("floor(3*t)", 1),
    ],
)
def test_steps_are_cut_where_a_formula_switches_in_time(gap, integral):
    result = simulate(game__fitness=[gap, 0])
    assert result.summary["a_mean"].iloc[-1] == pytest.approx(expit(integral), abs=1e-8)
    assert result.info["steps"] <= 1024


PULSES = [("100*exp(-((t - 30.04)/0.005)^2)", np.sqrt(np.pi) / 2), ("100*(30.04 < y < 30.05)", 1)]


@pytest.mark.parametrize(("gap", "integral"), PULSES)
def test_a_pulse_between_two_steps_is_resolved_or_reported(gap, integral):
    changes = {"game__fitness": [gap, 0], "motion__drift": 1, "run__duration": 100}
    assert final(**changes)["a_mean"] == pytest.approx(expit(integral), abs=2e-3)
    assert "game.fitness[a] has a pulse" in simulate(**changes, run__steps=256).warnings[0]


@pytest.mark.parametrize("alpha", [0.1, 0.01])
def test_two_candidates_in_a_step_are_as_rare_as_alpha_asks(alpha):
    changes = {"game__fitness": [2, 2], "mutation": {"rate": 5, "fraction": 0.1}, "run__alpha": alpha}
    steps = make_plan(scenario(**changes)).steps
    assert stats.poisson.sf(1, 20 / steps) < alpha / 100 < stats.poisson.sf(1, 20 / (steps - 256))


@pytest.mark.parametrize("name", ["random_motion", "drift", "mutation", "drift_mutation"])
def test_the_papers_experiments_need_only_its_256_steps(name):
    plan = make_plan(load_scenario(name))
    assert (plan.steps, plan.warnings) == (256, ())


@pytest.mark.parametrize(
    "changes",
    [
        {**LARGE_PAYOFFS, "run__steps": 10},
        {**LARGE_PAYOFFS, "run__steps": 256, "run__scheme": "euler"},
        {"motion": {"drift": "-30*y", "diffusion": 1}, "run__steps": 20},
        {"game__fitness": ["cos(2*pi*t)", 0], "run__duration": 8, "run__steps": 4},
    ],
)
def test_coarse_steps_are_reported(changes):
    assert any(re.match(r"run\.steps: .*too coarse", warning) for warning in simulate(**changes).warnings)


def test_a_subpopulation_that_the_trial_never_saw_is_still_watched():
    model = MetapopModel(scenario(game__payoff=[["-750*y", "500*y"], [0, "250*y"]]))
    next(iter(model.agents)).y = 9
    model.run_model()
    assert any("too coarse" in warning for warning in model.warnings)
