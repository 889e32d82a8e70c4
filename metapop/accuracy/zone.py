"""A feature that steps can pass over, and how many resolve it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

MOST_STEPS_TRIED = 2**16
# Beyond this, the work of a path that resolves the zone is sure to be too much.
_MOST_STEPS_FOR_A_ZONE = 2**12


class Zone(NamedTuple):
    # So many resolve it. They are chosen only if they are no more than the second number.
    steps: int
    most_chosen: int
    reason: str
    # What fewer steps do, and what else would help.
    harm: str
    remedy: str


def narrow(steps: int, place: str, harm: str) -> Zone:
    zone = f"a narrow zone near {place}"
    return Zone(
        steps,
        _MOST_STEPS_FOR_A_ZONE,
        f"to resolve {zone}",
        f"pass over {zone} where {harm}",
        "widen the zone",
    )


def place_of(names: Sequence[str], values: np.ndarray) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(names, values, strict=False))
