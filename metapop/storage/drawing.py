"""Sharing a result's figures with the command's assistant, if there is one."""

from collections.abc import Callable
from dataclasses import replace

from metapop.assistant import delegate
from metapop.results.recording import Recording
from metapop.results.snapshots import Snapshots


def begin_figures(result: Recording) -> Callable[[], dict[str, bytes]]:
    """Returns how to finish them."""
    # Without the paths that are on disk, which move as they are written.
    result = replace(result, _paths=result._paths.sample)
    of_means, shots = delegate("metapop.plots.figures:files_of_means", result), None
    if "density" in result.grids:
        # The whole population is run again here, where the engine is loaded.
        _ = (shots := Snapshots(result)).whole
    of_grids = delegate("metapop.plots.figures:files_of_grids", result, shots)

    def finish() -> dict[str, bytes]:
        # matplotlib is slow to import.
        from metapop.plots.figures import files_of_paths, in_order

        of_paths = files_of_paths(result)
        return in_order(result, of_grids(), of_means(), of_paths)

    return finish
