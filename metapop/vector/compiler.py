"""Compiling with numba, through a disk cache that is keyed on all that the code depends on.

numba's own key misses changes in other files, so each function is cached as if it came from an empty
file that is named after the engine's source and the program.
"""

import logging
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np
from numba.extending import register_jitable
from platformdirs import user_cache_path

from metapop.provenance import source_key
from metapop.vector.threads import interruptibly

# For helpers of compiled functions. They allocate nothing, so arrays need no reference counts.
inlined = register_jitable(error_model="numpy", forceinline=True, _nrt=False)


@inlined
def unsigned_range(first: int, end: int) -> range:
    """numba tests each signed index for being negative."""
    return range(np.uint64(first), np.uint64(end))


def cache_folder() -> Path:
    return Path(os.environ.get("METAPOP_CACHE_DIR") or user_cache_path("metapop", appauthor=False))


def compile_cached(
    compiler: Callable[..., Any], signature: Any, function: Any, name: str, **bindings: Any
) -> Any:
    """`compiler(signature)(function)`, with `bindings` among its globals. `name` identifies the result."""
    return interruptibly(lambda: _compile(compiler, signature, function, name, bindings))


def _compile(
    compiler: Callable[..., Any], signature: Any, function: Any, name: str, bindings: dict[str, Any]
) -> Any:
    stem = f"{name}_{source_key()}"
    anchor = cache_folder() / f"{stem}.py"
    code = function.__code__.replace(co_filename=str(anchor), co_name=stem, co_qualname=stem)
    renamed = FunctionType(code, function.__globals__ | bindings)
    if not any(anchor.parent.glob(f"__pycache__/{stem}.*")):
        logging.getLogger("metapop.compiler").info("compiling %s", name)
    # numba raises nearly anything on a damaged cache. The last try, without it, shows any real fault.
    for _ in range(2):
        with suppress(Exception):
            anchor.parent.mkdir(parents=True, exist_ok=True)
            if not anchor.exists():
                anchor.open("a").close()
            return compiler(signature, cache=True, error_model="numpy")(renamed)
        with suppress(OSError):
            for entry in anchor.parent.glob(f"__pycache__/{stem}.*"):
                entry.unlink()
    return compiler(signature, error_model="numpy")(renamed)
