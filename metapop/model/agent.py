"""A subpopulation as a Mesa agent: a view of its column of a timeline's arrays."""

import threading
from collections.abc import Iterator, Mapping
from typing import Any

import mesa
import numpy as np
from mesa.agent import AgentSet
from mesa.discrete_space import Cell
from numpy.typing import ArrayLike

from metapop.model.mesa_versions import AGENTS_KEEP_MODELS
from metapop.model.setting import by_name, in_order, of_variable, on_simplices, vector
from metapop.model.timeline import Timeline
from metapop.scenario.base.process import registered
from metapop.scenario.grids import density_cell

# By thread: the agent that its loop over a grid's agents has come to.
_in_hand: dict[int, mesa.Agent] = {}


class ListedAgents(AgentSet):
    """A grid's agents. Mesa's page draws each at its `pos`, while another thread may step it off the grid."""

    def __iter__(self) -> Iterator[mesa.Agent]:
        thread = threading.get_ident()
        try:
            for agent in super().__iter__():
                _in_hand[thread] = agent
                yield agent
        finally:
            _in_hand.pop(thread, None)


class Subpopulation(mesa.Agent):
    """Read `x`, `y`, `cell`, `mutations` and `replacements`, or a strategy, axis or variable by name.

    `x`, `y`, an axis and a variable can be set between steps. The number of agents is fixed.
    On a network it also has the name of its `patch`, and that patch's columns. Those are fixed too.
    """

    def __init__(self, model: mesa.Model, position: int, timeline: Timeline) -> None:
        # Mesa's attributes come first, so that they are not taken for a strategy or an axis of their name.
        self.model, self._pos, self._last_pos, self._moved_by = model, None, None, 0
        self._timeline, self._position = timeline, position
        if AGENTS_KEEP_MODELS:
            model.register_agent(self)
        else:
            super().__init__(model)

    @property
    def unique_id(self) -> int:
        """Its AgentID."""
        return int(self._timeline.ids[self._position])

    @unique_id.setter
    def unique_id(self, _: int | None) -> None:
        """Ignore Mesa's number for a new agent, since the ID also addresses the subpopulation's noise."""

    @property
    def pos(self) -> Any:
        """Its coordinate on `model.grid`. None outside space.range."""
        if (pos := self._pos) is None:
            thread = threading.get_ident()
            if _in_hand.get(thread) is self and self._moved_by != thread:
                return self._last_pos
        return pos

    @pos.setter
    def pos(self, coordinate: Any) -> None:
        """Place it in a space of the user's own."""
        if self._timeline.watchers:
            self._refuse_in_a_patch("pos")
            raise AttributeError("pos follows from the position, since model.grid is in use; set y")
        self.place_at(coordinate)

    def place_at(self, coordinate: Any) -> None:
        """Set `pos` on behalf of the grid's keeper."""
        if coordinate is None:
            self._last_pos, self._moved_by = self._pos, threading.get_ident()
        self._pos = coordinate

    def _values(self) -> np.ndarray:
        values = self._timeline.column(self._position)
        # A copy, so a change in place would be lost; this makes it an error.
        values.flags.writeable = False
        return values

    @property
    def x(self) -> np.ndarray:
        """The frequency of each strategy, role after role. It can also be set by role or by name."""
        return self._values()[: len(self._timeline.scenario.strategies)]

    @x.setter
    def x(self, frequencies: ArrayLike | Mapping[str, ArrayLike]) -> None:
        space = self._timeline.scenario.space
        x = (
            by_name(frequencies, space, self.x)
            if isinstance(frequencies, Mapping)
            else in_order(frequencies, space)
        )
        self._timeline.set(self._position, 0, on_simplices(x, space))

    @property
    def y(self) -> np.ndarray:
        """The position on each axis."""
        return self._values()[self._timeline.scenario.space.axis_rows]

    @y.setter
    def y(self, position: ArrayLike) -> None:
        self._refuse_in_a_patch("y")
        spec = self._timeline.scenario
        if not spec.axes:
            raise ValueError("y cannot be set, since this game has no space; add [space] to its scenario")
        y = vector("y", position, spec.axis_names)
        for k, axis in enumerate(spec.axes):
            if axis.walls_exclude(y[k]):
                raise ValueError(
                    f"{axis.name} = {y[k]:g} is beyond the walls at {axis.low:g} and {axis.high:g}"
                )
            y[k] = axis.confine(y[k])
        self._timeline.set(self._position, len(spec.strategies), y)

    @property
    def cell(self) -> Cell | tuple[int, ...] | None:
        """Its index into `model.density`, by the first strategy and axis. None outside space.range.

        On a network it is its cell of `model.grid`, which is where Mesa's drawings look for it.
        """
        if self._timeline.scenario.network:
            return self.model._own_grid.every_cell[self._pos]
        return density_cell(self._timeline.scenario, self._values())

    def _refuse_in_a_patch(self, name: str) -> None:
        if self._timeline.scenario.network:
            raise AttributeError(
                f"{name} is fixed by its patch; set x, or make a model with another [network]"
            )

    def _of_patch(self) -> dict[str, np.ndarray]:
        """Return the patches' names and columns. A strategy keeps its name, even if that is `degree`."""
        spec = self._timeline.scenario
        if not (network := spec.network):
            return {}
        columns = {"degree": network.degree, **network.columns, "patch": network.names}
        return {name: values for name, values in columns.items() if name not in spec.strategies}

    def __getattr__(self, name: str) -> Any:
        if "_position" not in vars(self):
            raise AttributeError(name)
        space = self._timeline.scenario.space
        if row := name if name in space.names else space.counter(name):
            value = self._values()[space.names.index(row)]
            return float(value) if row in space.state_names else int(value)
        if name in (of_patch := self._of_patch()):
            return of_patch[name].item(self._position)
        if name in (roles := [role for process in registered() for role in process.counters]):
            # Nothing has happened, since the scenario lacks that process.
            return 0
        known = ", ".join(dict.fromkeys(["x", "y", "cell", *roles, *space.state_names, *of_patch]))
        raise AttributeError(f"a Subpopulation has no {name!r}; it has {known}")

    def __setattr__(self, name: str, value: Any) -> None:
        is_own = "_position" not in vars(self) or name in vars(self) or hasattr(type(self), name)
        if not is_own and name in self._of_patch():
            self._refuse_in_a_patch(name)
        if not is_own and name == "mutations":
            raise AttributeError(f"{name} follows from the run, and cannot be set")
        if is_own or name not in self._timeline.scenario.state_names:
            super().__setattr__(name, value)
        elif name in self._timeline.scenario.strategies:
            raise AttributeError(f"{name} cannot change alone, since frequencies sum to 1; set x")
        elif name in self._timeline.scenario.axis_names:
            self.y = np.where(np.array(self._timeline.scenario.axis_names) == name, value, self.y)
        else:
            space = self._timeline.scenario.space
            self._timeline.set(self._position, space.names.index(name), of_variable(name, value, space))

    def remove(self) -> None:
        raise TypeError("the number of subpopulations is fixed; make a model with other run.agents")

    def __repr__(self) -> str:
        return f"<Subpopulation {self.unique_id}: x = {self.x}, y = {self.y}>"
