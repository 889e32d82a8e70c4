"""One line on where a benchmark ran."""

import platform
from importlib import metadata

from llvmlite import binding


def describe_machine():
    features = binding.get_host_cpu_features()
    vectors = next((name for name in ("avx512f", "avx2", "neon") if features.get(name)), "no AVX2")
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("mesa", "numba", "numpy"))
    return f"{binding.get_host_cpu_name()} with {vectors}; Python {platform.python_version()}, {versions}"
