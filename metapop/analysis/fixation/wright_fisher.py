"""The Wright-Fisher process, in which any count can follow any other."""

import numpy as np

from metapop import progress
from metapop.analysis.fixation.contest import Contest, Outcome, counts_of
from metapop.analysis.fixation.generation import Generation, OutOfReach
from metapop.analysis.fixation.log_chains import Eliminated
from metapop.analysis.fixation.passages import passages, traps_of
from metapop.analysis.fixation.strides import weighted_counts
from metapop.errors import Mistake

MOST_INDIVIDUALS = 10**7
# Up to this size every state is a stop.
SMALL = 200
_FIRST_FINENESS = 1.2
# Between the logs at one fineness and at twice that. The finer is then far better still.
_AGREED, _OF_A_LOG = 1e-6, 1e-12


def wright_fisher(contest: Contest) -> Outcome:
    if contest.size > MOST_INDIVIDUALS:
        raise Mistake(
            "population.size",
            f"is {contest.size:,}, and Wright-Fisher fixation is solved up to {MOST_INDIVIDUALS:,}, since it "
            "holds every count in memory; lower it, or take the process moran or fermi, which have no limit",
        )
    with np.errstate(divide="ignore"):
        parts = [np.subtract(*np.log(contest.fertilities(counts_of(chunk)))) for chunk in contest.chunks()]
    try:
        outcome = (_dense if contest.size <= SMALL else _refined)(np.concatenate(parts), contest.jumps)
    except OutOfReach as reason:
        raise Mistake(
            "population.size",
            f"is too large for Wright-Fisher fixation between {' and '.join(contest.names)}, since {reason}; "
            f"lower it ({SMALL} always works), or take the process moran or fermi",
        ) from None
    progress.advance()
    return outcome


def _dense(advantages: np.ndarray, jumps: np.ndarray) -> Outcome:
    counts = np.arange(len(advantages) + 2)
    chain = Generation(counts, np.ones(len(counts)), advantages, jumps)
    steps = chain.log_steps(np.r_[1 : chain.size, chain.states : chain.origins][:, None], counts)
    return _outcome(steps, np.zeros_like(steps))


def _refined(advantages: np.ndarray, jumps: np.ndarray) -> Outcome:
    """Shorten the strides until that changes nothing, or all counts are in use."""
    fineness, before = _FIRST_FINENESS, None
    while True:
        chain = Generation(*weighted_counts(advantages, fineness), advantages, jumps)
        outcome = _by_passages(chain)
        if chain.states > chain.size or (
            before and np.allclose(before, outcome, rtol=_OF_A_LOG, atol=_AGREED, equal_nan=True)
        ):
            return outcome
        fineness, before = 2 * fineness, outcome


def _by_passages(chain: Generation) -> Outcome:
    traps, last = traps_of(chain), chain.states - 1
    # The two starts are states of their own, to which nothing leads.
    origins, stops = (
        np.array([1, *traps, last - 1, *range(chain.states, chain.origins)]),
        np.array([0, *traps, last]),
    )
    shape = len(origins), len(traps) + 4
    steps, durations = np.full(shape, -np.inf), np.zeros(shape)
    for column, goal in zip([0, *range(2, len(traps) + 2), -1], stops, strict=True):
        steps[:, column], durations[:, column] = passages(chain, origins, stops, goal)
    return _outcome(steps, durations)


def _outcome(steps: np.ndarray, durations: np.ndarray) -> Outcome:
    """Solve the chain. Both arguments are logs by (from, to), and only columns have the ends.

    The last two rows are the jumps. The first and the last of the others are the starts.
    """
    steps, jumps, durations = steps[:-2], steps[-2:], durations[:-2]
    chain = Eliminated(steps[:, 1:-1], np.logaddexp(steps[:, 0], steps[:, -1]))
    chances, times, after_jumps = np.empty((3, 2))
    for side, (start, end) in enumerate([(0, -1), (-1, 0)]):
        fixing = np.pad(chain.expected_rewards(steps[:, end]), 1, constant_values=-np.inf)
        fixing[end] = 0
        waits = chain.expected_rewards(np.logaddexp.reduce(steps + durations + fixing, axis=1))
        chances[side] = fixing[1:-1][start]
        times[side] = waits[start] - chances[side] if chances[side] > -np.inf else np.nan
        after_jumps[side] = np.logaddexp.reduce(jumps[side] + fixing)
    return Outcome(chances, times, after_jumps)
