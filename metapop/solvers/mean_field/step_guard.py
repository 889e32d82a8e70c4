"""Whether a shared step may have passed over something: a pulse, a narrow habitat, or a touch of a wall."""

import numpy as np

from metapop.dynamics.coefficients import shaping_formulas
from metapop.formulas.arithmetic import Evaluator
from metapop.formulas.enclosures import Enclosure
from metapop.formulas.expression import NEAREST, Node, degree_in_x, walk
from metapop.formulas.features import may_jump, nonpolynomial_parts
from metapop.formulas.intervals import Interval
from metapop.solvers.mean_field.coupled_flow import CoupledFlow

# The shares of a step at which its path is looked at.
SHARES = np.linspace(0, 1, 9)


class StepGuard:
    def __init__(self, flow: CoupledFlow, tolerance: float) -> None:
        self._flow, self._tolerance, scenario = flow, tolerance, flow.scenario
        formulas = [f for f in shaping_formulas(scenario) if not f.key.startswith("motion.diffusion")]
        widths = {f.node: a.high - a.low for f, a in zip(scenario.motion.drift, scenario.axes, strict=True)}
        # Each formula that can hide something, with the least area that matters.
        self._formulas = {
            formula.node: tolerance * min(1, widths.get(formula.node, 1))
            for formula in formulas
            if nonpolynomial_parts([formula.node])
        }
        # Two switches can make a pulse between them.
        self._parts = {*nonpolynomial_parts(self._formulas), *filter(may_jump, walk(self._formulas))}
        # Gains in a linear game have no narrow feature in x, and their bounds over a box of x are very loose.
        linear = {
            f"{role.key}.dynamics"
            for role in scenario.game.roles
            if role.dynamics in ("smith", "bnn") and degree_in_x(role.fitness_nodes()) <= 1
        }
        self._gains = set(walk(f.node for f in formulas if f.key in linear))
        self._gains -= set(walk(f.node for f in formulas if f.key not in linear))
        self.is_needed = bool(self._parts) or any(axis.has_walls for axis in scenario.axes)

    def suspects(self, t: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return whether each path's step may have passed over a wall or a narrow feature.

        Times are by (share, 1), and values by (row, share, path).
        """
        flow, (rows, shares, paths) = self._flow, values.shape
        states = flow.states_of(values.reshape(rows, -1)).reshape(-1, shares, paths)
        touched = np.zeros(paths, bool)
        for axis, y in zip(flow.scenario.axes, values[flow.positions], strict=True):
            if axis.has_walls:
                beyond = np.maximum(axis.low - y, y - axis.high) / (axis.high - axis.low)
                touched |= (beyond.max(axis=0) > self._tolerance) & (beyond[[0, -1]].max(axis=0) < 0)
        if not self._parts:
            return touched

        d, box = len(flow.scenario.strategies), [Interval(row.min(axis=0), row.max(axis=0)) for row in states]
        for k, (axis, y) in enumerate(zip(flow.scenario.axes, values[flow.positions], strict=True), d):
            if axis.boundary == "periodic":
                wraps = np.ptp(np.floor((y - axis.low) / (axis.high - axis.low)), axis=0) > 0
                box[k] = Interval(
                    np.where(wraps, axis.low, box[k].low), np.where(wraps, axis.high, box[k].high)
                )
        bounds = Enclosure(x=box[:d], y=box[d:], t=Interval(t[0], t[-1]))
        along = Enclosure(x=[Interval(row, row) for row in states[:d]], y=box[d:], t=Interval(t[0], t[-1]))
        # Only at its ends is a step sure to have seen the formulas.
        ends = Evaluator(x=states[:d, [0, -1]], y=states[d:, [0, -1]], t=t[[0, -1]])

        def unseen(node: Node) -> tuple[np.ndarray, np.ndarray]:
            """Return how far it may pass its values at the ends, and what slack or a crest explains."""
            seen = np.broadcast_to(ends(node), (2, paths))
            low, high = map(np.atleast_2d, along(node) if node in self._gains else bounds(node))
            least, most = seen.min(axis=0), seen.max(axis=0)
            explained = 2 * (most - least) + 0.05 * np.abs(seen).max(axis=0)
            return np.fmax(high.max(axis=0) - most, least - low.min(axis=0)), explained * (node.op != NEAREST)

        hides = np.any([np.greater(*unseen(part)) for part in self._parts], axis=0)
        matters = np.any(
            [unseen(node)[0] * (t[-1] - t[0]) > area for node, area in self._formulas.items()], 0
        )
        return touched | (hides & matters)
