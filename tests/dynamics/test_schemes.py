"""Weak orders, measured against exact means."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import expit
from support import final

orders = pytest.mark.parametrize(("scheme", "order"), [("heun", 2), ("euler", 1)])


def measured_order(name, exact, steps, **changes):
    """The slope of log error against log step. Each error must stand well clear of its sampling noise."""
    rows = [final(**changes, run__steps=count, record__frames=1) for count in steps]
    errors = np.array([abs(row[f"{name}_mean"] - exact) for row in rows])
    assert (errors > [10 * row[f"{name}_se"] for row in rows]).all()
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


@orders
def test_selection_in_a_changing_environment(scheme, order):
    # y = exp(-t), and the log odds grow by its integral.
    changes = {"game__fitness": ["2*y", 0], "motion__drift": "-y", "initial__y": 1, "run__scheme": scheme}
    assert measured_order("a", expit(2 * (1 - np.exp(-1))), [32, 64, 128], **changes) == pytest.approx(
        order, abs=0.05
    )


@orders
def test_frequency_dependent_selection(scheme, order):
    # da/dt = a (1 - a) / a = 1 - a.
    changes = {"game__fitness": ["1/a", 0], "run__scheme": scheme}
    assert measured_order("a", 1 - 0.5 * np.exp(-1), [32, 64, 128], **changes) == pytest.approx(
        order, abs=0.05
    )


@orders
def test_drift_with_constant_noise(scheme, order):
    changes = {
        "motion": {"drift": "-y", "diffusion": 1},
        "observables": {"square": "y^2"},
        "run__scheme": scheme,
    }
    found = measured_order(
        "square", (1 - np.exp(-4)) / 2, [4, 6, 10], run__agents=4_000_000, run__duration=2, **changes
    )
    assert found == pytest.approx(order, abs=0.25)


@orders
def test_noise_and_jumps_that_steer_the_drift(scheme, order):
    # The means obey da/dt = -0.3 a and dy/dt = 2 a - y.
    exact = (expm(2 * np.array([[-0.3, 0], [2, -1]])) @ [1, -2])[1]
    changes = {
        "game__fitness": [1, 1],
        "initial": {"x": [1, 0], "y": -2},
        "motion": {"drift": "2*a - y", "diffusion": 0.2},
        "mutation": {"rate": [[0, 0.6], [0, 0]], "fraction": 0.5},
        "run": {"agents": 4_000_000, "duration": 2, "seed": 3, "scheme": scheme},
    }
    assert measured_order("y", exact, [4, 8, 16], **changes) == pytest.approx(order, abs=0.25)


@orders
def test_a_jump_rate_that_follows_the_state(scheme, order):
    # The rate is y = exp(t), so the mean count is its integral.
    changes = {
        "game__fitness": ["y", "y"],
        "initial__y": 1,
        "motion": {"drift": "y", "diffusion": 0.05},
        "mutation": {"rate": [[0, 0.02], [0, 0]], "fraction": 0.5},
        "run": {"agents": 4_000_000, "duration": 4, "seed": 4, "scheme": scheme},
    }
    steps = [16, 24, 32] if scheme == "heun" else [32, 64]
    assert measured_order("mutations", 0.02 * np.expm1(4), steps, **changes) == pytest.approx(order, abs=0.3)
