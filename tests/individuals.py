"""Finite subpopulations as full matrices, state by state from the rules in words."""

import itertools
import math

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import binom, chi2, hypergeom, multinomial


class Chain:
    """`fitness` and the jumps' `rate` and `fraction` take x and t. Matrices are by (before, after).

    `baseline` takes x. `played` takes the counts of an individual's company, in place of `fitness`.
    """

    def __init__(
        self,
        d,
        fitness,
        size,
        process,
        intensity=1,
        mutation=0,
        self_interaction=False,
        jumps=None,
        baseline=lambda x: 0,
        played=None,
    ):
        self.d, self.fitness, self.size, self.process = d, fitness, size, process
        self.w, self.mu, self.meets_itself, self.jumps = intensity, mutation, self_interaction, jumps
        self.baseline, self.played = baseline, played
        self.states = [n for n in itertools.product(range(size + 1), repeat=d) if sum(n) == size]
        self.index = {n: k for k, n in enumerate(self.states)}
        self.x = np.array(self.states) / size

    def rounded(self, x, samples=1000):
        """Exact if each N x is a multiple of 1 / `samples`."""
        law = np.zeros(len(self.states))
        for u in (np.arange(samples) + 0.5) / samples:
            marks = np.floor(self.size * np.cumsum([0, *x]) + u)
            law[self.index[tuple(np.diff(marks).astype(int))]] += 1 / samples
        return law

    def payoff(self, n, i, t):
        others = np.array(n) - np.eye(self.d)[i] * (not self.meets_itself)
        earned = self.played(others) if self.played else self.fitness(others / others.sum(), t)
        return earned[i] + self.baseline(np.array(n) / self.size)

    def child(self, n, t):
        weights = [n[i] and n[i] * (1 - self.w + self.w * self.payoff(n, i, t)) for i in range(self.d)]
        becomes = np.where(np.eye(self.d), 1 - self.mu, self.mu / (self.d - 1))
        return np.array(weights) / sum(weights) @ becomes

    def change(self, n, i, j, t):
        """The chance that one update turns an i into a j."""
        if self.process == "moran":
            return self.child(n, t)[j] * n[i] / self.size
        copies = n[j] and 1 / (1 + math.exp(-self.w * (self.payoff(n, j, t) - self.payoff(n, i, t))))
        return n[i] / self.size * (self.mu / (self.d - 1) + (1 - self.mu) * n[j] / (self.size - 1) * copies)

    def generator(self, t):
        """With a last column that counts the jumps."""
        q = np.zeros((len(self.states) + 1,) * 2)
        for (k, n), (i, j) in itertools.product(
            enumerate(self.states), itertools.permutations(range(self.d), 2)
        ):
            events = []
            if n[i] and self.process != "wright-fisher":
                events.append((1, self.size * self.change(n, i, j, t)))
            if self.jumps:
                factor, share = self.jumps(self.x[k], t)
                rate = factor * max(self.fitness(self.x[k], t)[i] + self.baseline(self.x[k]), 0)
                q[k, -1] += rate
                for m in range(n[i] + 1):
                    events.append((m, rate * math.comb(n[i], m) * share**m * (1 - share) ** (n[i] - m)))
            for moved, rate in events:
                after = tuple(count + moved * ((s == j) - (s == i)) for s, count in enumerate(n))
                q[k, self.index[after]] += rate
                q[k, k] -= rate
        return q

    def generation(self, t):
        if self.d == 2:
            firsts = np.arange(self.size + 1)
            return np.array([binom.pmf(firsts, self.size, self.child(n, t)[0]) for n in self.states])
        return np.array([multinomial.pmf(self.states, self.size, self.child(n, t)) for n in self.states])

    def laws(self, start, times, switches=None):
        """By time: the law, and last the mean number of jumps. With t in a rule, give its `switches`."""
        wholes = range(1, int(times[-1]) + 1) if self.process == "wright-fisher" else ()
        law, found, steady = np.append(start, 0), {}, self.generator(0)
        generation = self.generation(0) if wholes else None
        for low, high in itertools.pairwise([0, *sorted({*times, *wholes, *(switches or ())})]):
            if switches is None:
                law = law @ expm((high - low) * steady) if steady.any() else law.copy()
            elif high > low:
                ends = low + 1e-13, high - 1e-13
                flow = solve_ivp(
                    lambda t, p: p @ self.generator(t), ends, law, "DOP853", rtol=1e-10, atol=1e-12
                )
                law = flow.y[:, -1]
            if high in wholes:
                law = np.append(
                    law[:-1] @ (generation if switches is None else self.generation(high)), law[-1]
                )
            found[high] = law
        return np.array([found[time] for time in times])


def game_on_counts(process):
    """A chain of ten, with its [game] and [mutation]. In floats, 10*(1 - 0.7) and 9*(1 - 6/9) are above 3."""
    game = {
        "fitness": [
            "1 + group_mean(4*(k >= 3), k = a, among = 6)",
            "1 + 2*(9*(1 - b) <= 3) + (10*(1 - b) == 3)",
        ],
        "baseline": "6*a",
    }

    def fitness(x, _):
        return [1 + 4 * binom.sf(2, 6, x[0]), 1 + 2 * (x[0] < 0.35) + (round(10 * x[0]) == 3)]

    def played(others):
        return [1 + 4 * hypergeom.sf(2, 9, int(others[0]), 6), 1 + 2 * (others[0] <= 3)]

    def jumps(x, _):
        return 0.01 + 0.05 * (round(10 * x[0]) <= 3), 0.3

    chain = Chain(2, fitness, 10, process, 1, 0.02, jumps=jumps, baseline=lambda x: 6 * x[0], played=played)
    return chain, game, {"rate": "0.01 + 0.05*(10*(1 - b) <= 3)", "fraction": 0.3}


def assert_law(observed, law):
    """By Pearson's test, with the rare outcomes as one."""
    assert not observed[law < 1e-13].any()
    expected, is_common = law * observed.sum(), law * observed.sum() >= 10
    cells = [np.append(values[is_common], values[~is_common].sum()) for values in (observed, expected)]
    excess = (cells[0] - cells[1]) ** 2 / np.maximum(cells[1], 10)
    assert chi2.sf(excess.sum(), is_common.sum()) > 1e-4
