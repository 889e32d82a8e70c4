"""How large a run's shards are, and the memory that it needs, known before any is taken."""

from metapop.dynamics.lowering import split_scenario
from metapop.engine.blocks.layout import layout_of
from metapop.engine.sobol.terms import bridge_rows
from metapop.engine.sums.histograms import Histograms
from metapop.engine.sums.per_patch import patch_quantities
from metapop.errors import Mistake, scenario_error
from metapop.scenario import Scenario
from metapop.scenario.grids import grids_of
from metapop.scenario.internal_observables import tallied_names
from metapop.scenario.starts.sobol import SCRAMBLES
from metapop.scenario.workload import (
    costs_of,
    distinct_agents,
    distinct_replicates,
    needs_replicates,
    updates_of,
    uses_sobol,
)
from metapop.vector.memory import BLOCK, physical_memory

_MOST_BLOCKS = 128
_MOST_BYTES_PER_SHARD = 2**28
# For replicates that run side by side: in bytes, and as a share of the machine's.
_MOST_SIDE_BY_SIDE, _SHARE_SIDE_BY_SIDE = 2**31, 1 / 4
# Numbers in the trajectories of a whole run that stay in memory, and those of one shard if they do not.
_MOST_TRACKED_IN_MEMORY, _MOST_TRACKED_PER_SHARD = 2**24, 2**22
# Of a batch of small runs, which is not saved midway: subpopulations, recorded means, and updates.
_MOST_IN_A_BATCH, _MOST_MEANS, _MOST_UPDATES = 64 * BLOCK, 2**20, 1e9
# These take a pass through memory in each step, so they had better stay in cache.
_MOST_INTERACTING = 16 * BLOCK


def numbers_per_track(scenario: Scenario) -> int:
    return len(scenario.record.times) * len(scenario.state_names)


def tracks_go_to_disk(scenario: Scenario) -> bool:
    return scenario.record.tracked * numbers_per_track(scenario) > _MOST_TRACKED_IN_MEMORY


def _bytes_per_agent(scenario: Scenario) -> float:
    at = layout_of(split_scenario(scenario)[0])
    for_moments = 16 * len(scenario.record.times) * len(tallied_names(scenario)) / BLOCK
    for_sobol = uses_sobol(scenario) * (bridge_rows(scenario, at) + for_moments * SCRAMBLES / 4)
    return 8 * (at.state_rows + 2 * at.variables + 2 + for_moments + for_sobol + costs_of(scenario).numbers)


def shard_size(scenario: Scenario, is_tracked: bool = False) -> int:
    """Return whole blocks, or else the whole run. `is_tracked` says whether all in the shard may be."""
    to_disk = is_tracked and tracks_go_to_disk(scenario)
    # Copies are computed as one, and take no room but that of their trajectories.
    if scenario.interaction if scenario.has_spread else not to_disk:
        return scenario.run.agents
    most = _MOST_BYTES_PER_SHARD / _bytes_per_agent(scenario)
    if to_disk:
        most = min(most, _MOST_TRACKED_PER_SHARD / numbers_per_track(scenario))
    return BLOCK * max(1, min(_MOST_BLOCKS, int(most / BLOCK)))


def runs_per_batch(scenario: Scenario, frames: int) -> int:
    """Return how many such runs may go through the engine together, if they record so many frames."""
    agents = distinct_agents(scenario)
    # Larger metapopulations are added up by chunks, and Sobol points have one seed.
    if (scenario.interaction and agents > BLOCK) or uses_sobol(scenario):
        return 1
    lanes = _MOST_INTERACTING if scenario.interaction else _MOST_IN_A_BATCH
    most = min(
        lanes, _MOST_BYTES_PER_SHARD / _bytes_per_agent(scenario), _MOST_UPDATES / (updates_of(scenario) + 1)
    )
    return max(1, int(min(most / agents, _MOST_MEANS / (frames * len(tallied_names(scenario))))))


def shards_at_once(scenario: Scenario, threads: int) -> int:
    """Return how many small replicates run side by side. Any other shard has all threads."""
    if scenario.run.agents > min(_MOST_BLOCKS * BLOCK, shard_size(scenario)):
        return 1
    most = min(_MOST_SIDE_BY_SIDE, _SHARE_SIDE_BY_SIDE * physical_memory())
    # One more is ready to start.
    fitting = int(most / memory_of_a_replicate(scenario)) - 1
    return max(1, min(threads, distinct_replicates(scenario), fitting))


def memory_of_a_replicate(scenario: Scenario) -> int:
    """Return the bytes for one after the first, which alone is tracked, or for a batch of them."""
    frames = len(scenario.record.times)
    runs = min(runs_per_batch(scenario, frames), scenario.run.replicates)
    of_means = 8 * 4 * runs * frames * len(tallied_names(scenario))
    return sum(memory_needs(scenario, runs * scenario.run.agents, 0).values()) + of_means


def memory_needs(scenario: Scenario, agents: int, tracked: int, replicates: int = 1) -> dict[str, int]:
    """Return bytes by the keys that set them, with so many in memory at once. A record has several forms."""
    frames, quantities = len(scenario.record.times), len(tallied_names(scenario))
    per_frame = Histograms(grids_of(scenario)).size + 15 * quantities
    # One run's, and with replicates their sums and what it takes to add to those.
    of_patches = scenario.run.agents * len(patch_quantities(scenario)) * (2 if replicates == 1 else 8)
    # Each replicate leaves its means and spreads. Those that interact also add up the squares of a density.
    of_replicates = replicates * (2 * quantities + 5) + per_frame * needs_replicates(scenario)
    return {
        "run.replicates": 8 * 4 * frames * of_replicates * (replicates > 1),
        "network" if scenario.network else "run.agents": int(agents * _bytes_per_agent(scenario)),
        "run.steps": 8 * 3 * (scenario.run.steps or 0),
        "record.tracked": 8 * 3 * tracked * (numbers_per_track(scenario) + frames),
        "record.frames, record.x_bins and record.y_bins": 8 * frames * (5 * per_frame + of_patches),
    }


def held_in_shards(scenario: Scenario) -> tuple[int, int, int]:
    """Return the most in memory at once: subpopulations of a shard, trajectories, and replicates' means."""
    tracked = scenario.record.tracked
    if tracks_go_to_disk(scenario):
        tracked = min(tracked, shard_size(scenario, is_tracked=True))
    return min(distinct_agents(scenario), shard_size(scenario)), tracked, distinct_replicates(scenario)


def check_size(scenario: Scenario, agents: int, tracked: int, replicates: int = 1) -> None:
    needs, available = memory_needs(scenario, agents, tracked, replicates), physical_memory()
    if (needed := sum(needs.values())) > available:
        message = (
            f"the run needs {needed / 1e9:,.1f} GB, and may use {available / 1e9:.1f} here; ask for fewer"
        )
        raise scenario_error(scenario.source, [Mistake(max(needs, key=needs.__getitem__), message)])
