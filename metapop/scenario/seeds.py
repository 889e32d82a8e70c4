"""Seeds for runs that must be independent, all made from one."""

import secrets

import numpy as np

from metapop.scenario.scenario import Scenario


def seed_of(scenario: Scenario) -> int:
    return secrets.randbits(48) if scenario.run.seed is None else scenario.run.seed


def independent_seeds(seed: int, count: int) -> list[int]:
    """Return seeds that stay exact in a spreadsheet. A longer list starts with a shorter one."""
    return (np.random.SeedSequence(seed).generate_state(count, np.uint64) >> np.uint64(16)).tolist()


def replicate_seeds(seed: int, indices: range) -> list[int]:
    """Return the seeds of a run's replicates, counted from 0. The first has the run's own.

    The others' all differ, and have a bit more than any that is drawn or that a sweep makes.
    """
    # The starts have the keys [batch], their rounding [batch, 1], and Sobol's scrambles [0, 2].
    first = int(np.random.SeedSequence(seed, spawn_key=[0, 1]).generate_state(1, np.uint64)[0])
    return [2**48 + (first + index) % 2**48 if index else seed for index in indices]


def replicate_seed(seed: int, index: int) -> int:
    return replicate_seeds(seed, range(index, index + 1))[0]
