"""Property layers that show the simulation, and so cannot be written."""

from collections.abc import Callable
from typing import Any, NoReturn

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


class ReadOnlyLayer(PropertyLayer):
    """Its keeper writes `values`, and `data` shows them."""

    def __init__(self, name: str, dimensions: tuple[int, ...]) -> None:
        # Some versions of Mesa set `data` in their constructor, so this takes over a finished layer.
        plain = PropertyLayer(name, dimensions)
        self.__dict__ = dict(vars(plain))
        self.values: np.ndarray = plain.data

    def refuse(self, *arguments: Any, **keywords: Any) -> NoReturn:
        raise ValueError(
            f'the layer "{self.name}" is read-only, since it only shows the simulation; '
            "set an agent's x or y, or make a layer of your own with grid.create_property_layer"
        )

    def _view(self) -> np.ndarray:
        view = self.values.view(_WithGaps)
        view.flags.writeable = False
        return view

    data = property(_view, refuse)
    set_cells = modify_cells = refuse

    def aggregate(self, operation: Callable[[np.ndarray], Any]) -> Any:
        # Mesa 3.3 would not go through `data`.
        return operation(self.data)
