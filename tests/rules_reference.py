"""The rules of change, for infinite and for finite subpopulations, with none of the product's code."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import expit, softmax
from scipy.stats import multinomial

REVISING = ["logit", "best-response", "smith", "bnn"]


def revision_rates(rule, x, f, precision):
    """By (from, to), before any mutation."""
    if rule in ("logit", "best-response"):
        weights = softmax(precision * f) if rule == "logit" else f > f.max() - 1e-9
        return np.tile(weights / weights.sum(), (len(f), 1))
    return np.maximum(f - (f[:, None] if rule == "smith" else x @ f), 0) * (1 - np.eye(len(f)))


def velocity(rule, x, f, mutator=None, precision=1):
    """Return dx/dt of one role, or under `discrete` the change in one generation."""
    mutator = np.eye(len(x)) if mutator is None else np.asarray(mutator)
    if rule in REVISING:
        rates = revision_rates(rule, x, f, precision) @ mutator
        return x @ rates - x * rates.sum(axis=1)
    mean = x @ f / x.sum()
    return ((x * f) @ mutator - x * mean) / (1 if rule == "replicator" else mean)


@dataclass
class Role:
    # Of the frequencies, which are a list by role, and of anything further.
    fitness: Callable
    rule: str = "replicator"
    q: np.ndarray | None = None
    precision: float = 1.0
    # Among individuals only, and of everybody's frequencies.
    baseline: Callable = lambda x: 0

    def mutator(self, d):
        return np.eye(d) if self.q is None else np.array(self.q)


def velocities(roles, x, *more):
    return np.concatenate(
        [
            velocity(role.rule, own, np.array(role.fitness(x, *more), float), role.q, role.precision)
            for role, own in zip(roles, x, strict=True)
        ]
    )


def integrated(change, start, times):
    """By (time, ...)."""
    start = np.array(start, float)
    flat = lambda t, values: np.ravel(change(values.reshape(start.shape)))  # noqa: E731
    found = solve_ivp(flat, (0, max(times)), start.ravel(), "DOP853", list(times), rtol=1e-12, atol=1e-20)
    return found.y.T.reshape(-1, *start.shape)


def shifted(state, r, i, k, count=1):
    own = tuple(n + count * ((j == k) - (j == i)) for j, n in enumerate(state[r]))
    return (*state[:r], own, *state[r + 1 :])


class Chain:
    """A state has a tuple of counts for each role. Matrices are by (before, after)."""

    def __init__(self, roles, lengths, sizes, process="fermi", intensity=1, self_interaction=False):
        self.roles, self.sizes, self.process, self.w = roles, sizes, process, intensity
        self.meets_itself = self_interaction
        self.simplices = [
            [n for n in itertools.product(range(size + 1), repeat=d) if sum(n) == size]
            for size, d in zip(sizes, lengths, strict=True)
        ]
        self.states = list(itertools.product(*self.simplices))
        self.index = {state: k for k, state in enumerate(self.states)}
        self.x = np.array([np.concatenate(self.shares(state)) for state in self.states])
        self.changes = [
            (r, i, k) for r, d in enumerate(lengths) for i, k in itertools.permutations(range(d), 2)
        ]

    def shares(self, state):
        return [np.array(n) / sum(n) for n in state]

    def seen_by(self, state, r, i):
        """Return the frequencies of its own role among its company, and each fitness there."""
        x = self.shares(state)
        others = np.array(state[r]) - np.eye(len(x[r]))[i] * (not self.meets_itself)
        x[r] = others / others.sum()
        return x[r], np.array(self.roles[r].fitness(x), float)

    def child(self, state, r):
        floor = 1 - self.w + self.w * self.roles[r].baseline(self.shares(state))
        births = [
            n and n * (floor + self.w * self.seen_by(state, r, i)[1][i]) for i, n in enumerate(state[r])
        ]
        return np.array(births) / sum(births) @ self.roles[r].mutator(len(births))

    def rate(self, state, r, i, k):
        """Of one individual."""
        role, n, q = self.roles[r], state[r], self.roles[r].mutator(len(state[r]))
        if role.rule in REVISING:
            return revision_rates(role.rule, *self.seen_by(state, r, i), role.precision)[i] @ q[:, k]
        if self.process != "fermi":
            return self.child(state, r)[k] * (self.process == "moran")
        gain = n[k] and self.seen_by(state, r, k)[1][k] - self.seen_by(state, r, i)[1][i]
        return q[i, k] + q[i, i] * n[k] / (sum(n) - 1) * expit(self.w * gain)

    def generator(self, events):
        """`events` yields the states after one, with their rates."""
        q = np.zeros((len(self.states),) * 2)
        for before, state in enumerate(self.states):
            for after, rate in events(state):
                q[before, self.index[after]] += rate
        return q - np.diag(q.sum(axis=1))

    def moves(self, state):
        for r, i, k in self.changes:
            if state[r][i]:
                yield shifted(state, r, i, k), state[r][i] * self.rate(state, r, i, k)

    def jumps(self, state, r, i, k, rate, fraction):
        n, x = state[r][i], self.shares(state)
        fitness = self.roles[r].fitness(x)[i] + self.roles[r].baseline(x)
        for moved in range(n + 1):
            chance = math.comb(n, moved) * fraction**moved * (1 - fraction) ** (n - moved)
            yield shifted(state, r, i, k, moved), rate * fitness * chance

    def generation(self):
        def law(state, r):
            if self.roles[r].rule in REVISING:
                return [n == state[r] for n in self.simplices[r]]
            return multinomial.pmf(self.simplices[r], self.sizes[r], self.child(state, r).clip(max=1))

        return np.array([self.joint([law(state, r) for r in range(len(state))]) for state in self.states])

    def joint(self, laws):
        return np.prod(list(itertools.product(*laws)), axis=1)

    def drawn(self, x):
        return self.joint(
            [multinomial.pmf(n, sum(n[0]), own) for n, own in zip(self.simplices, x, strict=True)]
        )

    def rounded(self, x):
        """Exact if each N x is a multiple of 1 / 100."""
        laws = []
        for states, size, own in zip(self.simplices, self.sizes, x, strict=True):
            marks = np.floor(size * np.cumsum([0, *own]) + (np.arange(100)[:, None] + 0.5) / 100)
            laws.append([(np.diff(marks) == n).all(axis=1).mean() for n in states])
        return self.joint(laws)

    def laws(self, start, duration, change):
        """At each half of a unit of time."""
        laws, generation = [start], self.generation() if self.process == "wright-fisher" else None
        for half in range(1, 2 * duration + 1):
            law = integrated(change, laws[-1], [0.5])[0]
            laws.append(law if generation is None or half % 2 else law @ generation)
        return np.array(laws)
