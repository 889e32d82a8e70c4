"""Weak orders, measured against exact means."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.special import expit
from support import final, scenario

from metapop.dynamics.lowering import split_scenario
from metapop.dynamics.schemes import heun
from metapop.dynamics.system import State, System
from metapop.formulas import array_ops

orders = pytest.mark.parametrize(("scheme", "order"), [("heun", 2), ("euler", 1)])


def measured_order(name, exact, steps, **changes):
    """The slope of log error against log step. Each error must stand well clear of its sampling noise."""
    rows = [final(**changes, run__steps=count, record__frames=1) for count in steps]
    errors = np.array([abs(row[f"{name}_mean"] - exact) for row in rows])
    assert (errors > [10 * row[f"{name}_se"] for row in rows]).all()
    return -np.polyfit(np.log(steps), np.log(errors), 1)[0]


@pytest.mark.may_warn("steps are too coarse")
@orders
def test_selection_in_a_changing_environment(scheme, order):
    # y = exp(-t), and the log odds grow by its integral.
    changes = {"game__fitness": ["2*y", 0], "motion__drift": "-y", "initial__y": 1, "run__scheme": scheme}
    assert measured_order("a", expit(2 * (1 - np.exp(-1))), [32, 64, 128], **changes) == pytest.approx(
        order, abs=0.05
    )


@pytest.mark.may_warn("steps are too coarse")
@orders
def test_frequency_dependent_selection(scheme, order):
    # da/dt = a (1 - a) / a = 1 - a.
    changes = {"game__fitness": ["1/a", 0], "run__scheme": scheme}
    assert measured_order("a", 1 - 0.5 * np.exp(-1), [32, 64, 128], **changes) == pytest.approx(
        order, abs=0.05
    )


@pytest.mark.long
@pytest.mark.may_warn("steps are too coarse")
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


@pytest.mark.long
@pytest.mark.may_warn("steps are too coarse")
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


@pytest.mark.long
@pytest.mark.may_warn("steps are too coarse")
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


@pytest.mark.long
@pytest.mark.may_warn("steps are too coarse")
@orders
def test_noise_that_depends_on_the_position(scheme, order):
    # Geometric Brownian motion: the mean square grows at the rate 2 v + σ².
    changes = {
        "motion": {"drift": "y", "diffusion": "y/2"},
        "observables": {"square": "y^2"},
        "initial__y": 1,
    }
    found = measured_order(
        "square", np.exp(2.25), [4, 6, 8], run__agents=8_000_000, run__scheme=scheme, **changes
    )
    assert found == pytest.approx(order, abs=0.25)


def exact_step(program, constants, y, h):
    """Where one Heun step ends, and with what weights, by Gauss's rule over all of its noise."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(7)
    picks = np.indices([7] * program.noise_channels).reshape(program.noise_channels, -1)
    system, now = System(program, array_ops, constants), State([0.5, 0.5], list(np.float64(y)))
    step = heun(system, now, system.start_of_step(now, 0.0, h), 0.0, h, list(nodes[picks] * np.sqrt(h)))
    return step.end.y, np.prod(weights[picks] / weights.sum(), axis=0)


def test_one_step_is_right_to_third_order_for_noises_that_do_not_commute():
    # Nothing is sampled, so that each term of the scheme shows. A linear system has exact moments.
    drift, noises = (
        np.array([[-1, 0.5], [0.3, 0.2]]),
        np.array([[[0.3, 1], [0, 0.5]], [[0, -0.4], [0.8, 0.1]]]),
    )
    formulas = [[f"{b[row, 0]}*u + {b[row, 1]}*v" for b in noises] for row in range(2)]
    motion = {"drift": [f"{a}*u + {b}*v" for a, b in drift], "diffusion": formulas}
    split, start, one = (
        split_scenario(scenario(space__axes=["u", "v"], motion=motion)),
        np.array([1, 2]),
        np.eye(2),
    )
    rates = np.kron(drift, one) + np.kron(one, drift) + sum(np.kron(b, b) for b in noises)

    def errors(h):
        ends, weights = exact_step(*split, start, h)
        squares = np.array([weights @ (a * b) for a in ends for b in ends])
        return np.abs(squares - expm(rates * h) @ np.kron(start, start))

    assert np.log2(errors(0.02) / errors(0.01)) == pytest.approx(3, abs=0.1)


def test_one_step_is_right_to_third_order_where_sigma_curves():
    # sinh of a Brownian motion.
    split = split_scenario(scenario(motion={"drift": "y/2", "diffusion": "sqrt(1 + y^2)"}))

    def error(h):
        (ends,), weights = exact_step(*split, [0.7], h)
        return abs(weights @ ends**2 - (np.cosh(2 * np.arcsinh(0.7)) * np.exp(2 * h) - 1) / 2)

    assert np.log2(error(0.02) / error(0.01)) == pytest.approx(3, abs=0.1)
