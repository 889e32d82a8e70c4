"""Where compiled code is kept. This much is known without importing numba."""

import os
from pathlib import Path

from platformdirs import user_cache_path

from metapop.provenance import source_key


def cache_folder() -> Path:
    return Path(os.environ.get("METAPOP_CACHE_DIR") or user_cache_path("metapop", appauthor=False))


def source_mark() -> str:
    """Return the mark in which the names of this version's entries end."""
    return source_key()[:4]


def is_first_run() -> bool:
    """Guess from the folder. Only speed depends on the answer."""
    try:
        return not any(cache_folder().glob(f"*{source_mark()}.py"))
    except OSError:
        return True
