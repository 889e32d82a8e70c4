"""`drift_mutation` as a good user would write it by hand: Euler steps, float64, the density at each step.

Each peer takes at most one jump a step, at its end, and keeps no moments, observables or trajectories.
All three return the densities, as shares per (step, hawk bin, y bin), and the final x and y.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numba
import numpy as np

jax.config.update("jax_enable_x64", True)

G, SIGMA, RATE, FRACTION, DURATION = 1.0, 0.1, 0.2, 0.1, 30.0
BINS, LOW, HIGH = 50, -5.0, 5.0
CELLS = BINS * BINS
# Σ λ f is at most this, so one uniform number both finds a candidate and decides it.
RATE_BOUND = 1.5 * RATE * G


def numpy_arrays(agents, steps, seed):
    rng = np.random.Generator(np.random.SFC64(seed))
    h = DURATION / steps
    x, y = np.full(agents, 2 / 3), np.zeros(agents)
    counts = np.zeros((steps, CELLS + 1), np.int64)
    # In blocks that fit the cache, which is faster than whole arrays.
    for first in range(0, agents, 16384):
        xs, ys = x[first : first + 16384], y[first : first + 16384]
        for step in range(steps):
            cost = 1.5 * G + 3 * G / math.pi * np.arctan(ys)
            ys += (h - 1.5 * h * xs) + SIGMA * math.sqrt(h) * rng.standard_normal(len(xs))
            xs += 0.5 * h * xs * (1 - xs) * (G - cost * xs)
            due = rng.choice(len(xs), rng.binomial(len(xs), RATE_BOUND * h), replace=False, shuffle=False)
            old, dart = xs[due], rng.random(len(due)) * (RATE_BOUND / RATE)
            hawk, dove = np.maximum((G - cost[due]) / 2 * old + G * (1 - old), 0), G / 2 * (1 - old)
            xs[due] += FRACTION * np.where(dart < hawk, -old, np.where(dart < hawk + dove, 1 - old, 0))
            column = ((ys - LOW) * (BINS / (HIGH - LOW))).astype(np.int64)
            cell = np.minimum((xs * BINS).astype(np.int64), BINS - 1) * BINS + column
            cell[(ys < LOW) | (ys >= HIGH)] = CELLS
            counts[step] += np.bincount(cell, minlength=CELLS + 1)
    return counts[:, :CELLS].reshape(steps, BINS, BINS) / agents, x, y


@numba.njit(fastmath=True, error_model="numpy")
def _loop(agents, steps, rng):
    h = DURATION / steps
    spread = SIGMA * math.sqrt(h)
    xs, ys = np.full(agents, 2 / 3), np.zeros(agents)
    counts = np.zeros((steps, BINS, BINS), np.int64)
    for step in range(steps):
        for k in range(agents):
            x, y = xs[k], ys[k]
            cost = 1.5 * G + 3 * G / math.pi * math.atan(y)
            hawk, dove = (G - cost) / 2 * x + G * (1 - x), G / 2 * (1 - x)
            y += h * (1 - 1.5 * x) + spread * rng.standard_normal()
            x += h * x * (1 - x) * (hawk - dove)
            dart = rng.random() / (RATE * h)
            if dart < hawk:
                x -= FRACTION * x
            elif dart < max(hawk, 0) + dove:
                x += FRACTION * (1 - x)
            xs[k], ys[k] = x, y
            if LOW <= y < HIGH:
                counts[step, min(int(x * BINS), BINS - 1), int((y - LOW) * (BINS / (HIGH - LOW)))] += 1
    return counts, xs, ys


def numba_loop(agents, steps, seed):
    counts, x, y = _loop(agents, steps, np.random.Generator(np.random.SFC64(seed)))
    return counts / agents, x, y


@partial(jax.jit, static_argnums=(0, 1))
def _scan(agents, steps, key):
    h = DURATION / steps

    def step(state, key):
        x, y = state
        for_noise, for_jump = jax.random.split(key)
        cost = 1.5 * G + 3 * G / math.pi * jnp.arctan(y)
        hawk, dove = (G - cost) / 2 * x + G * (1 - x), G / 2 * (1 - x)
        y = y + h * (1 - 1.5 * x) + SIGMA * math.sqrt(h) * jax.random.normal(for_noise, (agents,))
        x = x + h * x * (1 - x) * (hawk - dove)
        dart, hawk = jax.random.uniform(for_jump, (agents,)) / (RATE * h), jnp.maximum(hawk, 0)
        x = x + FRACTION * jnp.where(dart < hawk, -x, jnp.where(dart < hawk + dove, 1 - x, 0))
        column = ((y - LOW) * (BINS / (HIGH - LOW))).astype(jnp.int32)
        cell = jnp.minimum((x * BINS).astype(jnp.int32), BINS - 1) * BINS + column
        cell = jnp.where((y >= LOW) & (y < HIGH), cell, CELLS)
        return (x, y), jnp.zeros(CELLS + 1, jnp.int32).at[cell].add(1, mode="promise_in_bounds")

    (x, y), counts = jax.lax.scan(
        step, (jnp.full(agents, 2 / 3), jnp.zeros(agents)), jax.random.split(key, steps)
    )
    return counts, x, y


def jax_scan(agents, steps, seed):
    counts, x, y = _scan(agents, steps, jax.random.key(seed))
    return np.asarray(counts)[:, :CELLS].reshape(steps, BINS, BINS) / agents, np.asarray(x), np.asarray(y)


PEERS = {"NumPy arrays": numpy_arrays, "numba loop": numba_loop, "JAX scan": jax_scan}
