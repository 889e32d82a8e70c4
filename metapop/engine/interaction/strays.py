"""The refusal of a run in which a cell as wide as space.range does not hold everybody."""

import numpy as np

from metapop.engine.checks.error_messages import Fault
from metapop.engine.job import Job
from metapop.scenario import Scenario
from metapop.scenario.sections.mixing import axes_to_fit, cells_at
from metapop.vector.memory import BLOCK


def require_one_cell(scenario: Scenario, key: str, widths: tuple[float, ...], job: Job, time: float) -> None:
    for k in axes_to_fit(scenario.axes, widths):
        axis, places = scenario.axes[k], job.state[:, job.layout.strategies + k, :BLOCK].ravel()[: job.size]
        ends = np.array([places.min(), places.max()])
        first, last = cells_at(axis, widths[k], ends)
        if first < last:
            fault = Fault(
                f"{scenario.source}: {key}: is {widths[k]:g}, as wide as space.range, but does not hold all "
                f"subpopulations: at t = {time:.6g} they reach from {axis.name} = {ends[0]:.6g} to "
                f"{ends[1]:.6g}, and a cell ends at {axis.low + (first + 1) * widths[k]:.6g}; leave {key} "
                "out to make all of space one cell, or widen space.range to where they go"
            )
            fault.time = time
            raise fault
