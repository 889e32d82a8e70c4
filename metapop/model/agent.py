"""A subpopulation as a Mesa agent: a view of its column of the model's arrays."""

from typing import TYPE_CHECKING, Any

import mesa
import numpy as np
from numpy.typing import ArrayLike

from metapop.scenario.grids import density_cell
from metapop.scenario.starts.laws import off_simplex, onto_simplex, simplex_fault

if TYPE_CHECKING:
    from metapop.model.model import MetapopModel


class Subpopulation(mesa.Agent):
    """Read `x`, `y`, `cell` and `mutations`, or one strategy or axis by its name, as in `agent.hawk`.

    `x`, `y` and an axis by name can be set between steps. The model makes its agents; their number is fixed.
    """

    model: "MetapopModel"

    def __init__(self, model: "MetapopModel", position: int) -> None:
        super().__init__(model)
        self._position = position
        self.unique_id = int(model._ensemble.ids[position])

    def _values(self) -> np.ndarray:
        values = self.model._ensemble.column(self._position)
        # A copy, so a change in place would be lost; this makes it an error.
        values.flags.writeable = False
        return values

    @property
    def x(self) -> np.ndarray:
        """The frequency of each strategy."""
        return self._values()[: len(self.model.spec.strategies)]

    @x.setter
    def x(self, frequencies: ArrayLike) -> None:
        x = self._vector("x", frequencies, self.model.spec.strategies)
        if off_simplex(x):
            raise ValueError(f"x: {simplex_fault(x)}")
        self.model._set(self._position, 0, onto_simplex(x))

    @property
    def y(self) -> np.ndarray:
        """The position on each axis."""
        return self._values()[len(self.model.spec.strategies) : -1]

    @y.setter
    def y(self, position: ArrayLike) -> None:
        spec = self.model.spec
        y = self._vector("y", position, spec.axis_names)
        for k, axis in enumerate(spec.axes):
            if axis.walls_exclude(y[k]):
                raise ValueError(
                    f"{axis.name} = {y[k]:g} is beyond the walls at {axis.low:g} and {axis.high:g}"
                )
            y[k] = axis.confine(y[k])
        self.model._set(self._position, len(spec.strategies), y)

    @property
    def mutations(self) -> int:
        """The number of jumps so far."""
        return int(self._values()[-1])

    @property
    def cell(self) -> tuple[int, int] | None:
        """Its index into `model.density`: (first strategy, first axis). None outside space.range."""
        return density_cell(self.model.spec, self._values()[:-1])

    @staticmethod
    def _vector(label: str, given: ArrayLike, names: tuple[str, ...]) -> np.ndarray:
        values = np.array(given, dtype=float, ndmin=1)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ValueError(f"{label} is {given!r}; give one finite number each for {', '.join(names)}")
        return values

    def __getattr__(self, name: str) -> float:
        names = self.model.spec.state_names if "_position" in vars(self) else ()
        if name not in names:
            raise AttributeError(
                f"a Subpopulation has no {name!r}; it has x, y, cell, mutations, {', '.join(names)}"
            )
        return float(self._values()[names.index(name)])

    def __setattr__(self, name: str, value: Any) -> None:
        is_own = "_position" not in vars(self) or name in vars(self) or hasattr(type(self), name)
        if is_own or name not in self.model.spec.state_names:
            super().__setattr__(name, value)
        elif name in self.model.spec.strategies:
            raise AttributeError(f"{name} cannot change alone, since frequencies sum to 1; set x")
        else:
            self.y = np.where(np.array(self.model.spec.axis_names) == name, value, self.y)

    def remove(self) -> None:
        raise TypeError("the number of subpopulations is fixed; make a model with other run.agents")

    def __repr__(self) -> str:
        return f"<Subpopulation {self.unique_id}: x = {self.x}, y = {self.y}>"
