"""Fixation at even places along an axis, or over the time of a run."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from metapop import progress
from metapop.analysis.equilibria.held import ranges_of
from metapop.analysis.fixation.pairs import Invasions, invasions, rough_seconds
from metapop.analysis.fixation.pure_states import PureStates
from metapop.errors import Mistake
from metapop.scenario import Scenario

_PLACES = (101, 41, 21, 11)
_PATIENCE = 15.0


class Profile(NamedTuple):
    places: np.ndarray
    found: list[Invasions]
    # By the place at which all is NaN for that reason.
    mistakes: dict[float, Mistake]


def affordable_places(scenario: Scenario, states: PureStates, held: Mapping[str, float]) -> int:
    """Return how many places can be solved without a long wait, or 0 if not even a few can."""
    seconds = rough_seconds(scenario, states, held)
    return next((count for count in _PLACES if count * seconds <= _PATIENCE), 0)


def profile_along(
    scenario: Scenario, states: PureStates, name: str, count: int, held: Mapping[str, float]
) -> Profile:
    low, high = ranges_of(scenario)[name]
    d, profile = len(states), Profile(np.linspace(low, high, count), [], {})
    with progress.stage(f"fixation along {name}", count * len(states.contests)):
        for place in profile.places.tolist():
            try:
                profile.found.append(invasions(scenario, states, {**held, name: place}))
            except Mistake as mistake:
                profile.mistakes[place] = mistake
                unknown = np.full((d, d), np.nan)
                profile.found.append(Invasions(unknown, unknown, unknown[0], unknown))
    return profile
