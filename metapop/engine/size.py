"""The memory that a run needs, known before any is taken."""

import os

from metapop.engine.grids import grids_of
from metapop.engine.layout import layout_of
from metapop.engine.program import split_scenario
from metapop.engine.tally import Histograms
from metapop.errors import Mistake, scenario_error
from metapop.scenario import Scenario

_ASSUMED_MEMORY = 64 * 2**30


def memory_needs(scenario: Scenario) -> dict[str, int]:
    """Bytes, by the keys that set them. A record is held by the collector, and again by the result."""
    at, frames = layout_of(split_scenario(scenario)[0]), len(scenario.record.times)
    per_frame = Histograms(grids_of(scenario)).size + 15 * len(scenario.quantity_names)
    return {
        "run.agents": 8 * scenario.run.agents * (at.state_rows + 2 * at.variables + 2),
        "record.tracked": 8 * scenario.record.tracked * frames * (2 * at.variables + 3),
        "record.frames, record.x_bins and record.y_bins": 8 * 2 * frames * per_frame,
    }


def check_size(scenario: Scenario) -> None:
    needs, available = memory_needs(scenario), _physical_memory()
    if (needed := sum(needs.values())) > available:
        message = (
            f"the run needs {needed / 1e9:,.1f} GB, and this machine has {available / 1e9:.1f}; ask for fewer"
        )
        raise scenario_error(scenario.source, [Mistake(max(needs, key=needs.__getitem__), message)])


def _physical_memory() -> int:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return _ASSUMED_MEMORY
