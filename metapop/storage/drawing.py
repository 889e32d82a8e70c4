"""Sharing a result's figures with the command's assistant, if there is one."""

from collections.abc import Callable
from dataclasses import replace

from metapop.assistant import delegate
from metapop.results.recording import Recording
from metapop.results.snapshots import Snapshots


def begin_figures(result: Recording) -> Callable[[], dict[str, bytes]]:
    """Start on the figures, and return the function that finishes them."""
    # Without the paths that are on disk, which move as they are written.
    result = replace(result, _paths=result._paths.sample)
    has_density, shots = "density" in result.grids, None
    # The densities are most of what would be copied, and curves only ask whether there are any.
    for_curves = (
        replace(result, grids=result.grids.isel(time=slice(0)), _patches=None) if has_density else result
    )
    of_observables = delegate("metapop.plots.figures:files_of_observables", for_curves)
    of_means = delegate("metapop.plots.figures:files_of_means", for_curves)
    of_plane = delegate("metapop.plots.figures:files_of_plane", for_curves)
    if has_density:
        # The whole population is run again here, where the engine is loaded.
        _ = (shots := Snapshots(result)).whole
    # It takes longest, so the others are left to whichever process is free.
    of_grids = delegate("metapop.plots.figures:files_of_grids", result, shots, is_urgent=True)

    def finish() -> dict[str, bytes]:
        # matplotlib is slow to import.
        from metapop.plots.figures import files_of_paths, in_order

        # From the last, which the assistant would come to last.
        paths, plane, means, observables = files_of_paths(result), of_plane(), of_means(), of_observables()
        return in_order(result, of_grids(), means, observables, paths, plane)

    return finish
