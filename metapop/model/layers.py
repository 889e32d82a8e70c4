"""A property layer that has no value in empty cells."""

from collections.abc import Callable
from typing import Any

import numpy as np
from mesa.discrete_space import PropertyLayer


class _WithGaps(np.ndarray):
    """Mesa takes a layer's colour scale from its min and max, so these pass over the NaN of empty cells."""

    def min(self, axis: Any = None, **keywords: Any) -> Any:  # type: ignore[override]
        return np.fmin.reduce(self, axis, **keywords)

    def max(self, axis: Any = None, **keywords: Any) -> Any:  # type: ignore[override]
        return np.fmax.reduce(self, axis, **keywords)

    def argmin(self, axis: Any = None, **keywords: Any) -> Any:  # type: ignore[override]
        return np.nanargmin(np.asarray(self), axis, **keywords)

    def argmax(self, axis: Any = None, **keywords: Any) -> Any:  # type: ignore[override]
        return np.nanargmax(np.asarray(self), axis, **keywords)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        """What is computed from it is plain."""
        return np.asarray(array)[()] if return_scalar else np.asarray(array)


class LayerWithGaps(PropertyLayer):
    def __init__(self, name: str, dimensions: tuple[int, ...]) -> None:
        # Some versions of Mesa set `data` in their constructor, so this takes over a finished layer.
        plain = PropertyLayer(name, dimensions)
        self.__dict__ = dict(vars(plain))
        self._values: np.ndarray = plain.data

    @property
    def data(self) -> np.ndarray:
        return self._values.view(_WithGaps)

    @data.setter
    def data(self, values: Any) -> None:
        self._values[:] = values

    def aggregate(self, operation: Callable[[np.ndarray], Any]) -> Any:
        # Mesa 3.3 would not go through `data`.
        return operation(self.data)
