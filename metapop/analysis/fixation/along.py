"""Fixation at even places along an axis, or over the time of a run."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from metapop import progress
from metapop.analysis.equilibria.held import ranges_of
from metapop.analysis.fixation.pairs import Invasions, combinations_of, invasions, rough_seconds
from metapop.errors import Mistake
from metapop.scenario import Scenario

_PLACES = (101, 41, 21, 11)
_PATIENCE = 15.0


class Course(NamedTuple):
    places: np.ndarray
    found: list[Invasions]
    # By the place at which all is NaN for that reason.
    mistakes: dict[float, Mistake]


def affordable_places(scenario: Scenario, held: Mapping[str, float]) -> int:
    """0 if even a few would be a long wait."""
    seconds = rough_seconds(scenario, held)
    return next((count for count in _PLACES if count * seconds <= _PATIENCE), 0)


def course_along(scenario: Scenario, name: str, count: int, held: Mapping[str, float]) -> Course:
    windows = ranges_of(scenario)
    low, high = windows[name]
    d, course = len(scenario.strategies), Course(np.linspace(low, high, count), [], {})
    with progress.stage(f"fixation along {name}", count * len(combinations_of(d))):
        for place in course.places.tolist():
            try:
                course.found.append(invasions(scenario, {**held, name: place}))
            except Mistake as mistake:
                course.mistakes[place] = mistake
                unknown = np.full((d, d), np.nan)
                course.found.append(Invasions(unknown, unknown, unknown[0], unknown))
    return course
