"""`cyclic.toml` by hand and in diffrax: Euler steps, float64.

Each returns the density of rock along east, at every step if `is_recording`, and the final shares of rock.
"""

import math
from functools import partial

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np

jax.config.update("jax_enable_x64", True)

START, SIGMA, DURATION = (0.5, 0.3, 0.0, 0.0), 0.5, 5.0
BINS, EDGE = 50, 5.0
CELLS = BINS * BINS


def _velocity(xp, rock, paper, east, north):
    win, loss, scissors = 1 + 0.5 * xp.sin(east), xp.exp(-0.1 * north * north), 1 - rock - paper
    mean = (win - loss) * (rock * paper + (rock + paper) * scissors)
    return (
        rock * (win * scissors - loss * paper - mean),
        paper * (win * rock - loss * scissors - mean),
        rock - paper,
        -0.1 * north,
    )


def _cell(xp, rock, east, north):
    row = xp.minimum((rock * BINS).astype(xp.int32), BINS - 1)
    column = ((east + EDGE) * (BINS / (2 * EDGE))).astype(xp.int32)
    return xp.where((abs(east) < EDGE) & (abs(north) < EDGE), row * BINS + column, CELLS)


def numpy_arrays(agents, steps, seed, is_recording):
    rng, h = np.random.Generator(np.random.SFC64(seed)), DURATION / steps
    state, counts = (
        np.repeat(np.array(START)[:, None], agents, axis=1),
        np.zeros((steps, CELLS + 1), np.int64),
    )
    for first in range(0, agents, 8192):
        block = state[:, first : first + 8192]
        for step in range(steps):
            for row, change in zip(block, _velocity(np, *block), strict=True):
                row += h * change
            block[2:] += SIGMA * math.sqrt(h) * rng.standard_normal(block[2:].shape)
            if is_recording:
                counts[step] += np.bincount(_cell(np, block[0], *block[2:]), minlength=CELLS + 1)
    return counts[:, :CELLS] / agents, state[0]


@numba.njit(fastmath=True, error_model="numpy")
def _loop(agents, steps, rng, is_recording):
    h = DURATION / steps
    spread, state, counts = (
        SIGMA * math.sqrt(h),
        np.empty((agents, 4)),
        np.zeros((steps, BINS, BINS), np.int64),
    )
    state[:] = np.array(START)
    for step in range(steps):
        for k in range(agents):
            rock, paper, east, north = state[k, 0], state[k, 1], state[k, 2], state[k, 3]
            win, loss, scissors = 1 + 0.5 * math.sin(east), math.exp(-0.1 * north * north), 1 - rock - paper
            mean = (win - loss) * (rock * paper + (rock + paper) * scissors)
            east += h * (rock - paper) + spread * rng.standard_normal()
            north += -0.1 * h * north + spread * rng.standard_normal()
            state[k, 1] = paper + h * paper * (win * rock - loss * scissors - mean)
            rock += h * rock * (win * scissors - loss * paper - mean)
            state[k, 0], state[k, 2], state[k, 3] = rock, east, north
            if is_recording and abs(east) < EDGE and abs(north) < EDGE:
                counts[step, min(int(rock * BINS), BINS - 1), int((east + EDGE) * (BINS / (2 * EDGE)))] += 1
    return counts, state[:, 0]


def numba_loop(agents, steps, seed, is_recording):
    counts, rock = _loop(agents, steps, np.random.Generator(np.random.SFC64(seed)), is_recording)
    return counts / agents, rock


@partial(jax.jit, static_argnums=(0, 1, 3))
def _scan(agents, steps, key, is_recording):
    h = DURATION / steps

    def step(state, key):
        rock, paper, east, north = (a + h * b for a, b in zip(state, _velocity(jnp, *state), strict=True))
        noise = SIGMA * math.sqrt(h) * jax.random.normal(key, (2, agents))
        east, north = east + noise[0], north + noise[1]
        counts = jnp.zeros(CELLS + 1, jnp.int32).at[_cell(jnp, rock, east, north)]
        counts = counts.add(1, mode="promise_in_bounds") if is_recording else jnp.zeros(CELLS + 1, jnp.int32)
        return (rock, paper, east, north), counts

    start = tuple(jnp.full(agents, value) for value in START)
    (rock, *_), counts = jax.lax.scan(step, start, jax.random.split(key, steps))
    return counts, rock


def jax_scan(agents, steps, seed, is_recording):
    counts, rock = _scan(agents, steps, jax.random.key(seed), is_recording)
    return np.asarray(counts)[:, :CELLS] / agents, np.asarray(rock)


@partial(jax.jit, static_argnums=(0, 1))
def _solve(agents, steps, key):
    # One path for all, sampled on the steps alone: diffrax's fastest way.
    class Noise(diffrax.ControlTerm):
        def prod(self, spread, increments):
            return jnp.concatenate([jnp.zeros_like(increments), spread * increments])

    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, state, _: jnp.stack(_velocity(jnp, *state))),
        Noise(lambda t, state, _: SIGMA, diffrax.UnsafeBrownianPath((2, agents), key)),
    )
    start = jnp.repeat(jnp.array(START)[:, None], agents, axis=1)
    options = {"adjoint": diffrax.ForwardMode(), "max_steps": steps + 1}
    return diffrax.diffeqsolve(terms, diffrax.Euler(), 0, DURATION, DURATION / steps, start, **options).ys[
        -1, 0
    ]


def in_diffrax(agents, steps, seed):
    return None, np.asarray(_solve(agents, steps, jax.random.key(seed)))


def peers(is_recording):
    by_hand = {"NumPy arrays": numpy_arrays, "numba loop": numba_loop, "JAX scan": jax_scan}
    found = {name: partial(peer, is_recording=is_recording) for name, peer in by_hand.items()}
    return found if is_recording else found | {"diffrax": in_diffrax}
