"""A scenario and its tables and maps as one ZIP file."""

import atexit
import hashlib
import io
import zipfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

from metapop.errors import ScenarioError
from metapop.readers.text_files import MAX_TABLE_BYTES, Unreadable, read_bytes, unless_damaged

MAX_MEMBERS = 10_000
_BY_HAND = "unpack it, and name the scenario file in it"
# By the archive's digest. They stay until Python ends, since each change to a scenario reads its files again.
_folders: dict[bytes, TemporaryDirectory[str]] = {}


def packed(files: Mapping[str, bytes]) -> bytes:
    """Return a ZIP file of `files`, which are by relative path."""
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for path, contents in files.items():
            archive.writestr(path, contents)
    return data.getvalue()


def scenario_file_in(path: Path, source: str) -> Path:
    """Unpack a ZIP file into a private folder, and return its scenario. Any other file is its own."""
    if path.suffix.lower() != ".zip":
        return path
    try:
        data = read_bytes(path, MAX_TABLE_BYTES)
        if (digest := hashlib.sha256(data).digest()) not in _folders:
            _folders.setdefault(digest, _unpacked(data))
        return _only_scenario(Path(_folders[digest].name))
    except Unreadable as error:
        raise ScenarioError(f"{source}: {error}") from None


@atexit.register
def remove_unpacked() -> None:
    while _folders:
        _folders.popitem()[1].cleanup()


def _unpacked(data: bytes) -> TemporaryDirectory[str]:
    if not data.startswith(b"PK"):
        raise Unreadable("is not a ZIP file; if it is a scenario's text, end its name in .toml")
    with unless_damaged(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        _check(archive.infolist())
        try:
            with ExitStack() as on_failure:
                folder = TemporaryDirectory(prefix="metapop-")
                archive.extractall(on_failure.enter_context(folder))
                on_failure.pop_all()
        except OSError as error:
            raise Unreadable(f"could not be unpacked ({error}); {_BY_HAND}") from None
    return folder


def _check(members: list[zipfile.ZipInfo]) -> None:
    if len(members) > MAX_MEMBERS or sum(member.file_size for member in members) > MAX_TABLE_BYTES:
        most = f"{MAX_MEMBERS:,} files or {MAX_TABLE_BYTES / 1e6:,.0f} MB"
        raise Unreadable(f"holds more than {most}; {_BY_HAND}")
    for member in members:
        name = PurePosixPath(member.filename.replace("\\", "/"))
        if name.is_absolute() or ".." in name.parts:
            raise Unreadable(f'has "{member.filename}", which lies outside it; pack it again without that')
        # zipfile holds only these two methods to the stated size while it unpacks.
        if member.flag_bits & 1 or member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise Unreadable(f"has a password, or an unusual compression; {_BY_HAND}")


def _only_scenario(folder: Path) -> Path:
    # macOS packs a hidden twin of each file.
    files = sorted(file for file in folder.rglob("*.toml") if not file.name.startswith("."))
    if not files:
        raise Unreadable("holds no .toml file; give a scenario file, or a ZIP file that has one")
    if len(files) > 1:
        names = " and ".join(file.relative_to(folder).as_posix() for file in files[:2])
        raise Unreadable(f"holds several scenarios, such as {names}; {_BY_HAND}")
    return files[0]
