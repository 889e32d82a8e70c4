"""The figures of a saved run, drawn again."""

from pathlib import Path

from metapop.plots.animation import density_animation
from metapop.plots.figures import figure_files
from metapop.storage import html
from metapop.storage.adding import add_files
from metapop.storage.destination import check_writable, writing_to
from metapop.storage.result import load_result


def redraw(folder: Path, suffix: str, animate: bool, out: Path | None) -> list[Path]:
    """Draw into `out`, or else into the result folder, whose report then gets the PNG figures too."""
    result, target = load_result(folder), (out or folder).expanduser()
    with writing_to(target):
        check_writable([target] if out else [target, target / "figures"])
    figures = figure_files(result, suffix)
    files = {f"{name}.{suffix}": data for name, data in figures.items()}
    if animate:
        files["density.gif"] = density_animation(result)
    if out is None:
        files = {f"figures/{name}": data for name, data in files.items()}
        if suffix == "png":
            report = html.report(result.scenario, result.summary, result.info, figures, result._patches)
            files["report.html"] = report.encode()
    with writing_to(target):
        add_files(target, files)
    return [target / name for name in files]
