"""The kernels of a program."""

from collections.abc import Callable
from functools import cache

from metapop.dynamics.program import Program
from metapop.dynamics.system import System
from metapop.engine.blocks.layout import layout_of
from metapop.vector import ops
from metapop.vector.lanes import Constants, Rows
from metapop.vector.linking import compile_kernel


@cache
def kernel_address(program: Program, body: Callable[..., None], *options: bool) -> int:
    """Compile a loop. Its `body` takes a System, the Layout, the Rows of three tables, and the options."""

    def loop(constants: Constants, *tables: Rows) -> None:
        at = layout_of(program)
        constants.by_lane = {slot: (tables[0], row) for row, slot in enumerate(program.varied, at.varied)}
        body(System(program, ops, constants), at, *tables, *options)

    return compile_kernel("_".join([body.__name__, *map(str, options), program.key]), loop)
