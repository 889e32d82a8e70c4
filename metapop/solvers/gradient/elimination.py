"""The stationary law of a large chain, by Grassmann, Taksar and Heyman's elimination in blocks.

All is kept in logs and nothing is subtracted, so the rarest passage between two basins keeps its precision.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.special import logsumexp

from metapop.analysis.fixation.log_chains import Eliminated

_BLOCK = 32
# A scaled sum below it may have lost terms to underflow.
_SAFE = 1e-280
# In logs: so much less adds nothing to a float.
_NEGLIGIBLE = 40.0


class Chain(NamedTuple):
    """The ways from one state to another, with the logs of their rates or chances. A way may come twice."""

    states: int
    sources: np.ndarray
    targets: np.ndarray
    log_rates: np.ndarray

    def only(self, kept: np.ndarray | slice) -> "Chain":
        return Chain(self.states, self.sources[kept], self.targets[kept], self.log_rates[kept])


def log_stationary(chain: Chain) -> np.ndarray | None:
    """Return the log of the stationary law, or None if there are several."""
    chain = chain.only((chain.log_rates > -np.inf) & (chain.sources != chain.targets))
    graph = sparse.csr_array((np.ones(len(chain.sources), bool), chain[1:3]), (chain.states,) * 2)
    count, labels = connected_components(graph, connection="strong")
    left = labels[chain.sources][labels[chain.sources] != labels[chain.targets]]
    if len(closed := np.setdiff1d(np.arange(count), left)) > 1:
        return None
    is_inside = labels == closed[0]
    chain, numbers = chain.only(is_inside[chain.sources]), is_inside.cumsum() - 1
    chain = Chain(int(is_inside.sum()), numbers[chain.sources], numbers[chain.targets], chain.log_rates)
    is_birth_death = np.abs(chain.targets - chain.sources).max(initial=0) <= 1
    weights = _balanced(chain) if is_birth_death else _eliminated(chain)
    weights -= weights.max()
    law = np.full(len(is_inside), -np.inf)
    law[is_inside] = weights - logsumexp(weights)
    return law


def _balanced(chain: Chain) -> np.ndarray:
    """Where each way leads to a neighbour, as much goes up as comes down."""
    rates, is_up = np.full((2, chain.states), -np.inf), chain.targets > chain.sources
    np.logaddexp.at(rates, (is_up.astype(int), chain.sources), chain.log_rates)
    return np.append(0, np.cumsum(rates[1, :-1] - rates[0, 1:]))


def _eliminated(chain: Chain) -> np.ndarray:
    """Take out the last states, block by block. The window holds them, and all that they are joined to."""
    lows, highs = np.minimum(*chain[1:3]), np.maximum(*chain[1:3])
    chain = chain.only(order := np.argsort(highs, kind="stable"))
    lows, firsts = lows[order], np.searchsorted(highs[order], np.arange(chain.states + 1))
    low, window, blocks = chain.states, np.zeros((0, 0)), []
    for stop in range(chain.states, 1, -_BLOCK):
        start = max(1, stop - _BLOCK)
        ways = slice(firsts[start], firsts[stop])
        wider = low - int(lows[ways].min(initial=min(low, start)))
        window, low = np.pad(window, (wider, 0), constant_values=-np.inf), low - wider
        _, sources, targets, log_rates = chain.only(ways)
        np.logaddexp.at(window, (sources - low, targets - low), log_rates)
        rest, own = slice(start - low), slice(start - low, None)
        block = Eliminated(window[own, own], np.logaddexp.reduce(window[own, rest], axis=1))
        # The time spent in each state of the block, per unit of time in each state before it.
        stays = _product(
            window[rest, own], block.expected_rewards(np.where(np.eye(stop - start), 0, -np.inf))
        )
        window = _product(stays, window[own, rest], plus=window[rest, rest])
        blocks.append((low, start, stop, stays))
    weights = np.zeros(chain.states)
    for low, start, stop, stays in reversed(blocks):
        weights[start:stop] = np.logaddexp.reduce(weights[low:start, None] + stays)
    return weights


def _product(left: np.ndarray, right: np.ndarray, plus: np.ndarray | float = -np.inf) -> np.ndarray:
    """Return left @ right + plus, all in logs: by scaled floats, and term by term where those underflow."""
    tops = left.max(axis=1, keepdims=True), right.max(axis=0, keepdims=True)
    scaled = np.exp(left - np.nan_to_num(tops[0])) @ np.exp(right - np.nan_to_num(tops[1]))
    scale = tops[0] + tops[1]
    with np.errstate(divide="ignore"):
        logs = np.log(scaled) + scale
    rows, columns = np.nonzero((scaled < _SAFE) & (scale + np.log(_SAFE) + _NEGLIGIBLE > plus))
    for first in range(0, len(rows), 1 << 14):
        i, j = rows[first : first + (1 << 14)], columns[first : first + (1 << 14)]
        logs[i, j] = logsumexp(left[i] + right.T[j], axis=1)
    return np.logaddexp(logs, plus)
