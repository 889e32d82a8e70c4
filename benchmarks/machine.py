"""One line on where a benchmark ran."""

import os
import platform
from importlib import metadata

from llvmlite import binding


def describe_machine():
    features = os.environ.get("NUMBA_CPU_FEATURES") or binding.get_host_cpu_features().flatten()
    vectors = next((name for name in ("avx512f", "avx2", "neon") if f"+{name}" in features), "no AVX2")
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("mesa", "numba", "numpy"))
    return f"{binding.get_host_cpu_name()} with {vectors}; Python {platform.python_version()}, {versions}"
