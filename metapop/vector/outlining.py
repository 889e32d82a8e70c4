"""Keeping the time of compiling in proportion to a formula's length.

LLVM's time grows with the square of the loops and branches in a function, and each elementary function
brings some. So only the first few in a kernel are written out in place. The others are calls.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir

from metapop.vector.lanes import Lanes
from metapop.vector.loops import emitter, emitting

MOST_IN_PLACE = 24


def called_when_many(body: Callable[..., Lanes]) -> Callable[..., Lanes]:
    def apply(*args: Any) -> Lanes:
        loop = emitter()
        loop.functions_used += 1
        if loop.functions_used <= MOST_IN_PLACE:
            return body(*args)
        return Lanes(loop.builder.call(_as_function(body, len(args)), [Lanes.of(arg).code for arg in args]))

    return apply


def _as_function(body: Callable[..., Lanes], arguments: int) -> ir.Function:
    module, vector = emitter().builder.module, Lanes.vector_type()
    name = f"{body.__name__}_of_{vector.count}_lanes"
    if name not in module.globals:
        function = ir.Function(module, ir.FunctionType(vector, [vector] * arguments), name)
        function.linkage = "internal"
        function.attributes.add("noinline")
        with emitting(ir.IRBuilder(function.append_basic_block()), vector.count) as inner:
            inner.builder.ret(body(*map(Lanes, function.args)).code)
    return module.globals[name]
