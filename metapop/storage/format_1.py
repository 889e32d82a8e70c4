"""A result of format 1, in which the columns of a periodic axis were plain means across its seam."""

import math
from dataclasses import replace
from typing import TypeVar

import pandas as pd

from metapop.results.recording import Recording
from metapop.scenario.internal_observables import rings_of
from metapop.wording import unused_name

R = TypeVar("R", bound=Recording)
_KINDS = ("mean", "sd", "se", "error", "sd_error", "jumps_mean", "jumps_se")


def upgraded(result: R) -> R:
    """Give the axis's name to the circular mean, and AXIS_plain to the plain one. No number is lost."""
    scenario, info = result.scenario, dict(result.info)
    summary, each, grids = result.summary, result._replicates, result.grids
    for name in (axis.name for axis in rings_of(scenario).values()):
        plain, circular = (
            unused_name(f"{name}_{kind}", scenario.quantity_names) for kind in ("plain", "circular")
        )
        # An observable may be called AXIS_sd or AXIS_jumps.
        kinds = [kind for kind in _KINDS if f"{name}_{kind}".rpartition("_")[0] not in scenario.observables]
        names = {f"{name}_{kind}": f"{plain}_{kind}" for kind in kinds}
        names |= {f"{circular}_{kind}": f"{name}_{kind}" for kind in kinds}
        lacking = "spread" if f"{circular}_mean" in summary else "mean and spread"
        info["warnings"] = [
            *info["warnings"],
            f"space.boundary: this result was stored without the circular {lacking} of {name}, and its plain "
            f"ones are now called {plain}; run its scenario.toml again to have them",
        ]
        if record := info.get("step_error"):
            others = {other: sizes for other, sizes in record["quantities"].items() if other != name}
            info["step_error"] = record | {"quantities": others}
        summary, each = _renamed(summary, names), None if each is None else _renamed(each, names)
        maps = {old: new for old, new in names.items() if old in grids}
        empty = {old: grids[old] * math.nan for old in maps if old in summary and old not in maps.values()}
        grids = grids.rename_vars(maps).assign(empty)
    return replace(result, summary=summary, grids=grids, info=info, _replicates=each)


def _renamed(table: pd.DataFrame, names: dict[str, str]) -> pd.DataFrame:
    """Rename the columns. One of the axis that has no circular form stays, empty."""
    renamed = table.rename(columns=names)
    kept = [name for name in table if names.get(name) not in table]
    return renamed.reindex(columns=list(dict.fromkeys([*kept, *renamed])))
