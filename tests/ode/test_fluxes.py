"""Mutation as fluxes. With constant fitness the equation is linear, and its answer is known to any depth."""

from decimal import Decimal, localcontext

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import scenario

from metapop.dynamics.lowering import Slots
from metapop.ode.paths import Accuracy, Paths
from metapop.solvers.mean_field.fluxes import mutating_flow

ACCURACY = Accuracy(1e-7, 2**-20)


def mutating(game, rates, duration, **changes):
    names = [f"s{k}" for k in range(len(game))]
    return scenario(
        game={"strategies": names, "payoff" if np.ndim(game) == 2 else "fitness": game},
        mutation={"rate": rates, "fraction": 1},
        initial__x=np.eye(len(game))[0],
        run__duration=duration,
        **{"record__frames": 8} | changes,
    )


def paths_of(spec):
    flow = mutating_flow(spec, slots := Slots())
    return Paths(flow, np.array(slots.values), np.array(spec.record.times))


def followed(spec, start=None):
    """Return the rows by time, and the number of attempts."""
    start = np.eye(len(spec.strategies))[0] if start is None else start
    found = paths_of(spec).follow(np.array(start)[:, None], np.array(spec.record.times), ACCURACY)
    assert np.isnan(found.failures).all()
    return found.states[..., 0], found.attempts[0]


def linear(fitness, rates, start, duration, frames=8):
    """Return exp(t A) x₀ in frequencies, by Taylor's series and squaring in 60 digits with no underflow."""
    exact = np.vectorize(lambda value: Decimal(float(value)), otypes=[object])
    with localcontext(prec=60, Emin=-(10**15), Emax=10**15):
        rates, eye = exact(rates), exact(np.eye(len(fitness)))
        matrix = (
            (rates.T + eye * (1 - rates.sum(axis=1))) * exact(fitness) * Decimal(duration) / frames / 2**50
        )
        step = term = eye
        for k in range(1, len(fitness) + 8):
            step = step + (term := term @ matrix / k)
        for _ in range(50):
            step = step @ step
        x = [exact(start)]
        for _ in range(frames):
            x.append(step @ x[-1])
        return np.array([row / row.sum() for row in x], float)


def chain(d, rate):
    return rate * np.eye(d, k=1)


def both_ways(rate):
    return chain(3, rate) + chain(3, rate).T


LINEAR = {
    "from nothing": ([1, 2, 3], both_ways(0.1), 4),
    "rates of 1e-20": ([1, 1, 101], both_ways(1e-20), 1.28),
    "rates of 1e-100": ([1, 1, 101], chain(3, 1e-100), 5.36),
    "stiff balance": ([1e6, 1, 10], both_ways(1e-3), 100),
    "stiff balance at 1e-20": ([1e6, 1, 10], both_ways(1e-20), 100),
    "stiff mutation": ([1, 2, 3], both_ways(1e7), 100),
    "a source that dies out": ([1, 2, 100], chain(3, 0.5), 100),
    "a valley": ([1, 0.5, 0.5, 0.5, 0.5, 0.5, 0.5, 2], chain(8, 1e-9), 160),
}


@pytest.mark.long
@pytest.mark.parametrize("case", LINEAR)
def test_each_frequency_keeps_its_digits_however_rare(case):
    fitness, rates, duration = LINEAR[case]
    rows, attempts = followed(mutating(fitness, rates, duration))
    expected = linear(fitness, rates, np.eye(len(fitness))[0], duration)
    np.testing.assert_allclose(rows[:, : len(fitness)], expected, rtol=1e-6, atol=2e-300)
    assert attempts < 100_000


@pytest.mark.long
def test_a_source_below_1e_minus_300_still_feeds():
    """The first two fall to exp(-2000) and return. Meanwhile the one turns into the other."""
    fitness, rates = [1, 1, "where(t < 1, 2001, -1999)"], np.zeros((3, 3)).tolist()
    rates[0][1] = "where(abs(t - 1) < 0.25, 2, 0)"
    rows, _ = followed(mutating(fitness, rates, 2), [0.5, 0, 0.5])
    np.testing.assert_allclose(rows[-1, :3], np.array([np.exp(-1), 1 - np.exp(-1), 1]) / 2, rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("size", [0.1, 1e-20])
@pytest.mark.parametrize(
    ("shape", "area"),
    [
        ("where(t > 0.7, 1, 0)", 0.3),
        ("max(t - 0.7, 0)", 0.045),
        ("where(abs(t - 0.61) < 1e-6, 1, 0)", 2e-6),
        ("exp(-((t - 0.61)/1e-4)^2)", 1e-4 * np.pi**0.5),
    ],
)
def test_mutation_that_comes_later_or_briefly_brings_in_a_chain(shape, area, size):
    """The number of steps along the chain is Poisson's."""
    rates = np.where(chain(4, 1), f"size * {shape}", "0").tolist()
    rows, attempts = followed(mutating([1] * 4, rates, 1, parameters={"size": size}))
    assert not rows[:5, 1:4].any() or "exp" in shape
    mean = size * area
    np.testing.assert_allclose(rows[-1, :3], np.exp(-mean) * np.array([1, mean, mean**2 / 2]), rtol=1e-6)
    assert rows[-1, -2] == pytest.approx(3 * mean, rel=1e-4)
    assert attempts < 100_000


@pytest.mark.long
def test_a_path_slides_along_a_switch_of_mutation():
    """It is thrown back far faster than it comes, so that a step seldom ends beyond the switch."""
    spec, shares = mutating([1, 2], [[0, 0], ["where(s1 > 0.4, 3, 0)", 0]], 8), np.linspace(0.1, 0.9, 100)
    times = np.array(spec.record.times)
    found = paths_of(spec).follow(np.array([1 - shares, shares]), times, Accuracy(1e-6, 2**-14))
    assert np.isnan(found.failures).all()
    # One stride times the jump in the rate.
    np.testing.assert_allclose(found.states[3:, 1], 0.4, atol=8 * 2**-14 * 1.2)


@pytest.mark.long
@pytest.mark.parametrize("d", [3, 12])
def test_a_game_with_clipped_rates_follows_scipy(d):
    rng = np.random.default_rng(d)
    payoff, rates = rng.normal(0, 2, (d, d)), rng.uniform(0, 0.05, (d, d)) * (1 - np.eye(d))
    spec = mutating(payoff, rates, 10, game__baseline=0.5, mutation__negative_fitness="clip")

    def change(t, values):
        fitness = payoff @ (x := values[:d])
        out = rates * np.maximum(fitness + 0.5, 0)[:, None]
        flow = x * (fitness - x @ fitness) + x @ out - x * out.sum(axis=1)
        return [*flow, out.sum(), (fitness.min() < -0.5) / 10]

    exact = solve_ivp(change, (0, 10), np.eye(d + 2)[0], t_eval=spec.record.times, rtol=1e-11, atol=1e-12).y.T
    rows, _ = followed(spec)
    np.testing.assert_allclose(rows[:, :d], exact[:, :d], atol=1e-7)
    np.testing.assert_allclose(rows[:, d:], exact[:, d:], atol=1e-4)


def test_the_clipped_time_is_found_where_mutation_is_too_faint_to_shorten_a_step():
    spec = mutating(["0.3 - t", "0.3 - t"], [[0, 0], [1e-9, 0]], 1, mutation__negative_fitness="clip")
    assert followed(spec)[0][-1, -1] == pytest.approx(0.7, abs=1e-4)


def test_new_numbers_compile_nothing():
    specs = mutating([[1, 1], [1, 1]], 0.1, 1), mutating([[1, 2], [3, 4]], 0.2, 5)
    assert len({mutating_flow(spec, Slots()) for spec in specs}) == 1


@pytest.mark.long
def test_paths_in_legs_are_those_of_one_call():
    spec = mutating([[30, 1, 30], [50, 10, 14], [29.2, 8.3, 29.2]], 1e-4, 4, record__frames=256)
    starts = np.random.default_rng(1).dirichlet([1, 1, 1], 2100).T
    paths, times, kept, loose = paths_of(spec), np.array(spec.record.times), {}, Accuracy(1e-2, 2**-14)
    legs = [paths.follow(starts, leg, loose, kept=kept).states for leg in np.array_split(times, 5)]
    np.testing.assert_array_equal(np.vstack(legs), paths.follow(starts, times, loose).states)
