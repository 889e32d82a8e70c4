"""Compiling with numba, through a disk cache that is keyed on all that the code depends on.

numba's own key misses changes in other files, so each function is cached as if it came from an empty
file that is named after the function, the engine's source and the processor.
"""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from types import FunctionType
from typing import Any, NewType, get_type_hints

import numpy as np
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

from metapop.vector.kernel_cache import Entry
from metapop.vector.pipelines import DriverPipeline, HelperPipeline, loading_lightly
from metapop.vector.threads import interruptibly

# For annotations: the address of a Frozen tuple whose type the caller does not know, and one row of floats.
Address = NewType("Address", int)
Numbers = NewType("Numbers", np.ndarray)

_KINDS: dict[Any, Any] = {
    Address: types.voidptr,
    Numbers: types.float64[::1],
    int: types.int64,
    float: types.float64,
    bool: types.boolean,
    np.ndarray: types.float64[:, ::1],
    type(None): types.none,
}
# Compiled code allocates nothing, so arrays need no reference counts.
driver = partial(njit, nogil=True, _nrt=False, no_cfunc_wrapper=True, pipeline_class=DriverPipeline)
_HELPER = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "pipeline_class": HelperPipeline}
# For its helpers.
inlined = register_jitable(forceinline=True, **_HELPER)
# The same, for a long one that is called from several places.
outlined = register_jitable(**_HELPER)


@inlined
def unsigned_range(first: int, end: int) -> range:
    """Return a range of unsigned numbers, since numba tests each signed index for being negative."""
    return range(np.uint64(first), np.uint64(end))


def signature_of(function: Callable[..., Any], kinds: Mapping[type, Any]) -> Any:
    """Read it from the annotations. An array is a table of floats, and `kinds` has the types of tuples."""
    *arguments, result = ({**_KINDS, **kinds}[hint] for hint in get_type_hints(function).values())
    return result(*arguments)


def by_address(function: Callable[..., Any]) -> Any:
    """Let one driver call another, without compiling it again as a part of itself.

    The caller takes the `address_of` a driver with the `signature_of` this function, and then its arguments.
    """
    *hints, result = get_type_hints(function).values()

    def emit(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        (address, *values), given = cgutils.unpack_tuple(builder, packed[0]), signature.args[0].types[1:]
        kinds = [_KINDS.get(hint, kind) for hint, kind in zip(hints, given, strict=True)]
        values = [context.cast(builder, *each) for each in zip(values, given, kinds, strict=True)]
        convention, returns = context.call_conv, signature.return_type
        pointer = builder.inttoptr(address, convention.get_function_type(returns, kinds).as_pointer())
        status, value = convention.call_function(builder, pointer, returns, kinds, values)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return value

    @intrinsic
    def call(typing: Any, *args: Any) -> Any:
        return _KINDS[result](types.StarArgTuple.from_types([types.unliteral(arg) for arg in args])), emit

    return call


def address_of(compiled: Any) -> int:
    """Return the address of what `compile_cached` gave for a `driver`."""
    (result,) = compiled.overloads.values()
    return result.library.get_pointer_to_function(result.fndesc.llvm_func_name)


def compile_cached(
    compiler: Callable[..., Any],
    signature: Any,
    function: Any,
    name: str,
    waits: bool = True,
    **bindings: Any,
) -> Any:
    """Return `compiler(signature)(function)`, with `bindings` among its globals. `name` identifies it.

    Unless it `waits`, it gives None for what another process is compiling.
    """
    return interruptibly(lambda: _compile(compiler, signature, function, name, waits, bindings))


def _compile(
    compiler: Any, signature: Any, function: Any, name: str, waits: bool, bindings: dict[str, Any]
) -> Any:
    entry = Entry(name)
    code = function.__code__.replace(
        co_filename=str(entry.anchor), co_name=entry.stem, co_qualname=entry.stem
    )
    renamed = FunctionType(code, function.__globals__ | bindings)
    with nullcontext(True) if entry.use() else _first_use(entry, name, waits) as may_go_ahead:
        if not may_go_ahead:
            return None
        # numba raises nearly anything on a damaged cache. The last try, without it, shows any real fault.
        for _ in range(2):
            with suppress(Exception), loading_lightly():
                entry.make_anchor()
                return compiler(signature, cache=True, error_model="numpy")(renamed)
            with suppress(OSError):
                entry.discard()
    return compiler(signature, error_model="numpy")(renamed)


@contextmanager
def _first_use(entry: Entry, name: str, waits: bool) -> Iterator[bool]:
    logging.getLogger("metapop.compiler").info("compiling %s", name)
    with entry.claimed(waits) as may_go_ahead:
        if may_go_ahead:
            entry.prune_others()
        yield may_go_ahead
