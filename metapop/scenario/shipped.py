"""The scenarios that come with metapop."""

import tomllib
from functools import cache
from pathlib import Path
from typing import Any

from metapop.errors import ScenarioError

_PACKAGE = Path(__file__).resolve().parents[1]


def shipped_scenarios() -> dict[str, Path]:
    return _listed(_PACKAGE)


@cache
def _listed(package: Path) -> dict[str, Path]:
    # A wheel carries them inside the package; a checkout has them beside it.
    folder = package / "shipped" if (package / "shipped").is_dir() else package.parent / "scenarios"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def shipped_document(name: str) -> dict[str, Any]:
    return tomllib.loads(shipped_scenarios()[name].read_text(encoding="utf-8"))


def copy_shipped(name: str, file: Path) -> list[Path]:
    """Copy a scenario with its maps and data, and return the files written. Nothing is overwritten."""
    source, document = shipped_scenarios()[name], shipped_document(name)
    inputs = [field["file"] for field in document.get("fields", {}).values()]
    inputs += [document["fit"]["data"]] if "fit" in document else []
    copies = {file.parent / path: (source.parent / path).read_bytes() for path in inputs}
    place = file
    try:
        copies = {
            path: data for path, data in copies.items() if not path.is_file() or path.read_bytes() != data
        }
        copies[file] = source.read_bytes()
        if taken := [path for path in copies if path.exists()]:
            raise ScenarioError(f"{taken[0]}: exists already, so nothing was written; choose another place")
        file.parent.mkdir(parents=True, exist_ok=True)
        for place, data in copies.items():
            with place.open("xb") as copy:
                copy.write(data)
    except OSError as error:
        raise ScenarioError(f"{place}: not written ({error.strerror}); choose another name") from None
    return list(copies)
