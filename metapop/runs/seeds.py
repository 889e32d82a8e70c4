"""Seeds for runs that must be independent, all made from one."""

import secrets

import numpy as np

from metapop.scenario import Scenario


def seed_of(scenario: Scenario) -> int:
    return secrets.randbits(48) if scenario.run.seed is None else scenario.run.seed


def independent_seeds(seed: int, count: int) -> list[int]:
    """Short enough to stay exact in a spreadsheet. A longer list starts with a shorter one."""
    return (np.random.SeedSequence(seed).generate_state(count, np.uint64) >> np.uint64(16)).tolist()
