"""What made a result: the versions, and a digest of all code that its bits depend on."""

import platform
from functools import cache
from hashlib import blake2b
from importlib import metadata
from pathlib import Path

from metapop.version import __version__

_PACKAGE = Path(__file__).resolve().parent
_NUMERICAL = (
    "formulas",
    "readers",
    "scenario",
    "vector",
    "dynamics",
    "ode",
    "engine",
    "processes",
    "accuracy",
)


@cache
def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("mesa", "numba", "numpy", "pandas", "xarray")}
    return {"metapop": __version__, "python": platform.python_version(), **libraries}


@cache
def source_key() -> str:
    digest = blake2b(f"{versions()['numba']} {versions()['numpy']}".encode(), digest_size=8)
    for path in sorted(path for name in _NUMERICAL for path in (_PACKAGE / name).rglob("*.py")):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()
