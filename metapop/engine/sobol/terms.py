"""Which random variables of a path come from which dimension of the Sobol points."""

import numpy as np

from metapop.engine.blocks.job import NO_SOBOL, Sobol
from metapop.engine.blocks.layout import Layout
from metapop.scenario import Scenario
from metapop.scenario.starts.inversion import start_dimensions
from metapop.scenario.starts.sobol import tables_of

# More would cost more than they save. The terms of the bridge are shared among its channels.
_CANDIDATES, _BRIDGE_TERMS = 16, 32


def _most_segments(at: Layout) -> int:
    return max(1, _BRIDGE_TERMS // at.channels)


def bridge_rows(scenario: Scenario, at: Layout) -> int:
    """Return the most rows that a state table needs after those of its layout."""
    return at.channels * (1 + (_most_segments(at) - 1).bit_length()) if scenario.motion.is_random else 0


def sobol_of(scenario: Scenario, seed: int, at: Layout, times: np.ndarray) -> Sobol:
    knots, candidates = NO_SOBOL.knots, _CANDIDATES * scenario.terms.has_jumps
    if scenario.motion.is_random:
        # Rounding must not carry a knot past the node that it is on.
        wanted = np.linspace(0, times[-1] * (1 - 1e-12), _most_segments(at) + 1)
        knots = np.unique([*np.searchsorted(times, wanted[:-1]), len(times) - 1]).astype(np.int64)
    # The first dimensions are the most even, so the start has them, and then jumps and noise take turns.
    # The first clock comes with no candidate to decide.
    turns = [np.inf, *range(2 * candidates - 1)] * bool(candidates) + [*range(len(knots[1:]) * at.channels)]
    if not turns:
        return NO_SOBOL
    dimensions = start_dimensions(scenario.initial) + np.argsort(np.argsort(turns, kind="stable"))
    return Sobol(candidates, knots, tables_of(seed, tuple(dimensions.tolist())))
