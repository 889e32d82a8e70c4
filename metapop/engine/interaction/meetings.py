"""Who meets whom: the mean of those that a subpopulation meets, and a random one of them.

These are all that a process asks of the cells.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from metapop.engine.checks.error_messages import Fault
from metapop.engine.interaction import means
from metapop.engine.interaction.cells import new_cells, number_outsiders
from metapop.engine.interaction.members import join_chunks, new_members, sort_stage
from metapop.engine.interaction.simplices import simplices_of
from metapop.engine.steps.parts import Action, Arrays, Workspace, stage_of
from metapop.scenario.base.cells import axes_to_fit, cells_at
from metapop.scenario.base.terms import Interaction
from metapop.vector.frozen import Frozen
from metapop.vector.linking import callable_driver, learn_type
from metapop.vector.memory import BLOCK
from metapop.vector.threads import in_parallel


class _InCells:
    def __init__(self, space: Workspace, term: Interaction) -> None:
        self._space, self._term = space, term
        self._cells = new_cells(space.scenario, term.cell, space.job, space.together, len(space.scratches))
        learn_type(self._cells)
        self._number_outsiders, self._frozen_cells = callable_driver(number_outsiders), Frozen(self._cells)

    def _finish_locating(self, step: int) -> None:
        if self._cells.has_outsiders.any():
            # Trials have other paths than the run, and more of them.
            if self._space.job.with_summary:
                self._refuse_a_split_cell(self._space.times[step])
            self._number_outsiders(self._space.frozen_job, self._frozen_cells)

    def _refuse_a_split_cell(self, time: float) -> None:
        """Refuse a run in which a cell as wide as space.range does not hold everybody."""
        scenario, job, widths = self._space.scenario, self._space.job, self._term.cell
        key = f"{self._term.section}.cell"
        for k in axes_to_fit(scenario.axes, widths):
            axis = scenario.axes[k]
            places = job.state[:, job.layout.strategies + k, :BLOCK].ravel()[: job.size]
            groups = places.reshape(-1, self._space.together)
            each = np.array([groups.min(axis=1), groups.max(axis=1)])
            ends = each[:, np.diff(cells_at(axis, widths[k], each), axis=0).argmax()]
            first, last = cells_at(axis, widths[k], ends)
            if first < last:
                fault = Fault(
                    f"{scenario.source}: {key}: is {widths[k]:g}, as wide as space.range, but does not hold "
                    f"all subpopulations: at t = {time:.6g} they reach from {axis.name} = {ends[0]:.6g} to "
                    f"{ends[1]:.6g}, and a cell ends at {axis.low + (first + 1) * widths[k]:.6g}; "
                    f"leave {key} out to make all of space one cell, or widen space.range to where they go"
                )
                fault.time = time
                raise fault


class Averages(_InCells):
    """Keeps the `Means` from which `fetch_means` reads."""

    def __init__(self, space: Workspace, term: Interaction) -> None:
        super().__init__(space, term)
        self.means = Frozen(means.new_means(self._cells, simplices_of(space.scenario)))
        self._add, self._pool = stage_of(means.add_stage, self.means), callable_driver(means.pool)

    def update(self, step: int, have_moved: bool) -> Iterator[Action]:
        """Take the means of the state after so many steps."""
        yield self._add(have_moved)
        yield partial(self._pool_cells, step)

    def _pool_cells(self, step: int, threads: int) -> None:
        self._finish_locating(step)
        space, fields = self._space, self.means.fields
        owners, fields.used[:, 0] = means.owners_for(fields, threads), 0
        calls = [(space.frozen_job, space.scratches[k], self.means, k, owners) for k in range(owners)]
        in_parallel(self._pool, calls)

    def snapshot(self) -> Arrays:
        used = np.concatenate([own[1 : 1 + own[0]] for own in self.means.fields.used])
        return {"slots": self._cells.slots, "used": used, "means": self.means.fields.values[used]}

    def restore(self, saved: Arrays) -> None:
        fields, used = self.means.fields, saved["used"]
        self._cells.slots[:], fields.values[used], fields.used[:, 0] = saved["slots"], saved["means"], 0
        fields.used[0, : 1 + len(used)] = np.append(len(used), used)


class Partners(_InCells):
    """Keeps the `Members` from which `one_beside` picks."""

    def __init__(self, space: Workspace, term: Interaction) -> None:
        super().__init__(space, term)
        self.members = Frozen(new_members(self._cells))
        self.sort, self._join = stage_of(sort_stage, self.members)(), callable_driver(join_chunks)

    def join(self, step: int, threads: int) -> None:
        """Finish the lists, at any barrier after the stage `sort`."""
        self._finish_locating(step)
        self._join(self.members)
