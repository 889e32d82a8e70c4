"""The two kinds of compiled code, which call each other by address.

A kernel is one vector loop over a block's columns, compiled for its formulas. A driver is ordinary numba code
that all scenarios share. Each is compiled by itself, so a run waits only for those that it needs, and two
processes can share that work.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

from numba import cfunc, typeof, types
from numba.extending import intrinsic

from metapop.vector.compiler import address_of, compile_cached, driver, signature_of
from metapop.vector.frozen import Frozen
from metapop.vector.lanes import Constants, Rows
from metapop.vector.loops import INT, emitting

_SIGNATURE = types.void(*[types.int64] * 5)
_loop: Any = None
# numba's type for each kind of tuple that drivers take.
_kinds: dict[type, Any] = {}
_drivers: dict[Callable[..., Any], Any] = {}
# An address is valid while its kernel lives.
_kernels: list[Any] = []


def _entry(count: int, constants: int, state: int, work: int, noise: int) -> None:
    _loop(count, constants, state, work, noise)


def compile_kernel(name: str, body: Callable[..., None]) -> int:
    """Return the address of a loop whose `body` takes the Constants, and the Rows of three tables.

    The `name` must tell it from all others.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        count, constants, *tables = args
        with emitting(builder) as loop, loop.each_vector(count, staged=True):
            body(Constants(constants), *map(Rows, tables))
        return INT(0)

    @intrinsic
    def vector_loop(typing: Any, a: Any, b: Any, c: Any, d: Any, e: Any) -> Any:
        return types.int64(*_SIGNATURE.args), emit

    _kernels.append(kernel := compile_cached(cfunc, _SIGNATURE, _entry, name, _loop=vector_loop))
    return kernel.address


def learn_type(example: Any, is_frozen: bool = True) -> None:
    """Take one of a kind of tuple that drivers' annotations name. They are given it Frozen, or as it is."""
    if type(example) not in _kinds:
        _kinds[type(example)] = typeof(Frozen(example) if is_frozen else example)


def compile_driver(function: Callable[..., Any], waits: bool = True) -> None:
    """Compile it, unless another process is at it and this one never `waits`."""
    if function not in _drivers:
        signature = signature_of(function, _kinds)
        if compiled := compile_cached(driver, signature, function, function.__name__, waits):
            # The first one stays, since jobs hold its address.
            _drivers.setdefault(function, compiled)


@cache
def driver_address(function: Callable[..., Any]) -> int:
    compile_driver(function)
    return address_of(_drivers[function])


@cache
def callable_driver(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return it for Python to call. That skips numba's dispatch, since the types never vary."""
    compile_driver(function)
    return _drivers[function].get_overload(_drivers[function].signatures[0])
