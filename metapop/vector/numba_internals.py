"""The parts of numba that its manual does not offer, and the versions of numba that they were tried on.

The code in this folder also relies on numba's calling convention, its private options and the methods of its
code libraries. Another version could make wrong machine code of that, so this module refuses it.
"""

# ruff: noqa: F401

import numba

from metapop.errors import RunError

# pyproject.toml has the same bounds.
_TRIED = "numba>=0.62,<0.69"
if not (0, 62) <= numba.version_info.short < (0, 69):
    raise RunError(f'numba {numba.__version__}: has not been tried with metapop; run pip install "{_TRIED}"')

from numba.core.caching import UserProvidedCacheLocator
from numba.core.codegen import JITCodeLibrary, get_host_cpu_features
from numba.core.compiler import Compiler
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys
from numba.core.typing.templates import AttributeTemplate
from numba.np.arrayobj import populate_array
