"""The two tables that kernels work on. Each has a row per quantity and a column per subpopulation."""

from collections import namedtuple
from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any, Protocol

from metapop.dynamics.program import Program

# One call of the generator gives four normals: a channel's noise for four steps.
NOISE_STEPS = 4


class Layout(Protocol):
    """A named tuple of some sizes, and of the first row of each quantity. `layout_of` names them."""

    def __getattr__(self, name: str) -> int: ...


@lru_cache(maxsize=16)
def layout_of(program: Program, with_parts: bool = True) -> Layout:
    """Lay out the engine's rows and those of the program's parts.

    Without the parts' names, it has the same type for every program, so that the drivers are compiled once.
    """
    d, channels, is_watched = program.strategies, program.noise_channels, program.passage is not None
    own = [part.rows(program) for part in program.parts]
    places = {"strategies": d, "variables": d + program.coordinates, "channels": channels}
    of_parts = {name for rows in own for group in rows for name in group}

    def lay_out(row: int, *groups: Mapping[str, int]) -> int:
        for name, count in (item for group in groups for item in group.items()):
            assert name not in places, f"two rows are called {name}"
            places[name], row = row, row + count
        return row

    # If interaction moves x between the steps, x and the counters are kept from the condition's last test.
    keeps_last_test = is_watched and program.interacts and not program.is_finite
    ceilings = (len(program.multipliers) + len(program.rates)) * program.thins
    # Both tables start with x, y and these rows, which a step that is redone takes back.
    stepped = lay_out(
        places["variables"],
        {
            "carried": len(program.carried),
            "passage": is_watched,
            "last_test": (d + program.counters) * keeps_last_test,
            "stepped": 0,
        },
    )
    # The state table lasts the whole run.
    lay_out(
        stepped,
        {
            "counters": program.counters,
            "candidates": 1,  # how many jumps or other events were tried
            "clock": 1,  # the hazard at which the next one comes
            "left_floor": d * program.holds_at_the_floor,  # 1 for a strategy that has grown from there
        },
        *(rows.copied for rows in own),
        {
            "identity": 1,  # this row and the next three kinds never change
            "seed": 1,  # the bits of an integer
            "varied": len(program.varied),
            "own_bound": (1 + ceilings * (program.clock == "pairwise")) * bool(program.varied and ceilings),
            "noise": NOISE_STEPS * channels,  # the rows from here on are not copied out
            "reach": 1,  # how long a substep to try next; 0 at first
            "negative_time": 1,  # its part of that count, if `Job.is_batch`
        },
        *(rows.state for rows in own),
        {"state_rows": 0},
    )
    # The work table is scratch for one block. Its first rows are the state before the step.
    # `step`, `bound`, `ceiling` and `fineness` last from step to step, so a part needs rows of its own.
    lay_out(
        stepped,
        {
            "time": 1,
            "step": 1,
            "increment": channels,
            "bound": 1,
            "ceiling": ceilings,
            "flags": 1,
            "observable": len(program.observables) + len(program.internal_observables),
            "rest_step": 1,
            "rest_increment": channels,
            "chance": 1,
            "event": 3,  # of a jump: from, to, and the amount
            "fineness": 1,
            "normals": NOISE_STEPS,
        },
        *(rows.work for rows in own),
        {"work_rows": 0},
    )
    kept = {name: row for name, row in places.items() if with_parts or name not in of_parts}
    return _tuple_type(tuple(kept))(**kept)


@cache
def _tuple_type(names: tuple[str, ...]) -> Any:
    return namedtuple("Layout", names)
