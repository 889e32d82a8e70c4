"""The ensemble at one time, as the plots take it: from a saved result or from a running model."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

Windows = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Frame:
    time: float
    # The share beyond `windows`, which give the low and high end of each axis.
    outside: float
    windows: Windows
    # By their names in density.nc.
    grids: Mapping[str, np.ndarray]
    # x and y of the tracked subpopulations, one a column.
    tracked: np.ndarray
    # On a network: the frequencies by (strategy, patch), averaged over any replicates.
    patches: np.ndarray | None = None
