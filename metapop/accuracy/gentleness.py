"""Whether no formula has a feature, anywhere, that a step could pass over.

A few paths cannot show that, since a narrow zone may hold only the others. Interval arithmetic can: on boxes
of one step's reach, no function may go through much of its range.
"""

from typing import Any

import numpy as np

from metapop.dynamics.program import Program
from metapop.formulas.arithmetic import JUMPING, PRIMITIVES, small_whole_exponent
from metapop.formulas.expression import Node, walk
from metapop.formulas.intervals import Interval, IntervalEvaluator

_MOST_OF_RANGE = 1 / 4
# Along one variable, and in all. Where boxes must then be larger than a step's reach, the test is stricter.
_MOST_ALONG, _MOST_BOXES = 256, 1024
# Sums, products and small powers are narrow nowhere.
_SHAPING = {*PRIMITIVES, *JUMPING, "min", "max", "/", "^"}

# The op and the index of a variable's node.
_Variable = tuple[str, int]


def are_gentle(program: Program, constants: np.ndarray, extents: np.ndarray, steps: int) -> np.ndarray:
    """Judge some points. `constants` are by (point, slot), and `extents` by (point, coordinate, end)."""
    nodes = _nodes_of(program)
    # A map is read by an address, which may be another process's.
    if any(node.field for node in nodes):
        return np.zeros(len(constants), bool)
    slots, found = constants.T[..., None], np.ones(len(constants), bool)
    spans = {("x", k): Interval(0.0, 1.0) for k in range(program.strategies)}
    spans |= {("y", k): Interval(*ends[..., None]) for k, ends in enumerate(extents.transpose(1, 2, 0))}
    spans["t", 0] = Interval(0.0, duration := slots[program.duration.index])
    with np.errstate(all="ignore"):
        reach = _reach(program, _on(spans, slots), duration / steps)
        for node in filter(lambda node: _has_a_shape(program, node), nodes):
            read = [(leaf.op, leaf.index) for leaf in walk([node]) if (leaf.op, leaf.index) in spans]
            along = min(_MOST_ALONG, int(_MOST_BOXES ** (1 / len(read)) + 1e-9))
            numbers, boxes = np.arange(along ** len(read)), {}
            for k, variable in enumerate(read):
                low, high = spans[variable]
                width = np.clip(reach[variable], (high - low) / along, high - low)
                first = low + (high - low - width) * (numbers // along**k % along) / max(1, along - 1)
                boxes[variable] = Interval(first, first + width)
            low, high = np.atleast_2d(*_on(spans | boxes, slots)(node))
            whole = high.max(axis=1) - low.min(axis=1)
            found &= ((high - low).max(axis=1) <= _MOST_OF_RANGE * whole) & np.isfinite(whole)
    return found


def numbers_of_shapes(program: Program, constants: np.ndarray) -> bytes:
    """Return those that place or shape a feature, as in exp(-(y - a)^2). The others only scale one."""
    shapes = [node for node in _nodes_of(program) if _has_a_shape(program, node)]
    inner = walk(node.args[1] if node.op == "/" else node for node in shapes)
    return constants[[node.index for node in inner if node.op == "slot"]].tobytes()


def _nodes_of(program: Program) -> list[Node]:
    return list(walk([*program.selection_entries, *_of_rules(program), *program.other_coefficients]))


def _of_rules(program: Program) -> list[Node]:
    return [*program.growth, *(flux.rate for flux in program.fluxes), *sum(program.offspring, ())]


def _has_a_shape(program: Program, node: Node) -> bool:
    if node.op not in _SHAPING or (node.op == "^" and small_whole_exponent(node)):
        return node.op == "y"
    # Steps are cut at a switch in time, and individuals change by exact events.
    stepped = ["y", *["x"] * (not program.is_finite), *["t"] * (node.op not in JUMPING)]
    return not (node.args[1] if node.op == "/" else node).uses.isdisjoint(stepped)


def _on(box: dict[_Variable, Interval], slots: np.ndarray) -> IntervalEvaluator:
    x, y = ([span for (op, _), span in box.items() if op == kind] for kind in "xy")
    return IntervalEvaluator(x=x, y=y, t=box["t", 0], slots=slots)


def _reach(program: Program, everywhere: IntervalEvaluator, step: np.ndarray) -> dict[_Variable, Any]:
    def size(node: Node) -> Any:
        return np.maximum(*map(np.abs, everywhere(node)))

    payoffs = np.broadcast_arrays(
        0.0, *(end for node in program.selection_entries for end in everywhere(node))
    )
    # A frequency changes by at most a quarter of the gap in fitness.
    of_x = step * (np.ptp(payoffs, axis=0) / 4 + sum(size(flux.rate) for flux in program.fluxes))
    reach = {("x", k): of_x for k in range(program.strategies)} | {("t", 0): step}
    for k, (drift, row) in enumerate(zip(program.drift, program.diffusion, strict=True)):
        reach["y", k] = step * size(drift) + np.sqrt(step * sum(size(entry) ** 2 for entry in row))
    return reach
