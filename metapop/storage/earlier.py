"""What becomes of a folder that a new result has displaced."""

import shutil
from pathlib import Path

from metapop.storage.adding import add_files, free_name
from metapop.storage.run_json import RECORD, fingerprints, has_figures, is_drawn, read_record
from metapop.storage.sameness import holds_the_same


def retire(earlier: Path, target: Path, overwrite: bool) -> None:
    """The user's files go back to `target`. A result stays in `earlier` if it differs, unless `overwrite`."""
    written = read_record(earlier)["files"] if (earlier / RECORD).exists() else {}
    intact = [name for name, digest in fingerprints(earlier, only=written).items() if digest == written[name]]
    is_same = not overwrite and holds_the_same(earlier, target)
    if is_same:
        _hand_on_figures(earlier, target, intact)
    stays = bool(written) and not (overwrite or is_same)
    ours = {earlier / name for name in (*intact, RECORD)}
    listed = {earlier / part for name in written for part in (Path(name), *Path(name).parents)}

    def sort(folder: Path, counterpart: Path) -> None:
        for path in list(folder.iterdir()):
            place = counterpart / path.name
            if _is_folder(path) and (path in listed or _is_folder(place)):
                sort(path, place)
            elif path not in ours:
                counterpart.mkdir(parents=True, exist_ok=True)
                if stays and path in listed:
                    # The user has edited it, and the earlier result does not open without it.
                    shutil.copy2(path, free_name(place), follow_symlinks=False)
                else:
                    path.rename(free_name(place))
            elif not stays:
                path.unlink()
        if not any(folder.iterdir()):
            folder.rmdir()

    sort(earlier, target)


def _hand_on_figures(earlier: Path, target: Path, intact: list[str]) -> None:
    """Those that were not drawn again, with the report that shows them if the new one shows none."""
    new = read_record(target)["files"]
    names = [name for name in intact if is_drawn(name) and not (name in new and has_figures(new))]
    if has_figures(names):
        add_files(target, {name: (earlier / name).read_bytes() for name in names})


def _is_folder(path: Path) -> bool:
    return path.is_dir() and not path.is_symlink()
