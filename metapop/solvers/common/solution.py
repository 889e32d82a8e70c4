"""What a solver gives, and the quantities that it averages."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from metapop.formulas.arithmetic import Evaluator, Value
from metapop.formulas.expression import EVENTS, Formula
from metapop.scenario import Scenario
from metapop.scenario.grids import bin_states, row_sums
from metapop.scenario.internal_observables import internal_observables

# Of the mass.
WORTH_A_WARNING = 1e-5
# Work is counted in matrix entries visited, of which a core does about 10⁹ a second.
WORK_PER_CALL = 10_000
BY_QUANTITY = "means", "spreads", "errors", "spread_errors"
# One time: the mean and sd of each quantity, and the grids.
Tallied = tuple[dict[str, tuple[float, float]], dict[str, np.ndarray]]


@dataclass
class Solution:
    times: np.ndarray
    # By quantity or internal observable, over time. The counts of mutations and replacements have no spread.
    means: dict[str, np.ndarray]
    spreads: dict[str, np.ndarray]
    # By name, each by (time, ...): the grids of a simulation, or else maps over starting points.
    grids: dict[str, np.ndarray]
    # For maps: the times and the rows of the state that they are over.
    map_times: np.ndarray | None = None
    map_rows: tuple[int, ...] = ()
    # The estimated errors of the means and of the spreads.
    errors: dict[str, np.ndarray] = field(default_factory=dict)
    spread_errors: dict[str, np.ndarray] = field(default_factory=dict)
    # The backward equation's only serve to judge its errors.
    reports_spreads: bool = True
    # The quantities that are known to be the same for all subpopulations.
    certain: frozenset[str] = frozenset()
    # The estimated L¹ error of a mesh's implicit steps, over time.
    step_error: np.ndarray | float = 0.0
    # With interaction, over time: the mean spread of some formulas within a node's surroundings.
    blurs: dict[str, np.ndarray] = field(default_factory=dict)
    # The estimated L¹ error of the density, over time.
    density_error: np.ndarray | None = None
    # The share of the mass at each place where a formula fails, and the mean share with a clipped rate.
    at_fault: dict[str, float] = field(default_factory=dict)
    clipped: float = 0.0
    # By when each fault held a share that is worth a warning.
    fault_times: dict[str, float] = field(default_factory=dict)
    # Along paths: the mean number of jumps that the flow of mutants stands for.
    jumps: float = 0.0
    warnings: list[str] = field(default_factory=list)
    # Warnings of what its errors cannot show.
    doubts: list[str] = field(default_factory=list)
    # For run.json.
    facts: dict[str, Any] = field(default_factory=dict)

    def updated(self, other: "Solution", names: Collection[str]) -> "Solution":
        """Return a copy with these quantities from another solution at the same times."""
        changes: dict[str, Any] = {
            kind: getattr(self, kind)
            | {name: row for name, row in getattr(other, kind).items() if name in names}
            for kind in BY_QUANTITY
        }
        return replace(self, **changes)

    def at(self, times: np.ndarray) -> "Solution":
        """Return a copy with only some of its times."""
        frames = np.searchsorted(self.times, times)
        changes: dict[str, Any] = {
            kind: {name: values[frames] for name, values in getattr(self, kind).items()}
            for kind in (*BY_QUANTITY, "grids")
        }
        error = None if self.density_error is None else self.density_error[frames]
        return replace(self, times=self.times[frames], density_error=error, **changes)


def density_distance(first: Solution, second: Solution) -> np.ndarray:
    """Return the L¹ distance between two densities, over time."""
    return row_sums(np.abs(first.grids["density"] - second.grids["density"]))


def quantities_of(scenario: Scenario) -> dict[str, Formula]:
    """Return the quantities that are functions of x, y and t."""
    state = {name: Formula(name, name, scenario.space.nodes[name]) for name in scenario.state_names}
    return state | {name: f for name, f in scenario.averaged.items() if EVENTS not in f.node.uses}


def tallied_of(scenario: Scenario) -> dict[str, Formula]:
    """Return the quantities, and then the internal observables."""
    return quantities_of(scenario) | {
        name: Formula(name, name, g.node) for name, g in internal_observables(scenario).items()
    }


def moments_of(values: np.ndarray, weights: np.ndarray) -> tuple[Value, Value]:
    """Return the mean and the standard deviation, along the last dimension."""
    reference = values[..., weights.argmax()]
    mean = reference + (values - reference[..., None]) @ weights
    return mean, np.sqrt((values - mean[..., None]) ** 2 @ weights)


def tally_states(scenario: Scenario, states: np.ndarray, weights: np.ndarray, t: float) -> Tallied:
    """Return the moments and the grids of weighted states, one a column."""
    d = len(scenario.strategies)
    point = Evaluator(x=states[:d], y=states[d:], t=t)
    with np.errstate(invalid="ignore"):
        moments = {
            name: moments_of(np.broadcast_to(point(formula.node), len(weights)), weights)
            for name, formula in tallied_of(scenario).items()
        }
    return moments, bin_states(scenario, states, weights)


def from_frames(times: np.ndarray, frames: list[Tallied]) -> Solution:
    moments = {name: np.array([frame[0][name] for frame in frames]).T for name in frames[0][0]}
    grids = {name: np.array([frame[1][name] for frame in frames]) for name in frames[0][1]}
    means, spreads = ({name: rows[k] for name, rows in moments.items()} for k in (0, 1))
    return Solution(times, means, spreads, grids)
